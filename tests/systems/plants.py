"""Systems for the tests, and their responses by plain NumPy."""

import numpy as np
import scipy.sparse
from support import normal

import morfunc as mf
from morfunc.systems import LinearSystem


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)


def response(plant, s, mu=None):
    a, b, c, d, e = map(dense, plant.matrices(mu))
    return np.array([c @ np.linalg.solve(z * e - a, b) + d for z in np.atleast_1d(s)])


def random_plant(seed, size=8, inputs=2, outputs=3, *, complex_=False, mass=False, dt=None):
    """Return a stable system that has no symmetry, and no feedthrough."""
    rng = np.random.default_rng(seed)
    a = normal(rng, size, size, complex_=complex_)
    values = np.linalg.eigvals(a)
    if dt is None:
        a = a - (values.real.max() + rng.uniform(0.1, 1)) * np.eye(size)
    else:
        a = a * rng.uniform(0.5, 0.95) / abs(values).max()
    b = normal(rng, size, inputs, complex_=complex_)
    c = normal(rng, outputs, size, complex_=complex_)
    if not mass:
        return LinearSystem(a, b, c, dt=dt)
    e = np.eye(size) + 0.2 * normal(rng, size, size, complex_=complex_) / size**0.5
    return LinearSystem(e @ a, e @ b, c, E=e, dt=dt)


def in_other_units(plant, seed, decades=6):
    """Return the same transfer function, with each state and each equation in its own unit."""
    a, b, c, d, e = plant.matrices()
    factors = 10 ** np.random.default_rng(seed).uniform(-decades, decades, (2, plant.size))
    rows, columns = (scipy.sparse.diags_array(f, format="csr") for f in factors)
    return plant.with_(A=rows @ a @ columns, B=rows @ b, C=c @ columns, D=d, E=rows @ e @ columns)


def plate(n, wind=0.0):
    """Return heat flow on n × n cells, with two inputs and three outputs; `wind` is unsymmetric."""
    one, h = scipy.sparse.eye_array(n), 1 / (n + 1)
    second = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / h**2
    first = scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)) / (2 * h)
    a = scipy.sparse.kron(second - wind * first, one) + scipy.sparse.kron(one, second)
    x, y = (g.ravel() for g in np.meshgrid(*[h * np.arange(1, n + 1)] * 2, indexing="ij"))
    b = np.column_stack([x < 0.3, (x > 0.4) & (x < 0.6) & (y < 0.3)]) * 1.0
    c = np.array([x > 0.7, y > 0.8, (abs(x - 0.5) < 0.2) & (abs(y - 0.5) < 0.2)]) * h**2
    e = scipy.sparse.diags_array(1 + x * y, format="csr")
    return LinearSystem(scipy.sparse.csr_array(a), b, c, E=e)


def penzl():
    blocks = [np.array([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    a = scipy.sparse.block_diag([*blocks, scipy.sparse.diags_array(-np.arange(1.0, 1001))])
    b = np.r_[np.full(6, 10.0), np.ones(1000)]
    return LinearSystem(a, b, b)


def from_file(folder, name):
    """Return a public benchmark system."""
    if name == "rail":
        a, b, c, e = (mf.io.read_matrix(folder / f"rail_5177_c60.{part}") for part in "ABCE")
        return LinearSystem(a, b, c, E=e)
    parts = mf.io.read_matrices(folder / "systems" / f"{name}.mat")
    b = parts.get("B", parts.get("b"))
    return LinearSystem(parts["A"], b, parts.get("C", parts.get("c", b.T)), E=parts.get("E"))
