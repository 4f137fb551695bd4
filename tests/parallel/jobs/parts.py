"""Problems in parts: a rod whose adapter exchanges its own ghosts, and rows of matrices."""

import numpy as np
from mpi4py import MPI
from outside import Sealed, Space
from support import K, laplacian

import morfunc as mf
from morfunc.parallel import DistributedOperator, DistributedSpace

WORLD = MPI.COMM_WORLD
DIM = 23
#: Uneven, and with a rank in the middle that owns nothing.
SHARES = {1: [23], 2: [7, 16], 3: [14, 0, 9]}[WORLD.size]
START = sum(SHARES[: WORLD.rank])
OWNED = slice(START, START + SHARES[WORLD.rank])
LOAD = np.cos(np.arange(DIM)) + 1
WEIGHTS = np.linspace(0.1, 1, DIM) ** 2


class Rod:
    """Rows of a tridiagonal matrix, or of ``matrix @ u³``, on vectors that cannot be pickled."""

    parameters = mf.ParameterSpace()

    def __init__(self, matrix, linear=True):
        self.source = self.range = Space(SHARES[WORLD.rank])
        self.ghosts = [i for i in (OWNED.start - 1, OWNED.stop) if 0 <= i < DIM]
        self._rows = matrix[OWNED][:, [*range(OWNED.start, OWNED.stop), *self.ghosts]]
        self.linear = linear

    def apply(self, u, mu=None):
        x = u.data.entries
        ends = {OWNED.start: x[0], OWNED.stop - 1: x[-1]} if len(x) else {}
        known = {i: row for part in WORLD.allgather(ends) for i, row in part.items()}
        x = np.vstack([x, *(known[i] for i in self.ghosts)])
        return mf.VectorArray(self.range, Sealed(self._rows @ (x if self.linear else x**3)))

    def restricted(self, dofs):
        rows = self._rows[dofs]
        stencil = np.flatnonzero(rows.any(axis=0))
        small = mf.MatrixOperator(rows[:, stencil])
        return small if self.linear else small @ cube(len(stencil)), stencil


def cubed(u, mu):
    return u**3


def cube(dim):
    return mf.NonlinearOperator(cubed, dim, stencil=np.arange(dim))


def cubic_rows(u, mu, rows):
    return (rows * u**3).sum(axis=0)


def sealed(array):
    return mf.VectorArray(Space(SHARES[WORLD.rank]), Sealed(np.array(array)[OWNED, None]))


def rod(operator=Rod, vector=sealed):
    stiffness = laplacian(DIM).toarray()
    terms = map(operator, [stiffness, np.diag(WEIGHTS)])
    return mf.StationaryModel(
        mf.affine(K, terms),
        vector(LOAD),
        outputs=vector(WEIGHTS),
        product=operator(stiffness),
        coercivity=K[0],
    )


def serial_rod():
    return rod(np.array, mf.vectors)


def cubic_rod(serial=False):
    matrix = laplacian(DIM).toarray()
    everything = np.tile(np.arange(DIM), (DIM, 1)).T
    operator = mf.NonlinearOperator(cubic_rows, DIM, stencil=everything, data=matrix.T)
    operator = operator if serial else Rod(matrix, linear=False)
    return mf.InstationaryModel(
        K[0] / 10 * operator,
        None,
        initial=(mf.vectors if serial else sealed)(LOAD / 2 + WEIGHTS),
        end_time=0.3,
        stepper=mf.ExplicitEuler(30),
    )


def by_rows(model):
    """Cut a stationary or time-dependent model of matrices into rows."""
    space = DistributedSpace(SHARES[WORLD.rank])

    def square(term):
        return DistributedOperator(term.matrix[OWNED], space, halo=True)

    def column(term):
        return mf.VectorArray(space, term.apply([1]).to_numpy()[OWNED])

    def row(term):
        return DistributedOperator(term.matrix[:, OWNED], space, term.range)

    kinds = {"operator": square, "mass": square, "rhs": column, "initial": column, "outputs": row}
    parts = {
        name: mf.affine(part.coefficients, map(kind, part.terms))
        for name, kind in kinds.items()
        if (part := getattr(model, name, None))
    }
    return model.with_(**parts, product=square(model.product), coercivity=model.coercivity)


def whole(vectors):
    return vectors.dofs(slice(None))
