"""Turning a PDE into operators."""

from morfunc.discretize.fluxes import LaxFriedrichs, Upwind
from morfunc.discretize.grid import Grid, Inflow
from morfunc.discretize.volumes import finite_volumes

__all__ = ["Grid", "Inflow", "LaxFriedrichs", "Upwind", "finite_volumes"]
