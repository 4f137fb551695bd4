"""Ready-made models."""

from morfunc.problems.thermal import thermal_block

__all__ = ["thermal_block"]
