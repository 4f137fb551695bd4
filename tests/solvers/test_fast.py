"""The solvers of the extra `fast`, and the choice among all sparse solvers."""

import multiprocessing
import warnings

import numpy as np
import pytest
import scipy.sparse
from cubes import diagonal, face, gradient, held, materials
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import close, seeds

import morfunc as mf
from morfunc.errors import MissingPackageError
from morfunc.solvers import Dense, Multigrid, SparseDirect, Supernodal, extra, sparse, supernodal
from morfunc.solvers.front import Front
from morfunc.solvers.multigrid import Iterative, is_dominant

FAST = extra.installed("rslab") and extra.installed("pyamg")
needs_extra = pytest.mark.skipif(not FAST, reason="the extra `fast` is not installed")
SOLVERS = [Dense(), SparseDirect(), *([Supernodal(), Multigrid()] if FAST else [])]
N = 7


def with_unit_rows(matrix, rows):
    return diagonal(1.0 * ~rows) @ matrix + diagonal(1.0 * rows)


def saddle(n, copies=1):
    """Conduction with constraints, whose block on the diagonal is zero."""
    constraints = scipy.sparse.vstack([gradient(n)[: n**3 // 2 : 7]] * copies)
    return scipy.sparse.block_array([[held(n), constraints.T], [constraints, None]])


def wind(n):
    return gradient(n).T @ abs(gradient(n))


REGULAR = {
    "definite": held,
    "negative": lambda n: -held(n),
    "indefinite": lambda n: held(n) - 1.37 * diagonal(np.ones(n**3)),
    "saddle point": saddle,
    "unsymmetric": lambda n: held(n) + 0.9 * wind(n),
    "complex symmetric": lambda n: held(n) - (1.37 + 0.1j) * diagonal(np.ones(n**3)),
    "Hermitian": lambda n: held(n) + 0.01j * (wind(n) - wind(n).T),
    "unit rows": lambda n: with_unit_rows(sum(materials(n)), face(n)),
    "penalty rows": lambda n: sum(materials(n)) + diagonal(1e30 * face(n)),
    "rows out of order": lambda n: held(n)[np.roll(np.arange(n**3), 5 * n + 3)],
}
SINGULAR = {
    "floating": lambda n: 7.3 * materials(n)[0] + 0.1 * materials(n)[1],
    "floating, complex": lambda n: (1 + 0.3j) * sum(materials(n)),
    "floating, unsymmetric": lambda n: sum(materials(n)) + 0.1 * wind(n).T,
    "one part floats": lambda n: scipy.sparse.block_diag([held(n), 0.3 * sum(materials(3))]),
    "constraints twice": lambda n: saddle(n, 2),
    "empty rows": lambda n: materials(n)[0],
}


def units(seed, size, decades, kind):
    """Return scales of the rows and of the columns."""
    rows, columns = 10.0 ** np.random.default_rng(seed).uniform(-decades, decades, (2, size))
    return rows, {"alike": rows, "rows": np.ones(size), "both": columns}[kind]


scalings = st.tuples(st.sampled_from([0, 3, 9]), st.sampled_from(["alike", "rows", "both"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", REGULAR)
@settings(max_examples=5)
@given(seeds, scalings)
def test_every_solver_finds_a_known_solution_in_any_units(name, seed, scaling):
    matrix = REGULAR[name](N)
    rows, columns = units(seed, matrix.shape[0], *scaling)
    x = np.random.default_rng(seed).uniform(1, 2, (matrix.shape[0], 2))
    scaled = diagonal(rows) @ matrix @ diagonal(columns)
    for solver in SOLVERS:
        found = mf.MatrixOperator(scaled, solver=solver).apply_inverse(rows[:, None] * (matrix @ x))
        close(columns[:, None] * found.to_numpy(), x, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", SINGULAR)
@settings(max_examples=4)
@given(seeds, scalings)
@example(218, (3, "rows"))  # Here pivoting adds errors, behind which the singularity can hide.
@example(48, (3, "both"))
def test_every_solver_refuses_a_singular_matrix_in_the_same_words(name, seed, scaling):
    matrix, messages = SINGULAR[name](8), set()
    rows, columns = units(seed, matrix.shape[0], *scaling)
    scaled = diagonal(rows) @ matrix @ diagonal(columns)
    for solver in SOLVERS:
        with pytest.raises(mf.SolverError) as caught:
            # This load has solutions, which an iteration would find.
            mf.MatrixOperator(scaled, solver=solver).apply_inverse(scaled @ (rows / columns))
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
def test_loads_that_are_zero_complex_tiny_or_not_finite(solver):
    matrix, x = held(N), np.arange(1.0, N**3 + 1)[:, None] * [0, 1 + 2j, 1e-200, 1e200]
    operator = mf.MatrixOperator(matrix, solver=solver)
    np.testing.assert_allclose(operator.apply_inverse(matrix @ x).to_numpy(), x, rtol=1e-9)
    with pytest.raises(mf.MorfuncError, match="NaN"):
        operator.apply_inverse(np.full(N**3, np.nan))


def test_the_front_tells_solids_from_sheets_in_any_numbering():
    order = np.random.default_rng(0).permutation(26**3)
    assert Front.of(held(26)[order][:, order]).solid
    assert not Front.of(held(12)).wide
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(450, 450))
    sheet = Front.of(scipy.sparse.kronsum(line, line, format="csr"))
    assert (sheet.wide, sheet.solid) == (True, False)


@needs_extra
@pytest.mark.parametrize(
    ("name", "n"), [*((name, 22) for name in REGULAR if "order" not in name), ("unit rows", 33)]
)
def test_by_default_a_large_solid_needs_no_superlu(name, n, factorizations):
    matrix = REGULAR[name](n)
    x = np.random.default_rng(0).uniform(1, 2, (matrix.shape[0], 1))
    close(mf.MatrixOperator(matrix).apply_inverse(matrix @ x), x, 1e-8)
    assert factorizations == []


@needs_extra
def test_refinement_near_round_off_does_not_call_for_superlu(factorizations):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(14, 14))
    stiffness = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line)
    for square in np.linspace(0.51, 4.93, 12):
        matrix = stiffness - square * scipy.sparse.eye_array(14**3)
        u = mf.MatrixOperator(matrix, solver=Supernodal()).apply_inverse(np.ones(14**3))
        close(matrix @ u.to_numpy(), np.ones((14**3, 1)), 1e-10)
    assert factorizations == []


@needs_extra
@pytest.mark.parametrize("mass", [30.0, 1e3, 1e6])
def test_multigrid_follows_a_solution_that_decays_to_nothing(mass):
    matrix, b = held(18, 1) + diagonal(np.full(18**3, mass)), np.eye(18**3, 1)
    u = mf.MatrixOperator(matrix, solver=Multigrid()).apply_inverse(b).to_numpy()
    assert (abs(matrix @ u - b) <= 1e-13 * (abs(matrix) @ abs(u)) + 1e-60).all()


@needs_extra
def test_a_large_floating_body_is_refused_without_superlu(factorizations):
    with pytest.raises(mf.SolverError, match="missing boundary conditions"):
        mf.StationaryModel(SINGULAR["floating"](22), np.ones(22**3)).solve()
    assert factorizations == []


@pytest.mark.slow
@needs_extra
def test_multigrid_gives_way_to_one_factorization_after_many_loads(supernodes):
    matrix = held(32)
    solver, x = sparse.factorize(matrix), np.random.default_rng(0).uniform(1, 2, (32**3, 12))
    assert isinstance(solver, Iterative)
    close(solver.solve(matrix @ x[:, :1]), x[:, :1], 1e-9)
    assert solver.definite()
    assert supernodes.factorized == []
    close(solver.solve(matrix @ x), x, 1e-9)
    assert supernodes.factorized == [32**3]


@needs_extra
def test_a_pattern_is_analysed_once_for_all_parameters(supernodes):
    k = mf.Parameter("k", 0.1, 10)
    operator = mf.affine([k, 1], [materials(7)[0], held(7, 0)])
    model = mf.StationaryModel(operator, np.ones(7**3), solver=Supernodal())
    for value in (0.1, 1, 10):
        close(held(7, value) @ model.solve([value]).to_numpy(), np.ones((7**3, 1)))
    assert (len(supernodes.analysed), len(supernodes.factorized)) == (1, 3)


@needs_extra
@given(seeds, st.floats(-0.05, 0.05), st.floats(0, 1))
def test_no_proof_of_definiteness_holds_for_an_indefinite_matrix(seed, shift, flipped):
    rng = np.random.default_rng(seed)
    signs = diagonal(np.where(rng.random(125) < flipped, -1.0, 1.0))
    matrix = signs @ held(5, 10 ** rng.uniform(-3, 3)) @ signs
    least = np.linalg.eigvalsh(matrix.toarray())[0]
    shifted = (matrix - diagonal(np.full(125, least * (1 + shift)))).tocsr()
    if abs(shift) > 1e-6:
        assert supernodal.is_definite(shifted) == (shift < 0)
        assert supernodal.is_definite(shifted.astype(complex)) == (shift < 0)
        assert not (is_dominant(shifted) and shift > 0)
    assert is_dominant(abs(signs) @ held(5))


def residual_of_a_solve(_=None):
    matrix = REGULAR["unsymmetric"](14)
    u = mf.MatrixOperator(matrix, solver=Supernodal()).apply_inverse(np.ones((14**3, 8)))
    return abs(matrix @ u.to_numpy() - 1).max()


@needs_extra
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:This process:DeprecationWarning")
def test_a_forked_worker_can_factorize_after_its_parent():
    assert residual_of_a_solve() < 1e-9
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(residual_of_a_solve).get(timeout=120) < 1e-9


@needs_extra
def test_factors_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(supernodal, "memory", lambda: 1000)
    with pytest.raises(mf.SolverError, match=r"needs .* GB.*iterative"):
        mf.MatrixOperator(held(N), solver=Supernodal()).apply_inverse(np.ones(N**3))


@pytest.fixture
def without_extra(monkeypatch):
    monkeypatch.setattr(extra, "_imported", lambda name: None)


@pytest.mark.usefixtures("without_extra")
@pytest.mark.parametrize(("solver", "package"), [(Supernodal(), "rslab"), (Multigrid(), "pyamg")])
def test_a_solver_names_the_package_that_it_lacks(solver, package):
    with pytest.raises(MissingPackageError, match=rf"{package}.*\[fast\]"):
        mf.StationaryModel(held(3), np.ones(27), solver=solver).solve()


@pytest.mark.usefixtures("without_extra")
def test_without_the_extra_a_large_factorization_says_once_what_to_install(monkeypatch):
    monkeypatch.setattr(sparse, "_SLOW_WIDTH", 0)
    monkeypatch.setattr(sparse._Advice, "given", False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n, count in [(N, 0), (21, 1), (21, 1)]:
            u = mf.StationaryModel(held(n), np.ones(n**3)).solve()
            assert len(caught) == count
    assert "[fast]" in str(caught[0].message)
    close(held(21) @ u.to_numpy(), np.ones((21**3, 1)), 1e-8)
