"""UFL forms, multiplied out and sorted by how they can be evaluated."""
