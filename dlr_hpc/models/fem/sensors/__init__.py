"""The observation operator of a finite-element model."""
