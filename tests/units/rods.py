"""Two coupled rods in any units and with any kind of boundary rows, and their dense solution.

In plain units, with `u` the values of both rods at their nodes:

    M u' + (k K₀ + K₁ + θ(s, t) C) u = s f + cubic terms,    u = g(s, t) at three ends.

`Rods.solution` solves that in NumPy, with the boundary unknowns taken out by hand.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
from hypothesis import strategies as st

import morfunc as mf

K = mf.Parameter("k", 0.5, 20, scale="log")
S = mf.Parameter("s", -1, 1)
NODES, STEPS = 9, 6
ENDS = [0, NODES - 1, NODES]
FREE = np.setdiff1d(np.arange(2 * NODES), ENDS)

#: Coefficients of `s` and of the time as a fraction of the last.
THETAS = {
    "one": lambda s, t: 1 + 0 * s,
    "zero at the centre": lambda s, t: s * s,
    "sign change at the centre": lambda s, t: np.cos(np.pi * (s + 1) / 2),
    "zero at the corners": lambda s, t: 1 - s * s,
    "zero inside": lambda s, t: (s - 0.3) ** 2 / 2,
    "zero at the end": lambda s, t: (1 - t) + 0 * s,
    "sign change at the end": lambda s, t: np.sin(np.pi * t) * s,
}
STYLES = [
    "dirichlet",
    "unit rows",
    "negative unit rows",
    "unit rows in every term",
    "unit rows and columns",
    "penalty",
    "penalty in every term",
]


@dataclass
class Units:
    """How many of the model's units make a plain one, and where its zero lies."""

    length: float = 1
    time: float = 1
    fields: tuple[float, float] = (1, 1)
    equations: float = 1
    zero: float = 0

    @property
    def scales(self):
        return np.repeat(self.fields, NODES)

    def convert(self, u):
        return self.scales[:, None] * (u + self.zero)

    def revert(self, u):
        return np.asarray(u) / self.scales[:, None] - self.zero


factors = st.sampled_from([1e-9, 3.7e-5, 1.0, 2.9e4, 1e9])
units = st.builds(
    Units, factors, factors, st.tuples(factors, factors), factors, st.sampled_from([0, 293.15])
)


@dataclass
class Rods:
    seed: int
    style: str = "dirichlet"
    theta: str = "one"
    in_time: bool = False
    cubic: bool = False
    sparse: bool = False

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        h, gradient = rng.uniform(0.5, 1.5, NODES - 1) / NODES, np.diff(np.eye(NODES), axis=0)
        mean = abs(gradient) / 2
        parts = [gradient.T * (w / h) @ gradient for w in (np.arange(NODES - 1) < 4, np.ones(8))]
        mass = mean.T * h @ mean + gradient.T * (h / 12) @ gradient
        self.stiff = [scipy.linalg.block_diag(parts[0], 0 * mass), np.kron(np.eye(2), parts[1])]
        # The rods exchange heat, so a constant is in the kernel of every term.
        self.exchange = np.kron([[1, -1], [-1, 1]], mass)
        self.mass = np.kron(np.eye(2), mass)
        self.source = self.mass @ rng.uniform(0, 9, 2 * NODES)
        self.values, self.start = rng.uniform(-1, 1, (2, 3)), rng.uniform(-1, 1, 2 * NODES)
        self.mu = mf.ParameterSpace([K, S]).random(1, self.seed).to_numpy()[0]

    def solution(self, mu):
        """The states as columns, in plain units."""
        (k, s), u, states = mu, self.start.copy(), []
        if self.in_time:
            u[ENDS] = self._given(s, 0) if self.style == "dirichlet" else u[ENDS]
            states.append(u.copy())
        for t in np.arange(1, STEPS + 1) / STEPS if self.in_time else [0.5]:
            inertia = self.mass * STEPS * self.in_time
            a = (
                inertia
                + k * self.stiff[0]
                + self.stiff[1]
                + THETAS[self.theta](s, t) * self.exchange
            )
            b = s * self.source + inertia @ u
            u = u * self.in_time
            u[ENDS] = self._given(s, t)
            for _ in range(30 if self.cubic else 2):
                residual = a @ u - b + self.cubic * self.mass @ u**3
                jacobian = a + self.cubic * 3 * self.mass * u**2
                u[FREE] -= np.linalg.solve(jacobian[np.ix_(FREE, FREE)], residual[FREE])
            states.append(u.copy())
        return np.transpose(states)

    def model(self, units=Units()):  # noqa: B008
        """The same as a model. Each equation is scaled against its field, which keeps symmetry."""
        scales, t = units.scales, mf.time / units.time if self.in_time else 0.5
        rows = units.equations / units.length / scales
        thetas = [K, 1, THETAS[self.theta](S, t)]
        terms = [rows[:, None] * m / scales for m in (*self.stiff, self.exchange)]
        mass = units.time * rows[:, None] * self.mass / scales
        spread = np.eye(2 * NODES)[:, ENDS] * scales[ENDS]
        given = [(1, spread @ (self.values[0] + units.zero)), (S * t, spread @ self.values[1])]
        loads = [(S, rows * self.source)]
        options = self._impose(thetas, terms, mass, loads, given)

        matrix = scipy.sparse.csr_array if self.sparse else np.array
        operator = mf.affine(thetas, map(matrix, terms))
        if self.cubic:
            weights = rows[:, None] * self.mass
            weights[ENDS] *= self.style == "dirichlet" or "penalty" in self.style
            operator = operator + matrix(weights) @ mf.NonlinearOperator(
                lambda u, mu, scale: (u / scale - units.zero) ** 3,
                2 * NODES,
                stencil=np.arange(2 * NODES),
                data=scales,
            )
        rhs = mf.affine(*zip(*loads, strict=True))
        options["outputs"] = np.eye(2 * NODES)[[0, 3, NODES + 5]] / scales
        if not self.in_time:
            guess = units.convert(np.zeros((2 * NODES, 1))) if self.cubic else None
            return mf.StationaryModel(operator, rhs, guess=guess, **options)
        initial, stepper = units.convert(self.start[:, None]), mf.ImplicitEuler(STEPS)
        return mf.InstationaryModel(
            operator,
            rhs,
            initial=initial,
            end_time=units.time,
            stepper=stepper,
            mass=matrix(mass),
            **options,
        )

    def _given(self, s, t):
        return self.values[0] + s * t * self.values[1]

    def _impose(self, thetas, terms, mass, loads, given):
        """Change the matrices and loads in place, as a solver would before exporting them."""
        if self.style == "dirichlet":
            return {"dirichlet": mf.Dirichlet(ENDS, mf.affine(*zip(*given, strict=True)))}
        ends = np.isin(np.arange(2 * NODES), ENDS)
        diagonal = ends * (-1.0 if "negative" in self.style else 1.0)
        if "penalty" in self.style:
            diagonal = ends * 1e30 * terms[1].diagonal()
        else:
            for rows in (*terms, mass, loads[0][1]):
                rows[ENDS] = 0
        if "columns" in self.style:
            for theta, term in zip(thetas, terms, strict=True):
                loads += [(theta * c, -term @ g) for c, g in given]
                term[:, ENDS] = 0
        for q in (0, 1) if "every" in self.style else (1,):
            terms[q] += np.diag(diagonal)
            loads += [(thetas[q] * c, diagonal * g) for c, g in given]
        return {}


def rods(**fixed):
    options = {
        "style": st.sampled_from(STYLES),
        "theta": st.sampled_from(list(THETAS)),
        "in_time": st.booleans(),
        "sparse": st.booleans(),
    }
    options |= {name: st.just(value) for name, value in fixed.items()}
    return st.builds(Rods, st.integers(0, 2**16), **options)
