"""Karhunen-Loève expansions."""
