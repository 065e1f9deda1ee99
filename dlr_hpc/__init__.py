"""Dynamical low-rank ensemble Kalman filtering for PDE models."""

__version__ = "0.1.0"
__all__ = ["__version__"]
