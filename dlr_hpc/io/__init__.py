"""Case files, observation files, meshes and results."""
