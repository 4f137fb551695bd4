"""Which samples must be left out together, so that cross-validation does not flatter.

A *partition* gives each sample the number of its group, or -1 if it is never left out.
"""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage

from morfunc._base.checks import Array
from morfunc.errors import InputError

#: Samples closer than this fraction of the usual spacing are repeats. It is no round number, so
#: that rounding decides nothing on a grid.
_NEAR = 0.13
#: With one left out, two remain to tell a slope.
_MIN_GROUPS = 3


def partitions(points: Array) -> list[Array]:
    """Return the groups of repeats, and then the inner slices across each axis of a grid.

    A point of a grid is predicted well from its own row and column, which a new point lacks. So
    it is also left out with all that share one of its coordinates.
    """
    found = [_repeats(points)]
    if (count := found[0].max() + 1) < _MIN_GROUPS:
        raise InputError(
            f"too few samples: a surrogate needs at least {_MIN_GROUPS} clearly different "
            f"parameters to validate itself, got {count}; compute more snapshots"
        )
    for axis in points.T if points.shape[1] > 1 else ():
        levels = _repeats(axis[:, None])
        if _MIN_GROUPS <= levels.max() + 1 <= count / 2:
            outer = np.isin(levels, levels[[axis.argmin(), axis.argmax()]])
            found.append(np.where(outer, -1, levels))
    return found


def groups_by_size(partition: Array) -> list[Array]:
    """Return arrays whose rows are the members of equally large groups."""
    members = np.flatnonzero(partition >= 0)
    members = members[np.argsort(partition[members], kind="stable")]
    sizes = np.bincount(partition[members])[partition[members]]
    return [members[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def folds(partition: Array, count: int) -> list[Array]:
    """Deal the groups out to at most `count` folds, and return a mask for each."""
    dealt = np.where(partition < 0, -1, np.unique(partition, return_inverse=True)[1] % count)
    return [dealt == fold for fold in np.unique(dealt[dealt >= 0])]


def _repeats(points: Array) -> Array:
    """Group the points that are far closer to each other than is usual."""
    distinct, back = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) == 1:
        return np.zeros(len(points), int)
    tree = linkage(distinct, "single")
    # The edge at half the length of the spanning tree: any number of tiny ones leave it as it is.
    lengths = tree[:, 2].cumsum()
    usual = tree[np.searchsorted(lengths, 0.49 * lengths[-1]), 2]
    even = np.ptp(distinct, axis=0).max() / len(distinct) ** (1 / points.shape[1])
    near = _NEAR * min(usual, 2 * even)
    labels = fcluster(tree, near, "distance")
    for label in np.flatnonzero(np.bincount(labels) > 2):
        # A long chain is no repeat, but a finely sampled part with a spacing of its own.
        chain = distinct[labels == label]
        if len(chain) < len(distinct) and np.ptp(chain, axis=0).max() > 3 * near:
            labels[labels == label] = labels.max() + 1 + _repeats(chain)
    _, first, labels = np.unique(labels[back.ravel()], return_index=True, return_inverse=True)
    return np.asarray(first.argsort().argsort()[labels])
