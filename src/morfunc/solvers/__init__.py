"""Solvers, as immutable values to pass as ``solver=``."""

from morfunc.solvers.direct import Dense, SparseDirect
from morfunc.solvers.krylov import CG, GMRES
from morfunc.solvers.newton import Newton

__all__ = ["CG", "GMRES", "Dense", "Newton", "SparseDirect"]
