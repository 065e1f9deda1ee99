"""A run from settings to results: set-up, data, the loop in time, and what it records."""
