"""Pictures, with matplotlib (the extra ``plot``). They draw on `ax=`, or on a new figure."""

from morfunc.plot.curves import convergence, singular_values, training_set
from morfunc.plot.fields import animate, field
from morfunc.plot.systems import bode, hankel_values, poles, time_response

__all__ = [
    "animate",
    "bode",
    "convergence",
    "field",
    "hankel_values",
    "poles",
    "singular_values",
    "time_response",
    "training_set",
]
