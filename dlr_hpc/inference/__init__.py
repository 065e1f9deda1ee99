"""Priors, the analysis and the filter: what the data does to an ensemble."""
