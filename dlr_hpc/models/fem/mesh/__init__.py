"""Meshes: reading, refining, and finding points in them."""
