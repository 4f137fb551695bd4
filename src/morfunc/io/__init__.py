"""Reading matrices from MATLAB and Matrix Market files."""

from morfunc.io._read import read_matrices, read_matrix

__all__ = ["read_matrices", "read_matrix"]
