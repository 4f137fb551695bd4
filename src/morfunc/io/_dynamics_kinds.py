"""The types of node for `morfunc.learn.dynamics`, as part of the table in `_schema`."""

from morfunc.io._kinds import Kind, numbers
from morfunc.learn.dynamics.model import DynamicModes

DYNAMICS_KINDS: dict[str, Kind] = {
    "dynamic modes": Kind(
        DynamicModes,
        {"rates": numbers(1), "amplitudes": numbers(1)}
        | {"shapes": numbers(2), "gains": numbers(2), "inputs": numbers(2)}
        | {"times": numbers(1, "f"), "validation_errors": numbers(1, "f")},
    ),
}
