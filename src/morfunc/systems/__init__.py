"""Linear systems with inputs and outputs, structures, and their reduction."""

from morfunc.systems.linear import LinearSystem
from morfunc.systems.second_order import SecondOrderSystem

__all__ = [
    "LinearSystem",
    "SecondOrderSystem",
]
