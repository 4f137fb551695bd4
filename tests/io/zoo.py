"""One small model of every kind that a file can hold.

`python zoo.py <folder> [names]` writes fixtures.
"""

import contextlib
import functools
import json
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from support import STEPPERS, Heat, K, Problem, S, laplacian

import morfunc as mf
from morfunc.discretize import Grid, Inflow, Upwind, finite_volumes

X = np.linspace(0, 1, 12)


def wave(u, mu):
    return np.sin(mu["s"][0] * u)


def slope(u, mu):
    return mu["s"][0] * np.cos(mu["s"][0] * u)


def bump(x, mu):
    return np.exp(-((x - mu["s"]) ** 2))


def coefficient(mu):
    return 1 + mu["k"][0] ** 2


def diagonal(values):
    return scipy.sparse.diags_array(values)


class Cubic:
    """An operator of the user's own class."""

    parameters, linear = mf.ParameterSpace(), False

    def __init__(self, weights):
        self.weights = weights
        self.source = self.range = mf.NumpySpace(len(weights))

    def apply(self, u, mu=None):
        return mf.vectors(self.weights[:, None] * u.data**3)

    def restricted(self, dofs):
        return Cubic(self.weights[dofs]), dofs


class Indicator(NamedTuple):
    """An estimator of the user's own, which proves nothing."""

    rigorous: bool = False

    def estimate(self, u, samples):
        return abs(u[-1])

    def truncate(self, size):
        return self


FREE, CUBIC = scipy.sparse.linalg.aslinearoperator(laplacian(12)), Cubic(1 + X)
EXTERNAL = {f.__name__: f for f in (wave, slope, bump, coefficient, diagonal)}
EXTERNAL |= {"free": FREE, "decoy": Cubic(2 + X), "cubic": CUBIC}


def searched(fom, size=3, **options):
    return mf.greedy(fom, fom.parameters.random(12), size=size, **options)


def interpolated(fom, size=4):
    data = mf.snapshots(fom, fom.parameters.random(5))
    return mf.pod(mf.deim(fom, data, size=size + 2), data, size=size)


def rod(operator, rhs, stepper=None, **options):
    if stepper is None:
        return mf.StationaryModel(operator, rhs, outputs=X, **options)
    return mf.InstationaryModel(
        operator, rhs, initial=X, end_time=0.1, stepper=stepper, outputs=X, **options
    )


def lifted():
    values = mf.affine([np.cos(mf.time), S], [[1, 0], [0, 1]])
    ends = mf.Dirichlet([0, 11], values)
    return searched(
        mf.certify(rod(K[0] * laplacian(12), X, mf.ImplicitEuler(3), dirichlet=ends)), 4
    )


def constrained():
    operator = mf.affine([1, S], [laplacian(12) + diagonal(X * 0 + 1), diagonal(X - 0.5)])
    return searched(mf.certify(rod(operator, X), method="scm"))


def volumes():
    operator = finite_volumes(
        wave, Grid(12), parameters=S, numerical_flux=Upwind(0), boundary=[(Inflow(S), "outflow")]
    )
    return rod(operator, None, mf.RungeKutta4(4), geometry=Grid(12))


def slow():
    term = mf.NonlinearOperator(wave, 12, parameters=S, jacobian=slope, stencil=np.arange(12))
    operator = 9 * laplacian(12) + term + term.assemble(0.5)
    fom = rod(operator, mf.field(bump, X, S), solver=mf.solvers.Newton(solver=mf.solvers.GMRES()))
    with warnings.catch_warnings(action="ignore"):
        return mf.pod(fom, [-1, 0, 1], size=2)


def blocks():
    term = mf.NonlinearOperator(wave, 12, parameters=S, stencil=np.arange(12))
    operator = mf.block([[laplacian(12), term], [mf.IdentityOperator(12), laplacian(12)]])
    return mf.InstationaryModel(
        operator, None, initial=np.tile(X, 2), end_time=0.1, stepper=mf.CrankNicolson(2)
    )


def solvers():
    matrix = mf.MatrixOperator(laplacian(12), solver=mf.solvers.SparseDirect())
    return rod(K[0] * matrix, X, solver=mf.solvers.CG(preconditioner=diagonal(1 + X)))


MAKERS = {
    "thermal": lambda: searched(mf.problems.thermal_block((2, 1), 4), lazy=2, size=5),
    "thermal_full": lambda: mf.problems.thermal_block((2, 1), 2, degree=2),
    "adaptive": lambda: mf.adaptive_greedy(Problem(0).fom, size=2, validation=8),
    "complex_dual": lambda: searched(Problem(1, complex_=True, symmetric=False).fom, dual=True),
    "heat": lambda: searched(Heat(2, steps=3).fom),
    "empty": lambda: searched(Problem(3).fom, size=0),
    "lifted": lifted,
    "constrained": constrained,
    "burgers": lambda: interpolated(mf.problems.burgers((8, 4), 6)),
    "burgers_full": lambda: mf.deim(mf.problems.burgers((8,), 6), [1, 2], size=4),
    "elastic": lambda: searched(mf.problems.elasticity(resolution=3)),
    "solvers": solvers,
    "free": lambda: rod(K[0] * mf.affine([1], [FREE]), X, solver=mf.solvers.GMRES(restart=20)),
    "function": lambda: searched(
        rod(mf.expression(coefficient, K) * laplacian(12), X, coercivity=coefficient), 1
    ),
    "field": lambda: interpolated(
        rod(laplacian(12) + mf.field(bump, X, S, assemble=diagonal), X), 2
    ),
    "volumes": lambda: interpolated(volumes()),
    "volumes_full": volumes,
    "own": lambda: interpolated(rod(K[0] / 10 * CUBIC, None, STEPPERS[2](5)), 3),
    "slow": slow,
    "blocks": lambda: interpolated(blocks()),
    "blocks_full": blocks,
    "blocks_interpolated": lambda: mf.deim(blocks(), [-1, 1], size=3),
}


def exported():
    """A rod with a penalty at one end and a unit row with a mass at the other."""
    stiffness, mass = laplacian(12).toarray(), np.eye(12)
    stiffness[-1] = 0
    ends = np.diag(np.r_[1e30, np.zeros(10), 1])
    wide = mf.Parameter("wide", 1e-3, 10, scale="log")
    operator = wide * stiffness + ends
    return searched(
        mf.certify(rod(operator, S * ends @ (1 + X), mf.ImplicitEuler(3), mass=mass)), 6
    )


def weighted():
    p, rows = Problem(4, dim=6), np.diag(np.repeat([1, 1e9], 3))
    return mf.certify(mf.StationaryModel(rows @ p.fom.operator, rows @ p.fom.rhs))


def guessed():
    term = mf.NonlinearOperator(wave, 12, parameters=S, stencil=np.arange(12))
    return interpolated(rod(9 * laplacian(12) + term, X, guess=0.5), 2)


#: Models with the types and keys that version 2 added.
NEWER = {
    "exported": exported,
    "weighted_full": weighted,
    "guessed": guessed,
    "inherited": lambda: searched(made("complex_dual"), 2),
}


def measured():
    curves = [np.interp(mf.time, X / 9, np.sin(9 * X), right=1j), np.interp(S, X, X, period=2)]
    operator = (laplacian(12) + 1j * S * np.eye(12, k=1)).T
    return rod(operator, mf.affine(curves, [X, X**2]), mf.CrankNicolson(5))


def unequal():
    """Unequal steps under a measured load, with a transposed operator."""
    return measured().with_(stepper=mf.UnequalSteps(mf.BDF2, [0, 0.01, 0.03, 0.06, 0.1]))


MAKERS |= NEWER | {
    "measured": measured,
    "unequal": unequal,
    "midpoint": lambda: mf.pod(
        rod(K[0] * laplacian(12), X, mf.ImplicitMidpoint(4)), [[1, 1]], size=3
    ),
}


def boxed():
    """Conductivities with waves on them, whose bound has both boxes and constraints."""
    waves, difference = mf.Parameter("waves", -1, 1, size=2), np.diff(np.eye(13))[:, :12]
    fields = [np.ones(13), *(0.3 * np.sin(k * np.arange(13)) for k in (1, 2))]
    terms = [difference.T @ np.diag(field) @ difference for field in fields]
    return searched(mf.certify(rod(mf.affine([1, *waves], terms), X, product=np.eye(12))))


MAKERS["boxed"] = boxed


def heated():
    """A rod whose first row is a unit row with an input."""
    stiffness, first = laplacian(12).toarray(), np.eye(12)[0]
    stiffness[0] = 0
    a = mf.affine([-K[0], -1], [stiffness, np.diag(first)])
    return mf.systems.LinearSystem(a, first, [X, X**2], E=np.diag(1 - first))


def frame(damping):
    return mf.systems.SecondOrderSystem(
        diagonal(1 + X), damping, K[0] * laplacian(12), X, X**2, Cv=X
    )


def in_band(plant):
    return mf.systems.frequency_greedy(plant, (0, 0.1), plant.parameters.grid(2), size=4)


def balanced():
    """Its history has an infinite singular value, for the unstable state."""
    plant = mf.systems.LinearSystem(np.diag(np.r_[2, X[1:] - 0.5]), 1 + X, X + 1j, 1, dt=0.5)
    return mf.systems.balanced_truncation(plant, size=3)


MAKERS |= {
    "system_full": heated,
    "system": lambda: in_band(heated()),
    "frame": lambda: in_band(frame(0.1 * laplacian(12))),
    "undamped_response": lambda: in_band(frame(None)).response([0.01j, 0.05j]),
    "balanced": balanced,
}
made = functools.cache(lambda name: MAKERS[name]())


def answers(model):
    """What a model gives at a parameter that depends on no random generator."""
    space = model.parameters
    mu = space.low + (space.high - space.low) * np.linspace(0.3, 0.8, space.dimension)
    found = {"solve": model.solve(mu), "output": model.output(mu)}
    if getattr(model, "basis", None) is not None:
        found["reconstruct"] = model.reconstruct(found["solve"])
    if getattr(model, "certified", False):
        found |= {"estimate": model.estimate(mu), "estimate_output": model.estimate_output(mu)}
    return {name: [np.real(v).tolist(), np.imag(v).tolist()] for name, v in _arrays(found)}


def _arrays(found):
    return ((name, np.asarray(value)) for name, value in found.items())


def exact():
    """A model whose matrices are the same on every machine."""
    terms = [laplacian(12), diagonal(np.arange(12.0) % 3), diagonal(np.arange(12.0))]
    operator = mf.affine([1, *mf.Parameter("k", 0, 8, size=2)], terms)
    return mf.StationaryModel(operator, np.ones(12), product=terms[0], coercivity=1)


def stop_at(size):
    def progress(state):
        if state.task != "snapshots" and state.done >= size:
            raise KeyboardInterrupt

    return progress


SEARCHES = {
    "lazy": lambda **more: mf.greedy(exact(), exact().parameters.grid(9), lazy=9, **more),
    "adaptive": lambda **more: mf.adaptive_greedy(exact(), validation=[[1, 7], [3, 0]], **more),
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    names = sys.argv[2:] or MAKERS
    for name in names:
        mf.save(made(name), folder / f"{name}.npz", external=EXTERNAL)
    (folder / "answers.json").write_text(json.dumps({n: answers(made(n)) for n in names}))
    if not sys.argv[2:]:
        mf.snapshots(exact(), [[1, 2]], folder=folder / "solutions")
        for name, search in SEARCHES.items():
            with contextlib.suppress(KeyboardInterrupt):
                search(size=4, checkpoint=folder / f"{name}_search", progress=stop_at(2))
