"""Ensembles, forecast, analysis and the cycle. Knows models only through their protocol."""
