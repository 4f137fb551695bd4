"""Ready-made models."""

from morfunc.problems.conservation import burgers
from morfunc.problems.solid import elasticity
from morfunc.problems.thermal import thermal_block

__all__ = ["burgers", "elasticity", "thermal_block"]
