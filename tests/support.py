"""Small problems together with their answers by plain dense NumPy."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import threadpoolctl
from hypothesis import strategies as st

import morfunc as mf

seeds = st.integers(0, 2**32 - 1)
K = mf.Parameter("k", 0.1, 10, size=2, scale="log")
S = mf.Parameter("s", -1, 1)


def normal(rng, *shape, complex_=False):
    real = rng.standard_normal(shape)
    return real + 1j * rng.standard_normal(shape) if complex_ else real


def spd(rng, dim, complex_=False):
    factor = normal(rng, dim, dim, complex_=complex_)
    return factor @ factor.conj().T / dim + np.eye(dim)


def laplacian(n):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def with_spectrum(rng, dim, count, values, complex_=False):
    """A matrix with exactly these singular values."""
    left, right = (
        np.linalg.qr(normal(rng, n, len(values), complex_=complex_))[0] for n in (dim, count)
    )
    return left * values @ right.conj().T


def close(actual, expected, tol=1e-10):
    """Compare relative to the largest entry, and insist on equal shapes."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape
    assert abs(actual - expected).max(initial=0) <= tol * abs(expected).max(initial=0)


def blas_threads():
    libraries = threadpoolctl.threadpool_info()
    return {lib["num_threads"] for lib in libraries if lib["user_api"] == "blas"}


def error(fom, rom, mu):
    return (fom.solve(mu) - rom.reconstruct(rom.solve(mu))).norm(fom.product)[0]


@dataclass
class Problem:
    """(P + k₀ A₀ + k₁ A₁ + s B) u = f₀ + s f₁, y = (C₀ + k₀ s C₁) u. Its coercivity is ≥ 1 in P."""

    seed: int
    dim: int = 9
    complex_: bool = False
    symmetric: bool = True
    sparse: bool = False

    def __post_init__(self):
        self.rng = np.random.default_rng(self.seed)
        self.product = spd(self.rng, self.dim, self.complex_)
        thin = [self.draw(self.dim, 4) for _ in range(2)]
        skew = self.draw(self.dim, self.dim) * (not self.symmetric)
        self.terms = [self.product, *(t @ t.conj().T for t in thin), skew - skew.conj().T]
        self.loads = [self.draw(self.dim) for _ in range(2)]
        self.rows = [self.draw(2, self.dim) for _ in range(2)]
        self.phase = 1j if self.complex_ else 1
        convert = scipy.sparse.csr_array if self.sparse else np.array
        self.fom = mf.StationaryModel(
            mf.affine([1, *K, S], map(convert, self.terms)),
            mf.affine([1, S], self.loads),
            outputs=mf.affine([1, self.phase * K[0] * S], self.rows),
            product=convert(self.product),
            coercivity=1,
        )
        self.mu = self.fom.parameters.random(1, self.seed).to_numpy()[0]

    def draw(self, *shape):
        return normal(self.rng, *shape, complex_=self.complex_)

    def matrix(self, mu):
        return np.tensordot([1, *mu], self.terms, 1)

    def load(self, mu):
        return (self.loads[0] + mu[2] * self.loads[1])[:, None]

    def outputs(self, mu):
        return self.rows[0] + self.phase * mu[0] * mu[2] * self.rows[1]

    def solution(self, mu):
        return np.linalg.solve(self.matrix(mu), self.load(mu))

    def norm(self, u):
        return np.sqrt(np.vdot(u, self.product @ u).real)

    def dual_norm(self, r):
        return np.sqrt(np.vdot(r, np.linalg.solve(self.product, r)).real)


problems = st.builds(
    Problem, seeds, st.integers(6, 12), st.booleans(), st.booleans(), st.booleans()
)


@dataclass
class Heat(Problem):
    """M u' + (A(mu) + t A₀) u = f(mu) cos 3t, from u₀ + s u₁, where M = (1 + k₀) M₀."""

    steps: int = 7
    end_time = 0.8

    def __post_init__(self):
        super().__post_init__()
        self.mass = spd(self.rng, self.dim, self.complex_)
        self.initials = [self.draw(self.dim) for _ in range(2)]
        steady = self.fom
        self.fom = mf.InstationaryModel(
            steady.operator + mf.time * steady.operator.terms[1],
            np.cos(3 * mf.time) * steady.rhs,
            initial=mf.affine([1, S], self.initials),
            end_time=self.end_time,
            stepper=mf.ImplicitEuler(self.steps),
            mass=(1 + K[0]) * mf.MatrixOperator(self.mass),
            outputs=(1 + mf.time) * steady.outputs,
            product=steady.product,
            coercivity=1,
        )

    def trajectory(self, mu):
        dt, mass = self.end_time / self.steps, (1 + mu[0]) * self.mass
        states = [(self.initials[0] + mu[2] * self.initials[1])[:, None]]
        for t in dt * np.arange(1, self.steps + 1):
            matrix = mass + dt * (self.matrix(mu) + t * self.terms[1])
            load = mass @ states[-1] + dt * np.cos(3 * t) * self.load(mu)
            states.append(np.linalg.solve(matrix, load))
        return np.hstack(states)


heats = st.builds(
    Heat, seeds, st.integers(6, 9), st.booleans(), st.booleans(), st.booleans(), st.integers(1, 7)
)
STEPPERS = [mf.ImplicitEuler, mf.CrankNicolson, mf.ExplicitEuler, mf.RungeKutta4]


def reaction_diffusion(n=40, **options):
    """-u'' + k₀ (exp(k₁ u / 5) - 1) = 10 sin 2πx, by finite differences."""

    def reaction(u, mu):
        return mu["k"][0] * np.expm1(mu["k"][1] * u / 5)

    term = mf.NonlinearOperator(reaction, n, parameters=K, stencil=np.arange(n), **options)
    load = 10 * np.sin(2 * np.pi * np.arange(1, n + 1) / (n + 1))
    return mf.StationaryModel((n + 1) ** 2 * laplacian(n) + term, load, outputs=np.ones(n) / n)
