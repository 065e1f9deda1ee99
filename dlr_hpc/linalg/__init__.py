"""Tall distributed matrices and their factorisations. Knows no filter and no model."""
