"""The rough model: the equation in a basis of its own solutions, with terms on a few cells."""
