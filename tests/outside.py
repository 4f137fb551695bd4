"""A solver from outside: its vectors do not convert to NumPy or pickle, and it shows no matrix."""

import numpy as np

import morfunc as mf


class Sealed:
    def __init__(self, entries):
        self.entries = entries

    def __reduce__(self):
        raise TypeError("these vectors cannot be pickled")

    def __array__(self, *arguments, **options):
        raise TypeError("these vectors stay in the solver")


class Space:
    """It has the required members and no others."""

    def __init__(self, dim):
        self.dim = dim

    def __eq__(self, other):
        return isinstance(other, Space) and other.dim == self.dim

    def zeros(self, count):
        return Sealed(np.zeros((self.dim, count)))

    def count(self, x):
        return x.entries.shape[1]

    def take(self, x, indices):
        return Sealed(x.entries[:, indices])

    def concat(self, parts):
        return Sealed(np.hstack([part.entries for part in parts]))

    def scale(self, a, x):
        return Sealed(a * x.entries)

    def axpy(self, a, x, y):
        return Sealed(a * x.entries + y.entries)

    def lincomb(self, x, c):
        return Sealed(x.entries @ c)

    def inner(self, x, y):
        return x.entries.conj().T @ y.entries

    def pairwise_inner(self, x, y):
        return (x.entries.conj() * y.entries).sum(axis=0)

    def dofs(self, x, indices):
        return x.entries[indices]

    def amax(self, x):
        return abs(x.entries).argmax(axis=0), abs(x.entries).max(axis=0)


def seal(array):
    return mf.VectorArray(Space(len(array)), Sealed(np.array(array).reshape(len(array), -1)))


def unseal(vectors):
    return vectors.dofs(np.arange(vectors.space.dim))


class Applied:
    """An operator with `apply` alone."""

    parameters = mf.ParameterSpace()
    linear = True

    def __init__(self, matrix):
        self._matrix = matrix
        self.range, self.source = map(Space, matrix.shape)

    def apply(self, u, mu=None):
        return mf.VectorArray(self.range, Sealed(self._matrix @ u.data.entries))


class Native(Applied):
    """One with an adjoint, a solver and assembly of its own."""

    def apply_adjoint(self, v, mu=None):
        return mf.VectorArray(self.source, Sealed(self._matrix.conj().T @ v.data.entries))

    def apply_inverse(self, v, mu=None):
        return mf.VectorArray(self.source, Sealed(np.linalg.solve(self._matrix, v.data.entries)))

    def assemble_lincomb(self, coefficients, operators):
        if not all(isinstance(operator, Native) for operator in operators):
            return None
        return type(self)(np.tensordot(coefficients, [op._matrix for op in operators], 1))


def list_space(dim, **changes):
    """A real space of single vectors, with the in-place axpy that solvers usually have."""

    def axpy(a, x, y):
        y.entries += a * x.entries

    functions = {
        "zero": lambda: Sealed(np.zeros(dim)),
        "axpy": axpy,
        "inner": lambda x, y: np.vdot(x.entries, y.entries),
        "dofs": lambda x, indices: x.entries[indices],
    }
    return mf.ListSpace(dim, **functions | changes)


def make_list(array):
    return [Sealed(column.astype(float, casting="safe")) for column in array.T]
