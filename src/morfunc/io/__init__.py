"""Files: matrices and samples that solvers export, saved models, and fields for ParaView."""

from morfunc.io._command import CommandModel
from morfunc.io._fields import Fields, read_fields
from morfunc.io._models import load, save
from morfunc.io._paraview import write_fields
from morfunc.io._read import read_dofs, read_matrices, read_matrix
from morfunc.io._samples import read_samples

__all__ = [
    "CommandModel",
    "Fields",
    "load",
    "read_dofs",
    "read_fields",
    "read_matrices",
    "read_matrix",
    "read_samples",
    "save",
    "write_fields",
]
