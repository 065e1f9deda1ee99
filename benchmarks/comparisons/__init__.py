"""The comparisons of ``benchmarks/run.py``, their rivals, and how they are timed."""
