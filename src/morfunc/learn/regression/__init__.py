"""Surrogates: a POD, and a regression from parameters to its coefficients."""
