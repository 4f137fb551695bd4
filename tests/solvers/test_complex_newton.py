"""Newton's method on complex terms that are not holomorphic."""

import numpy as np
import pytest
import scipy.optimize
from support import close, laplacian

import morfunc as mf
from morfunc.solvers import GMRES, Dense, Newton, SparseDirect

N = 12
A = (1 + 0.3j) * (N + 1) ** 2 * laplacian(N).toarray()
LOAD = np.full(N, 600.0)
TERMS = {"kerr": lambda u: 50 * abs(u) ** 2 * u, "conjugate": lambda u: 5j * u.conj() + u**2}
#: Enough for quadratic convergence only.
QUICK = Newton(max_iterations=12)


def by_minpack(matrix, term, load):
    def parts(x):
        u = x.view(complex)
        return (matrix @ u + term(u) - load).view(float)

    found = scipy.optimize.root(parts, np.ones(2 * len(load)), method="lm", tol=1e-15)
    return found.x.view(complex)[:, None]


def operator(term, n=N, **options):
    return mf.NonlinearOperator(lambda u, mu: term(u), n, **{"stencil": np.arange(n)} | options)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("solver", [None, Dense(), SparseDirect(), GMRES()], ids=repr)
@pytest.mark.parametrize("matrix_free", [False, True])
def test_it_reaches_round_off_from_a_real_guess(name, solver, matrix_free):
    free = matrix_free and solver != SparseDirect()
    linear = mf.affine([1], [scipy.sparse.linalg.aslinearoperator(A) if free else A])
    term = operator(TERMS[name], **({"stencil": None} if matrix_free else {}))
    model = mf.StationaryModel(linear + term, LOAD, solver=QUICK.with_(solver=solver))
    close(model.solve(guess=np.ones(N)), by_minpack(A, TERMS[name], LOAD), 1e-12)


def test_a_given_complex_derivative_does_not_slow_it():
    term = operator(TERMS["kerr"], jacobian=lambda u, mu: 100 * abs(u) ** 2)
    model = mf.StationaryModel(A + term, LOAD, solver=QUICK)
    close(model.solve(), by_minpack(A, TERMS["kerr"], LOAD), 1e-12)


def test_a_time_step_with_given_values_reaches_round_off():
    model = mf.InstationaryModel(
        A + 1j * operator(TERMS["kerr"]),
        LOAD,
        initial=None,
        end_time=0.5,
        stepper=mf.ImplicitEuler(1),
        dirichlet=mf.Dirichlet([0], 1j),
        solver=QUICK,
    )
    matrix, load = (A + 2 * np.eye(N))[1:, 1:], LOAD[1:] - 1j * A[1:, 0]
    expected = by_minpack(matrix, lambda u: 1j * TERMS["kerr"](u), load)
    close(model.solve().to_numpy()[1:, -1:], expected, 1e-12)


def test_blocks_reach_round_off():
    blocks = mf.block([[A + operator(TERMS["kerr"]), None], [None, A]])
    u = mf.StationaryModel(blocks, np.tile(LOAD, 2), solver=QUICK).solve().to_numpy()
    close(u[:N], by_minpack(A, TERMS["kerr"], LOAD), 1e-12)


def test_a_reduced_model_reproduces_a_snapshot():
    k = mf.Parameter("k", 0.5, 2)
    fom = mf.StationaryModel(A + operator(TERMS["kerr"]), k * LOAD, solver=QUICK)
    data = mf.snapshots(fom, fom.parameters.grid(4))
    rom = mf.pod(mf.deim(fom, data, size=4), data, size=4)
    close(rom.reconstruct(rom.solve(2)), by_minpack(A, TERMS["kerr"], 2 * LOAD), 1e-10)
