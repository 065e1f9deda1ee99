"""The map from parameters to readings, at a given accuracy."""
