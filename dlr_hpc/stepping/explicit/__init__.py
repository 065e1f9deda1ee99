"""Explicit Runge-Kutta steps: of every particle, or as the paper's BUG steps."""
