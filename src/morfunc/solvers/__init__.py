"""Linear solvers, as immutable values to pass as ``solver=``."""

from morfunc.solvers.direct import Dense, SparseDirect
from morfunc.solvers.krylov import CG, GMRES

__all__ = ["CG", "GMRES", "Dense", "SparseDirect"]
