"""The types of node for `morfunc.learn.rational`, as part of the table in `_schema`."""

from morfunc.io._kinds import Kind, numbers
from morfunc.learn.rational.fitted import FittedSystem

RATIONAL_KINDS: dict[str, Kind] = {
    "fitted system": Kind(FittedSystem, {"validation_errors": numbers(1, "f") | None}),
}
