"""Unknowns whose values are known beforehand: given as `Dirichlet`, or by rows of their own."""
