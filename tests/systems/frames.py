"""Structures for the tests, and their frequencies by plain SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from plants import dense
from support import normal

from morfunc.systems import SecondOrderSystem


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def frame_of(k, m, b=None):
    """Return a structure that is loaded and measured by `b`; by default at the last but one row."""
    b = np.eye(1, k.shape[0], k.shape[0] - 2).T if b is None else b
    return SecondOrderSystem(m, None, k, b, b.conj().T)


def exact(k, m, count=None):
    return abs(scipy.linalg.eigvalsh(dense(k), dense(m))[:count]) ** 0.5


def beam(cells, *, clamped=True, lumped=False, length=1.0, bending=1.0, density=1.0):
    """Return K and M of an Euler-Bernoulli beam, with a deflection and a slope at each node."""
    h = length / cells
    units = np.outer(*[[1, h, 1, h]] * 2)
    stiff = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    heavy = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    heavy = np.diag([210, 0, 210, 0]) if lumped else heavy
    dofs = 2 * np.arange(cells)[:, None] + np.arange(4)
    places = np.repeat(dofs, 4, axis=1).ravel(), np.tile(dofs, 4).ravel()
    elements = units * stiff * bending / h**3, units * heavy * density * h / 420
    whole = (scipy.sparse.csr_array((np.tile(e.ravel(), cells), places)) for e in elements)
    return [matrix[2:, 2:] if clamped else matrix for matrix in whole]


def truss(*shape):
    """Return K and M of a free block of unit cells, with a steel bar between any two corners."""
    points = np.indices(shape).reshape(3, -1).T
    i, j = np.nonzero(np.triu(abs(points[:, None] - points).max(axis=2) == 1))
    axes = (points[j] - points[i]) / np.linalg.norm(points[j] - points[i], axis=1)[:, None] ** 1.5
    columns = np.hstack([3 * i[:, None] + np.arange(3), 3 * j[:, None] + np.arange(3)]).ravel()
    rows = np.repeat(np.arange(len(i)), 6)
    strain = scipy.sparse.csr_array((np.hstack([-axes, axes]).ravel(), (rows, columns)))
    k = scipy.sparse.csr_array(2.1e7 * strain.T @ strain)
    return k, 7.85 * scipy.sparse.eye_array(k.shape[0], format="csr")


def random_matrices(seed, size, *, rigid=0, complex_=False):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(normal(rng, size, size, complex_=complex_))[0][:, rigid:]
    root = normal(rng, size, size, complex_=complex_)
    k = turn * 10 ** rng.uniform(0, 3, size - rigid) @ turn.conj().T
    return k, np.eye(size) + root @ root.conj().T / size


def rescaled(k, m, seed, decades=5):
    """Return the matrices with each unknown in its own unit, and those units."""
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, k.shape[0])
    scaling = scipy.sparse.diags_array(units, format="csr")
    return scaling @ k @ scaling, scaling @ m @ scaling, units


def rounded(matrix, digits):
    result = scipy.sparse.csr_array(matrix, copy=True)
    result.data = np.array([float(f"{entry:.{digits - 1}e}") for entry in result.data])
    return result


#: What a support leaves of its row and its column, and what it puts on the diagonal of K and of M.
SUPPORTS = {
    "unit rows": (0, 0, 1, 1),
    "kept columns": (0, 1, 1, 1),
    "no mass": (0, 0, 1, 0),
    "other diagonals": (0, 0, 3, 7),
    "empty rows": (0, 0, 0, 0),
    "penalty": (1, 1, 1e30, 0),
    "penalty in both": (1, 1, 1e30, 1e30),
}


def supported(k, m, count, kind):
    """Hold the first `count` unknowns, in one of the ways of finite element programs."""
    row, column, *diagonals = SUPPORTS[kind]
    held = np.arange(k.shape[0]) < count

    def diagonal(on, off):
        return scipy.sparse.diags_array(np.where(held, float(on), off), format="csr")

    return [
        diagonal(row, 1) @ matrix @ diagonal(column, 1) + diagonal(entry, 0)
        for matrix, entry in zip((k, m), diagonals, strict=True)
    ]
