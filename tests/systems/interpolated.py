"""Systems for the tests of interpolation, and their Taylor coefficients by plain NumPy."""

import numpy as np
import outside
import scipy.linalg
from plants import dense, plate

import morfunc as mf
from morfunc.systems import LinearSystem, SecondOrderSystem


def taylor(system, s, count):
    """Return the first Taylor coefficients of the transfer function at `s`."""
    if isinstance(system, SecondOrderSystem):
        system = system.first_order()
    a, b, c, d, e = map(dense, system.matrices())
    lu = scipy.linalg.lu_factor(s * e - a)
    states = [scipy.linalg.lu_solve(lu, b)]
    while len(states) < count:
        states.append(-scipy.linalg.lu_solve(lu, e @ states[-1]))
    return np.array([c @ x + (k == 0) * d for k, x in enumerate(states)])


def ladder(n):
    """Return the impedance of 50 Ω in series with an RLC line, by nodal analysis in SI units."""
    conductances = np.diag(np.r_[0, np.full(n, 1e-4)])
    conductances[:2, :2] += np.array([[1, -1], [-1, 1]]) / 50
    coils = np.eye(n + 1, n - 1, -1) - np.eye(n + 1, n - 1, -2)
    a = np.block([[-conductances, -coils], [coils.T, -2 * np.eye(n - 1)]])
    e, port = np.diag(np.r_[0, np.full(n, 1e-12), np.full(n - 1, 1e-8)]), np.eye(2 * n, 1)
    return LinearSystem(a, port, port.T, E=e)


def chain(n, unit=1.0):
    """Return masses on springs, with damping that is not proportional, in some unit of time."""
    k, x = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.linspace(0, 1, n)
    m, d = np.diag(1 + x) * unit**2, np.diag(0.02 + 0.2 * x**2) * unit
    return SecondOrderSystem(m, d, k, np.eye(n)[2], np.eye(n)[5], Cv=unit * np.eye(n)[7])


def held_plate(kind, driven):
    """Return a plate with one edge held by boundary rows, and the same without those unknowns."""
    (a, b, c, _, e), held, free = map(dense, plate(11).matrices()), np.arange(11), slice(11, None)
    b, a, e = b.copy(), a.copy(), e.copy()
    inner = b[free] + driven * np.outer(a[free, :11].sum(axis=1), [1, 0])
    c = c * (np.arange(121) >= 11)
    plain = LinearSystem(a[free, free], inner, c[:, free], E=e[free, free])
    if kind == "unit rows":
        a[held], e[held] = 0, 0
    a[held, held] = -(weight := 1e30 if kind == "penalty" else 1)
    b[held] = [driven * weight, 0]
    return LinearSystem(a, b, c, E=e), plain


class RealOnly(outside.Space):
    """A space that refuses complex numbers, as most builds of PETSc do."""

    def scale(self, a, x):
        return super().scale(np.asarray(a).astype(float, casting="safe"), x)

    def axpy(self, a, x, y):
        return super().axpy(np.asarray(a).astype(float, casting="safe"), x, y)

    def lincomb(self, x, c):
        return super().lincomb(x, c.astype(float, casting="safe"))


class RealNative(outside.Native):
    def __init__(self, matrix):
        super().__init__(matrix.astype(float, casting="safe"))
        self.range, self.source = map(RealOnly, matrix.shape)


def foreign(system, real_only):
    """Return the same system inside a solver that shows neither matrices nor arrays."""
    native, space = (RealNative, RealOnly) if real_only else (outside.Native, outside.Space)

    def moved(name):
        matrix = dense(getattr(system, name).assemble().matrix)
        if name[0] not in "BC":
            return native(matrix)
        columns = outside.Sealed(matrix if name == "B" else matrix.conj().T)
        return mf.VectorArray(space(system.size), columns)

    names = ["M", "D", "K", "Cv"] if isinstance(system, SecondOrderSystem) else ["A", "E"]
    return system.with_(**{name: moved(name) for name in [*names, "B", "C"]})
