"""Linear algebra on bare vectors, for any space and any inner product."""

from morfunc.linalg.interpolation import Interpolation, deim, ei_greedy, qdeim
from morfunc.linalg.orthogonal import orthonormalize, qr
from morfunc.linalg.streaming import hapod
from morfunc.linalg.svd import Pod, pod

__all__ = [
    "Interpolation",
    "Pod",
    "deim",
    "ei_greedy",
    "hapod",
    "orthonormalize",
    "pod",
    "qdeim",
    "qr",
]
