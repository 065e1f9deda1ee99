"""Observation files."""
