"""Pictures, with matplotlib (the extra ``plot``). They draw on `ax=`, or on a new figure."""

from morfunc.plot.curves import convergence, singular_values, training_set
from morfunc.plot.fields import animate, field

__all__ = ["animate", "convergence", "field", "singular_values", "training_set"]
