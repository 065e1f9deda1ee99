"""What the gallery's examples are checked against. None of it uses the product's solvers."""
