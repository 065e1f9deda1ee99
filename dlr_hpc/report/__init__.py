"""``report.html``, from a run's directory alone: nothing here loads MPI or a model."""
