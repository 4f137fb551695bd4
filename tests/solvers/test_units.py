"""The units of equations and of fields, and the zero of a field, change no solution."""

import numpy as np
import outside
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator
from support import close, laplacian, normal, seeds

import morfunc as mf
from morfunc.errors import ConvergenceError
from morfunc.solvers import CG, GMRES, Newton

N = 16
L = (N + 1) ** 2 * laplacian(N).toarray()
EYE, ONES = np.eye(N), np.ones(N)
KINDS = [np.array, scipy.sparse.csr_array, aslinearoperator]
exponents = st.sampled_from([-20, -9, -3, 0, 3, 9, 20])
#: One unit for each of two fields, or one for each entry.
field_units = st.tuples(exponents, exponents).map(lambda pair: np.repeat(10.0 ** np.array(pair), N))
units = field_units | seeds.map(lambda s: 10 ** np.random.default_rng(s).uniform(-9, 9, 2 * N))
couplings = st.sampled_from([(0, 0), (0, 3), (3, 3), (-2, 4)])


def fields(coupling):
    return np.block([[L, coupling[0] * EYE], [coupling[1] * EYE, 2 * L]])


def solved(operator, rhs, guess=None, **options):
    return mf.StationaryModel(operator, rhs, **options).solve(guess=guess).to_numpy()[:, 0]


def pointwise(function, n=N, stencil=True):
    rows = np.arange(n) if stencil else None
    return mf.NonlinearOperator(lambda u, mu: function(u), n, stencil=rows)


def by_newton(matrix, function, slope, rhs, start=0.0):
    """The answer to a well-scaled problem, from undamped steps with the exact Jacobian."""
    u = np.full(len(rhs), start)
    for _ in range(60):
        u -= np.linalg.solve(matrix + np.diag(slope(u)), matrix @ u + function(u) - rhs)
    return u


def cubic(matrix, rhs):
    return by_newton(matrix, lambda u: 50 * u**3, lambda u: 150 * u**2, rhs)


def penalized(penalty, coefficient):
    """-u'' + 50 u = 0 with the value 2 at both ends; a penalty of `None` is a unit row."""
    matrix, rhs = coefficient * (L + 50 * EYE), np.zeros(N)
    if penalty is None:
        matrix[[0, -1]] = EYE[[0, -1]]
    else:
        matrix[[0, -1], [0, -1]] = penalty * coefficient * L[0, 0]
    rhs[[0, -1]] = 2 * matrix[0, 0]
    scale = matrix.diagonal()
    return matrix, rhs, np.linalg.solve(matrix / scale[:, None], rhs / scale)


@given(units, units, couplings, st.sampled_from(KINDS), st.sampled_from([None, GMRES()]))
def test_a_linear_solution_is_the_same_in_any_units(rows, columns, coupling, kind, solver):
    matrix, rhs = fields(coupling), np.linspace(1, 2, 2 * N)
    u = solved(kind(rows[:, None] * matrix * columns), rows * rhs, solver=solver)
    close(columns * u, np.linalg.solve(matrix, rhs), 1e-9)


@given(units, field_units, st.sampled_from(KINDS), st.booleans(), st.sampled_from([None, 1e-6]))
def test_cg_solves_each_field_whatever_its_unit_and_its_load(scale, loads, kind, jacobi, rtol):
    matrix = scale[:, None] * fields((0, 0)) * scale
    solver = CG(rtol=rtol, preconditioner=np.diag(1 / matrix.diagonal()) if jacobi else None)
    u = solved(kind(matrix), scale * loads, solver=solver)
    close(scale * u / loads, np.linalg.solve(fields((0, 0)), np.ones(2 * N)), 10 * (rtol or 1e-11))


@pytest.mark.parametrize("method", [CG, GMRES])
def test_a_large_operator_without_a_matrix_is_equilibrated_by_probes(method):
    block = laplacian(1500) + scipy.sparse.eye_array(1500)
    scale = np.repeat([1e11, 1e-9], 1500)
    operator = aslinearoperator(scipy.sparse.block_diag([1e11 * block, 1e-9 * block]))
    expected = scipy.sparse.linalg.spsolve(block.tocsc(), np.ones(1500))
    close(solved(operator, scale, solver=method()), np.tile(expected, 2))


@pytest.mark.parametrize("solver", [CG(), GMRES(), CG(rtol=1e-8), GMRES(rtol=1e-8)], ids=repr)
@pytest.mark.parametrize("penalty", [None, 1e8, 1e15, 1e30])
def test_boundary_rows_do_not_hide_the_interior_from_a_krylov_method(solver, penalty):
    for coefficient in (1e-9, 1e11):
        matrix, rhs, expected = penalized(penalty, coefficient)
        for kind in KINDS:
            close(solved(kind(matrix), rhs, solver=solver), expected, solver.rtol or 1e-11)


@pytest.mark.parametrize("method", [CG, GMRES])
def test_a_solution_may_decay_to_nothing(method):
    matrix, load = scipy.sparse.eye_array(500) + 0.1 * laplacian(500), np.eye(500)[0]
    u = solved(matrix, load, solver=method(max_iterations=100))
    expected = np.linalg.solve(matrix.toarray(), load)
    close(u, expected, 1e-13)
    assert np.allclose(u[:20], expected[:20], 1e-9, 0)


def test_cg_leaves_rows_alone_that_are_zero_and_have_no_load():
    matrix = scipy.linalg.block_diag(1e9 * L, np.zeros((2, 2)), 1e-9 * L)
    u = solved(matrix, np.r_[1e9 * ONES, 0, 0, 1e-9 * ONES], solver=CG())
    part = np.linalg.solve(L, ONES)
    close(u, np.r_[part, 0, 0, part])


@pytest.mark.parametrize("solver", [CG(max_iterations=500), GMRES(max_iterations=500)], ids=repr)
def test_sealed_vectors_get_the_solution_or_an_error(solver):
    def unsealed(matrix, rhs):
        model = mf.StationaryModel(outside.Applied(matrix), outside.seal(rhs), solver=solver)
        return outside.unseal(model.solve())[:, 0]

    loads, expected = np.repeat([1e10, 1e-10], N), np.linalg.solve(fields((0, 0)), np.ones(2 * N))
    close(unsealed(fields((0, 0)), loads) / loads, expected, 1e-9)
    heavy = loads[:, None] * fields((0, 0)), loads, expected
    for matrix, rhs, answer in (heavy, penalized(1e30, 1), penalized(1e10, 1)):
        try:
            close(unsealed(matrix, rhs), answer, 1e-7)
        except mf.SolverError as error:
            assert "from_numpy" in str(error) or "definite" in str(error)  # noqa: PT017


@given(units, units, seeds, st.sampled_from(KINDS[:2]), st.booleans())
def test_a_singular_matrix_is_singular_in_any_units(rows, columns, seed, kind, symmetric):
    rng = np.random.default_rng(seed)
    left = normal(rng, N, N - 1)
    deficient = left @ (left.T if symmetric else normal(rng, N - 1, N))
    matrix = rows[:, None] * scipy.linalg.block_diag(L, deficient) * columns
    with pytest.raises(mf.SolverError, match="singular"):
        solved(kind(matrix), rows)


@given(units, units, seeds, st.sampled_from(KINDS[:2]))
def test_pivoting_is_not_misled_by_units(rows, columns, seed, kind):
    rng = np.random.default_rng(seed)
    constraints = normal(rng, 8, 24) * (rng.random((8, 24)) < 0.3) + 3 * np.eye(8, 24)
    saddle = np.block([[laplacian(24).toarray(), constraints.T], [constraints, np.zeros((8, 8))]])
    rhs = normal(rng, 2 * N)
    u = solved(kind(rows[:, None] * saddle * columns), rows * rhs)
    close(columns * u, np.linalg.solve(saddle, rhs))


@settings(max_examples=30)
@given(units, units, couplings, st.sampled_from(KINDS), st.booleans(), st.sampled_from([0, 293]))
def test_a_nonlinear_solution_is_the_same_in_any_units(rows, columns, coupling, kind, local, zero):
    matrix, rhs = fields(coupling), np.linspace(20, 60, 2 * N)
    term = pointwise(lambda u: rows * 50 * (columns * u - zero) ** 3, 2 * N, local)
    linear = mf.affine([1], [kind(rows[:, None] * matrix * columns)])
    u = solved(linear + term, rows * (rhs + zero * matrix.sum(axis=1)), zero / columns)
    close(columns * u - zero, cubic(matrix, rhs), 1e-9)


@given(field_units, field_units)
@settings(max_examples=15)
def test_the_line_search_guards_a_light_field(rows, columns):
    term = pointwise(lambda u: rows * np.exp(columns * u), 2 * N)
    rhs = np.repeat([2.0, 1e4], N)
    close(columns * solved(term, rows * rhs), np.log(rhs), 1e-12)


@pytest.mark.parametrize("variation", [1, 1e-3, 1e-5])
def test_a_small_variation_about_a_large_zero_is_resolved(variation):
    term = pointwise(lambda t: 50 * variation * ((t - 293) / variation) ** 3)
    u = solved(L + term, 293 * L @ ONES + 40 * variation, 293 * ONES)
    close((u - 293) / variation, cubic(L, 40 * ONES), 1e-11 / variation)


@pytest.mark.parametrize(
    "solver", [None, Newton(rtol=1e-6), Newton(solver=CG()), GMRES()], ids=repr
)
@pytest.mark.parametrize("penalty", [None, 1e8, 1e30])
def test_boundary_rows_do_not_hide_the_interior_from_newton(solver, penalty):
    interior = np.r_[0, np.ones(N - 2), 0]
    for coefficient in (1e-9, 1e11):
        matrix, rhs, _ = penalized(penalty, coefficient)
        scale = matrix.diagonal()
        rates = coefficient * interior / scale
        expected = by_newton(
            matrix / scale[:, None],
            lambda u, k=rates: 50 * k * u**3,
            lambda u, k=rates: 150 * k * u**2,
            rhs / scale,
        )
        term = pointwise(lambda u, k=coefficient * interior: 50 * k * u**3)
        tolerance = 1e-5 if getattr(solver, "rtol", None) else 1e-11
        close(solved(matrix + term, rhs, solver=solver), expected, tolerance)


@pytest.mark.parametrize("coefficient", [1e-9, 1, 1e11])
def test_time_steps_with_given_values_are_the_same_in_any_units(coefficient):
    model = mf.InstationaryModel(
        coefficient * (L + pointwise(lambda u: 50 * u**3)),
        None,
        mass=coefficient * EYE,
        initial=None,
        end_time=0.1,
        stepper=mf.ImplicitEuler(2),
        dirichlet=mf.Dirichlet([0, N - 1], [2, 0]),
    )
    u = np.zeros(N - 2)
    for _ in range(2):
        u = cubic((L + 20 * EYE)[1:-1, 1:-1], 20 * u - 2 * L[1:-1, 0])
    close(model.solve().to_numpy()[:, -1], np.r_[2, u, 0], 1e-12)


@pytest.mark.parametrize("solver", [None, Newton(rtol=1e-8), GMRES()], ids=repr)
def test_a_guess_that_is_the_solution_is_accepted(solver):
    operator = L + pointwise(lambda u: -np.exp(u))
    u = by_newton(L, lambda u: -np.exp(u), lambda u: -np.exp(u), np.zeros(N))
    close(solved(operator, None, u, solver=solver), u, 1e-13)
    steady = mf.InstationaryModel(
        operator, None, initial=u, end_time=1e6, stepper=mf.CrankNicolson(3), solver=solver
    )
    close(steady.solve().to_numpy()[:, -1], u, 1e-11)


def test_a_field_that_is_exactly_zero_is_found():
    operator = fields((3, 0)) + pointwise(lambda u: 50 * u**3, 2 * N)
    u = solved(operator, np.r_[40 * ONES, 0 * ONES], np.ones(2 * N))
    close(u, np.r_[cubic(L, 40 * ONES), 0 * ONES], 1e-13)


@pytest.mark.parametrize("root", [0, 1])
@pytest.mark.parametrize("power", [2, 3])
def test_a_root_with_a_singular_jacobian_is_found(root, power):
    assert abs(solved(pointwise(lambda u: (u - root) ** power, 1), None, [3]) - root) < 1e-6


@pytest.mark.parametrize("rate", [1e2, 1e5])
def test_round_off_inside_a_function_is_not_taken_for_failure(rate):
    load = np.exp(-((np.arange(N) / 1.5) ** 2))
    expected = by_newton(L, lambda u: rate * np.expm1(u), lambda u: rate * np.exp(u), load)
    u = solved(L + pointwise(lambda u: rate * (np.exp(u) - 1)), load)
    assert abs(u - expected).max() < 1e-14


@pytest.mark.parametrize("function", [lambda u: u**2 + 1, np.exp, lambda u: u + np.sign(u) - 0.5])
def test_a_light_equation_without_a_root_is_an_error(function):
    term = pointwise(lambda u: np.array([1e9 * (u[0] ** 3 + u[0] - 10), 1e-9 * function(u[1])]), 2)
    with pytest.raises(ConvergenceError):
        solved(term, None, [1, 3])


def test_a_start_outside_the_domain_asks_for_a_guess():
    with pytest.raises(ConvergenceError, match="guess= to the model or to `solve`"):
        solved(pointwise(lambda u: 1 / u), ONES)


class SealedCubic(outside.Applied):
    linear = False

    def __init__(self, matrix, rates):
        super().__init__(matrix)
        self._rates = rates[:, None]

    def apply(self, u, mu=None):
        x = outside.unseal(u)
        return outside.seal(self._matrix @ x + self._rates * x**3)

    def jacobian(self, u, mu=None):
        slopes = 3 * self._rates * outside.unseal(u) ** 2
        return outside.Native(self._matrix + np.diag(slopes[:, 0]))


@given(field_units, field_units, st.booleans())
@settings(max_examples=15)
def test_newton_solves_each_field_of_sealed_vectors(rows, columns, odd):
    # An odd load on an odd number of nodes leaves an entry that is zero but for round-off.
    matrix, rows, columns = fields((0, 0))[1:-1, 1:-1], rows[1:-1], columns[1:-1]
    rhs = np.tile(np.linspace(-400 if odd else 20, 400, N - 1), 2)
    operator = SealedCubic(rows[:, None] * matrix * columns, 50 * rows * columns**3)
    model = mf.StationaryModel(operator, outside.seal(rows * rhs))
    u = model.solve()
    for found in (u, model.solve(guess=u)):
        close(columns * outside.unseal(found)[:, 0], cubic(matrix, rhs))
