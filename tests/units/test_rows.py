"""Unit rows and penalty rows are found for all parameters and times, and lifted."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from outside import Applied, Native, Space, seal, unseal
from rods import ENDS, rods
from support import STEPPERS, close, laplacian

import morfunc as mf
from morfunc.discretize import Diffusion, Mesh, finite_elements, spatial

N = 25
K, S = mf.Parameter("k", 0.5, 5), mf.Parameter("s", -1, 1)
BOUNDARY = np.isin(np.arange(N), [0, N - 1]) * 1.0
RAW = N * laplacian(N).toarray()
RAW[[0, -1], [0, -1]] /= 2
MASS = (np.eye(N) - RAW / (6 * N)) / N
INSIDE = np.diag(1 - BOUNDARY)


def full(rom, mu):
    return rom.reconstruct(rom.solve(mu)).to_numpy()


def trajectory_error(fom, rom, mu):
    return np.linalg.norm((fom.solve(mu) - full(rom, mu)).norm(fom.product))


@settings(max_examples=10)
@given(rods(in_time=False))
def test_rows_are_lifted_as_dirichlet_values_are(p):
    found = []
    for style in (p.style, "dirichlet"):
        p.style = style
        fom = mf.certify(p.model())
        found.append(mf.greedy(fom, fom.parameters.grid(4), size=4))
    for rom in (*found, found[0].truncate(2)):
        close(full(rom, p.mu)[ENDS], p.solution(p.mu)[ENDS], 1e-13)
    if "columns" not in p.style:
        assert found[0].size == found[1].size


@pytest.mark.parametrize(
    "theta", [np.cos(np.pi * (S + 1) / 2), S * S, 1 - S * S, S > 0.9, abs(S - 0.6) < 1e-6], ids=repr
)
@pytest.mark.parametrize("stiffness", [1, 1e-9, 1e20])
def test_a_coupling_that_is_zero_almost_anywhere_is_kept(theta, stiffness):
    link = np.zeros((N, N))
    link[0, 1] = link[1, 0] = -0.4
    base = INSIDE @ (laplacian(N) + np.eye(N) / 9) @ INSIDE + np.diag(BOUNDARY)
    operator = stiffness * mf.affine([1, theta], [base, link / 2])
    fom = mf.certify(mf.StationaryModel(operator, stiffness * np.eye(N)[2], outputs=np.eye(N)[0]))
    rom = mf.pod(fom, [-1, 0, 0.3, 0.6, 0.95])
    for s in (0.6, 0.97):
        exact = np.linalg.solve(base + theta(s) * link / 2, np.eye(N)[2])[0]
        assert abs(rom.output(s) - exact) <= rom.estimate_output(s) < 1e-9


@pytest.mark.parametrize("scale", [1e-18, 1e18])
def test_a_lumped_unknown_in_other_units_is_no_penalty_row(scale):
    matrix, units = laplacian(N).toarray(), np.r_[scale, np.ones(N - 1)]
    operator = units[:, None] * matrix * units + K * np.diag(np.arange(N) > 9)
    fom = mf.certify(mf.StationaryModel(operator, np.eye(N)[3], outputs=scale * np.eye(N)[0]))
    exact = np.linalg.solve(matrix + 2 * np.diag(np.arange(N) > 9), np.eye(N)[3])[0]
    rom = mf.greedy(fom, fom.parameters.grid(30))
    assert abs(rom.output(2) - exact) <= rom.estimate_output(2) < 1e-5


def penalized(coefficient=1, **options):
    operator = K * RAW + 1e30 * coefficient * np.diag(BOUNDARY)
    values = 1e30 * coefficient * (BOUNDARY * np.linspace(300, 350, N))
    return mf.StationaryModel(operator, values + S * np.ones(N), **options)


def test_a_penalty_that_fails_between_the_check_points_is_refused_there():
    fom = mf.certify(penalized(mf.expression(lambda mu: 1e-30 if mu["s"] == 0.123 else 1, S)))
    rom = mf.greedy(fom, fom.parameters.grid(3))
    close(full(rom, [1, 0.5]), fom.solve([1, 0.5]), 1e-12)
    for action in (rom.solve, rom.estimate, lambda mu: mf.sweep(rom, [[1, 0], mu])):
        with pytest.raises(mf.SolverError, match=r"0\.123.*penalty does not outweigh"):
            action([1, 0.123])
    with pytest.raises(mf.SolverError, match="penalty does not outweigh"):
        rom.solve([1e20, 0])


def test_a_source_in_penalty_rows_takes_no_lifting():
    assert mf.project(penalized(), np.zeros((N, 0))).size == 1


def test_an_output_that_magnifies_a_penalty_row_gets_a_true_bound():
    fom = mf.StationaryModel(
        K * RAW + 1e30 * np.diag(BOUNDARY), np.ones(N), outputs=1e30 * BOUNDARY
    )
    rom = mf.greedy(mf.certify(fom), fom.parameters.grid(3))
    close(fom.output(1), [N])  # The reactions balance the load.
    assert abs(rom.output(1) - N) <= rom.estimate_output(1)


def robin_plate(penalty):
    """A plate whose left side is held at 300 to 310 K by a penalty that couples its nodes."""
    mesh = Mesh.box((8, 6), regions={"hot": lambda x, y: x > 0.5})
    wall = spatial(lambda x, y: 300 + 10 * y)
    problem = Diffusion(mesh, diffusion=1 + K * spatial({"hot": 1}), source=50 * S)
    soft = problem.with_(robin={"left": penalty}, neumann={"left": penalty * wall})
    return finite_elements(soft), finite_elements(problem.with_(dirichlet={"left": wall}))


def inexact_rod(penalty):
    operator = RAW + K * np.diag(np.arange(N) < 9)
    held = mf.StationaryModel(operator, S * np.ones(N), dirichlet=mf.Dirichlet([0, -1], 300))
    soft = operator + penalty * N * np.diag(BOUNDARY)
    return mf.StationaryModel(soft, 300 * penalty * N * BOUNDARY + S * np.ones(N)), held


@pytest.mark.filterwarnings("ignore:boundary data is imposed by a penalty")
@pytest.mark.parametrize(
    ("make", "penalty"),
    [(inexact_rod, 1e9), (inexact_rod, 1e14), (robin_plate, 1e12), (robin_plate, 1e30)],
)
def test_a_penalty_that_is_no_boundary_row_does_not_drown_the_inside(make, penalty):
    (model, held), mu = make(penalty), [1.7, 0.4]
    fom, training = mf.certify(model.with_(product=None)), model.parameters.grid(9)
    bounded = [mf.greedy(fom, training), mf.greedy(mf.certify(model), training, accuracy=1e-6)]
    for rom in (mf.pod(model, training), mf.greedy(model, training), *bounded):
        close(full(rom, mu), held.solve(mu), 1e-6)
    for rom in (bounded[0].truncate(2), bounded[0]):
        assert trajectory_error(fom, rom, mu) <= rom.estimate(mu)


@pytest.mark.filterwarnings("ignore:boundary data is imposed by a penalty")
@pytest.mark.parametrize("mass", [MASS, np.eye(N) / N], ids=["consistent", "lumped"])
def test_an_inexact_penalty_in_time_keeps_its_bound(mass):
    steady, mu = inexact_rod(1e10)[0], [1.7, 0.4]
    model = mf.InstationaryModel(
        steady.operator,
        steady.rhs,
        initial=np.full(N, 300.0),
        end_time=1,
        stepper=mf.ImplicitEuler(5),
        mass=mass,
    )
    fom = mf.certify(model)
    for rom in (mf.pod(model, model.parameters.grid(5)), mf.greedy(fom, fom.parameters.grid(5))):
        close(full(rom, mu), model.solve(mu), 1e-6)
    assert trajectory_error(fom, rom, mu) <= rom.estimate(mu)


def test_a_penalty_that_comes_and_goes_gets_a_warning():
    fom = penalized(S > 0).with_(operator=penalized(S > 0).operator + np.eye(N))
    with pytest.warns(mf.MorfuncWarning, match="some parameters or times only"):
        mf.pod(fom, fom.parameters.grid(3))


@pytest.mark.parametrize("kind", STEPPERS[:3])
@pytest.mark.parametrize(
    ("rate", "capacity"),
    [(1, 0), (1, 1), (0, 1), (K, 0.01), (2 + mf.time, 0), (1e30, None)],
    ids=str,
)
def test_rows_in_time_follow_their_own_equations_from_any_initial_value(kind, rate, capacity):
    if kind is mf.ExplicitEuler and not capacity:
        pytest.skip("an explicit step needs a mass that is neither zero nor negligible")
    rows = np.eye(N) if capacity is None else INSIDE
    data = mf.affine([np.cos(900 * mf.time), S], np.eye(N)[[0, -1]])
    model = mf.InstationaryModel(
        K * (rows @ RAW) + rate * mf.MatrixOperator(np.diag(BOUNDARY)),
        (1e30 if capacity is None else 1) * data + rows @ np.ones(N),
        initial=np.linspace(2, 3, N),
        end_time=1e-3 if kind is mf.ExplicitEuler else 0.1,
        stepper=kind(40),
        mass=rows @ MASS + (capacity or 0) * np.diag(BOUNDARY),
    )
    fom = mf.certify(model) if kind is mf.ImplicitEuler else model
    rom, mu = mf.pod(fom, fom.parameters.grid(3), size=5), [1.3, 0.4]
    exact = model.solve(mu).to_numpy()
    close(full(rom, mu)[[0, -1]], exact[[0, -1]], 1e-11)
    close(full(mf.project(fom, np.eye(N)), mu), exact, 1e-10)
    close(mf.sweep(rom, [[2, 0], mu], solutions=True).solutions[41:], rom.model.solve(mu))
    assert not rom.certified or trajectory_error(fom, rom, mu) <= rom.estimate(mu)


def test_an_inlet_row_serves_a_flow_from_rest():
    upwind = INSIDE @ (np.eye(N) - np.eye(N, k=-1))
    operator = INSIDE @ RAW + np.diag(BOUNDARY) + mf.Parameter("v", 0, 1e5) * upwind
    fom = mf.certify(mf.StationaryModel(operator, np.eye(N)[0] + 1 - BOUNDARY))
    rom = mf.greedy(fom, np.r_[0, np.geomspace(1, 1e5, 40)])
    for v in (0, 7, 3e4):
        assert trajectory_error(fom, rom, v) <= rom.estimate(v) < 1e-4


def test_rows_and_given_values_combine_with_duals_and_a_second_reduction():
    fom = mf.certify(penalized(dirichlet=mf.Dirichlet([7], 320 + S), outputs=np.eye(N)[[3, 12]]))
    rom, mu = mf.greedy(fom, fom.parameters.grid(3), dual=True), [1.2, 0.3]
    again = mf.greedy(rom, fom.parameters.grid(3))
    close(rom.reconstruct(full(again, mu)).dofs([0, 7, -1]), [[300], [320.3], [350]], 1e-13)
    assert (abs(fom.output(mu) - rom.output(mu)) <= rom.estimate_output(mu)).all()
    close(again.output(mu), fom.output(mu))


def test_a_size_below_the_liftings_of_rows_is_raised_to_them():
    fom = mf.StationaryModel(
        K * (INSIDE @ RAW) + np.diag(BOUNDARY), np.eye(N)[0] + S * np.eye(N)[-1]
    )
    for reduce in (mf.pod, mf.greedy, lambda *given, size: mf.pod(*given).truncate(size)):
        with pytest.warns(mf.MorfuncWarning, match="size is 2 and not 1"):
            assert reduce(fom, fom.parameters.grid(2), size=1).size == 2


def test_many_unknowns_that_nothing_reads_are_reduced_and_not_lifted():
    modes = scipy.sparse.block_diag([laplacian(5), np.diag(np.arange(1.0, 60))])
    fom = mf.StationaryModel(modes + K * scipy.sparse.eye_array(64), np.ones(64))
    assert mf.pod(fom, fom.parameters.grid(9), size=3).size == 3


def test_a_nonlinear_term_in_a_penalty_row_is_checked_on_the_solutions():
    def model(weights):
        cube = mf.NonlinearOperator(
            lambda u, mu, w: w * u**3, N, stencil=np.arange(N), data=weights
        )
        return penalized().with_(operator=penalized().operator + cube)

    fom = model(np.full(N, 1e-5))
    data = mf.snapshots(fom, fom.parameters.grid(5))
    close(full(mf.pod(mf.deim(fom, data), data), [1.2, 0.3]), fom.solve([1.2, 0.3]), 1e-8)
    with pytest.raises(mf.InputError, match="looks like a penalty row"):
        mf.pod(mf.deim(model(1e25 * BOUNDARY), data.samples), data.samples)


@pytest.fixture
def solver_space(monkeypatch):
    monkeypatch.setattr(Space, "from_numpy", lambda self, array: seal(array).data, raising=False)


@pytest.mark.parametrize("kind", [Applied, Native])
@pytest.mark.parametrize("in_time", [False, True])
def test_dirichlet_values_work_inside_a_solver(solver_space, kind, in_time):
    left = RAW * np.outer(*[np.arange(N) < 12] * 2)
    left[11, 11] /= 2
    ends = mf.Dirichlet([-1, 0], mf.affine([1, S], [[293, 293], [0, 9]]))
    models = []
    for operator, vector in ((kind, seal), (np.array, mf.vectors)):
        parts = {
            "operator": K * mf.affine([1], [operator(left)]) + operator(RAW),
            "dirichlet": ends,
        }
        parts["rhs"] = vector(np.ones(N) / N)
        if in_time:
            parts |= {"initial": vector(np.full(N, 293.0)), "mass": operator(MASS)}
            parts |= {"end_time": 0.1, "stepper": mf.ImplicitEuler(3)}
        models.append((mf.InstationaryModel if in_time else mf.StationaryModel)(**parts))
    fom, mu = mf.certify(models[0]), [1.3, 0.4]
    exact = models[1].solve(mu).to_numpy()
    close(unseal(fom.solve(mu)), exact)
    rom = mf.greedy(fom, fom.parameters.grid(3), size=5)
    found = rom.reconstruct(rom.solve(mu))
    close(unseal(found)[[0, -1]], exact[[0, -1]], 1e-13)
    assert np.linalg.norm((found - seal(exact)).norm(fom.product)) <= rom.estimate(mu)
    close(unseal(found), exact, 1e-3)


def test_dirichlet_values_say_what_a_space_lacks():
    with pytest.raises(mf.errors.AbilityError, match="dirichlet= needs `from_numpy`"):
        mf.StationaryModel(Native(RAW), None, dirichlet=mf.Dirichlet([0]))
