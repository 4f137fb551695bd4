"""Outputs in time, against closed forms, the matrix exponential and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import Native, seal
from plants import dense, from_file, in_other_units, plate, random_plant
from support import close, laplacian, normal

import morfunc as mf
from morfunc.errors import InputError, MorfuncWarning, SolverError
from morfunc.systems import LinearSystem, SecondOrderSystem
from morfunc.systems.transient import simulation

LAG = LinearSystem([[-1]], [[1]], [[1]])
seeds = st.integers(0, 10**6)
few = settings(max_examples=8)


def by_expm(plant, u, times, x=None, mu=None):
    a, b, c, d, e = map(dense, plant.matrices(mu))
    (n, m), u = b.shape, np.atleast_2d(u)
    whole = np.eye(n + 2 * m, k=m, dtype=np.result_type(a, b, e, float))
    whole[:n] = np.linalg.solve(e, np.hstack([a, b, 0 * b]))
    states, known = [np.zeros(n) if x is None else x], {}
    for k, h in enumerate(np.diff(times)):
        if (key := f"{h:.12e}") not in known:
            known[key] = scipy.linalg.expm(h * whole)[:n]
        states.append(known[key] @ np.r_[states[-1], u[:, k], (u[:, k + 1] - u[:, k]) / h])
    return c @ np.transpose(states) + d @ u


def chain(n, damping=None, masses=None, **options):
    k = scipy.sparse.csr_array(laplacian(n)) / abs(laplacian(n)).max() * 2
    m = scipy.sparse.diags_array(np.ones(n) if masses is None else masses, format="csr")
    one = np.eye(n)
    d = None if damping is None else damping(m, k)
    return SecondOrderSystem(m, d, k, one[:, [n // 3, 0]], one[[n // 2, 0]], **options)


@pytest.fixture
def projecting(monkeypatch):
    """Make small systems take the way of large ones."""
    monkeypatch.setattr(simulation, "_SMALL", 0)
    monkeypatch.setattr(simulation, "_DENSE", 0)


@pytest.fixture(params=["dense", "projected"])
def either_way(request):
    if request.param == "projected":
        request.getfixturevalue("projecting")


@few
@given(seeds, st.booleans(), st.booleans())
def test_unequal_steps_agree_with_the_matrix_exponential(seed, complex_, mass):
    plant, rng = random_plant(seed, complex_=complex_, mass=mass), np.random.default_rng(seed)
    times, u, x = rng.uniform(0.01, 1, 9).cumsum() - 3, normal(rng, 2, 9), normal(rng, 8)
    y = plant.simulate(u, times, initial=x)
    assert np.iscomplexobj(y) == complex_
    close(y, by_expm(plant, u, times, x))


@few
@given(seeds, st.sampled_from([None, 0.1]))
def test_equal_steps_agree_with_scipy_in_any_units(seed, dt):
    plant, rng = random_plant(seed, dt=dt), np.random.default_rng(seed)
    plant = plant.with_(D=normal(rng, 3, 2))
    times, u, parts = 0.1 * np.arange(30), normal(rng, 2, 30), plant.matrices()[:4]
    y = scipy.signal.dlsim((*parts, dt), u.T) if dt else scipy.signal.lsim(parts, u.T, times)
    close(in_other_units(plant, seed).simulate(u, times), y[1].T)
    if dt is None:
        close(plant.with_(E=1e-12 * np.eye(8)).simulate(u, 1e-12 * times), y[1].T)


def pulse(t, start, end):
    return np.exp(-np.maximum(t - end, 0)) - np.exp(-np.maximum(t - start, 0))


@pytest.mark.parametrize(
    ("u", "y"),
    [
        (
            lambda t: np.sin(40 * t),
            lambda t: (np.sin(40 * t) - 40 * (np.cos(40 * t) - np.exp(-t))) / 1601,
        ),
        (lambda t: t > 0, lambda t: 1 - np.exp(-t)),
        (lambda t: 1.0 if 0.777 < t < 0.78 else 0.0, lambda t: pulse(t, 0.777, 0.78)),
        (lambda t: [1 <= t < np.e], lambda t: pulse(t, 1, np.e)),
    ],
)
def test_a_function_is_resolved_between_coarse_times(u, y):
    times = np.arange(4.0)
    close(LAG.simulate(u, times)[0], y(times), 1e-9)


def test_a_function_may_be_singular_at_the_start():
    y = LAG.simulate(lambda t: t**-0.5 if t else 0, [0, 1])
    close(y[0, 1], 2 * scipy.special.dawsn(1), 1e-8)


def test_a_late_start_costs_only_the_round_off_of_the_times():
    times = 1.7e9 + np.arange(5.0)
    t = times - times[0]
    y = LAG.simulate(lambda now: np.sin(now - times[0]), times)
    close(y[0], (np.sin(t) - np.cos(t) + np.exp(-t)) / 2, 1e-5)


def test_noise_as_a_function_gets_a_warning(monkeypatch):
    monkeypatch.setattr("morfunc.systems.transient.signals._MOST", 10)
    with pytest.warns(MorfuncWarning, match="too rough"):
        LAG.simulate(lambda t: np.sin(1e9 * t), [0, 1])


def test_slow_modes_survive_beside_very_fast_ones():
    plant = LinearSystem([[-1e20, 0], [1, -1]], [1e20, 0], [0, 1])
    times = np.r_[0, np.geomspace(1e-3, 10, 9)]
    close(plant.simulate(np.ones(10), times)[0], 1 - np.exp(-times), 1e-13)


def test_a_fast_row_keeps_a_transient_that_the_times_resolve():
    plant = LinearSystem([[-1, 1e-12], [1e-12, -1e-12]], [1, 0], [1, 0])
    close(plant.simulate([1, 1, 1], [0, 1, 2])[0], 1 - np.exp([0, -1, -2]))


@pytest.mark.usefixtures("either_way")
class TestSpecialSystems:
    times = np.linspace(0, 2, 9)

    def test_integrators(self):
        body = SecondOrderSystem([[2]], None, [[0]], [[1]], [[1], [0]], Cv=[[0], [1]])
        y, t = body.simulate(np.ones(9), self.times, initial=[1, 3]), self.times
        close(y, [1 + 3 * t + t**2 / 4, 3 + t / 2])

    def test_one_time_and_no_input(self):
        close(LAG.with_(D=2).simulate(lambda t: 3, [5], initial=[1]), [[7]])
        close(LAG.with_(B=[[0]]).simulate([1, 1], [0, 1]), [[0, 0]])

    @pytest.mark.parametrize("dt", [None, 1])
    def test_growth_is_followed_until_it_overflows(self, dt):
        plant = LinearSystem([[2]], [[1]], [[1]], dt=dt)
        close(plant.simulate([0, 0], [0, 9], initial=[1]), [[1, 2**9 if dt else np.exp(18)]])
        with pytest.raises(SolverError, match=r"overflows by time 1100.*unstable"):
            plant.simulate([1, 1, 1], [0, 1, 1100])

    @pytest.mark.parametrize("dt", [None, 0.25])
    def test_algebraic_states_mixed_into_all_equations(self, dt):
        plant, rng = random_plant(1, 4, dt=dt), np.random.default_rng(1)
        a, b, c, _, _ = plant.matrices()
        f, g, left, right = (normal(rng, *shape) for shape in [(2, 2), (3, 2), (6, 6), (6, 6)])
        mixed = LinearSystem(
            left @ scipy.linalg.block_diag(a, -np.eye(2)) @ right,
            left @ np.vstack([b, f]),
            np.hstack([c, g]) @ right,
            E=left @ np.diag([1, 1, 1, 1, 0, 0]) @ right,
            dt=dt,
        )
        u, x = normal(rng, 2, 9), normal(rng, 6)
        expected = plant.with_(D=g @ f).simulate(u, self.times, initial=(right @ x)[:4])
        close(mixed.simulate(u, self.times, initial=x), expected, 1e-8)

    def test_a_penalty_row_carries_an_input(self):
        a, u = dense(laplacian(6)) / -50, np.sin(self.times)
        free = LinearSystem(a[1:, 1:], a[1:, 0], np.ones(5))
        a[0, 0] = -1e30
        plant = LinearSystem(a, 1e30 * np.eye(6)[0], np.r_[0, np.ones(5)])
        close(plant.simulate(u, self.times), by_expm(free, u, self.times))

    @pytest.mark.parametrize("alpha", [0, 0.1])
    def test_a_penalty_holds_a_structure(self, alpha):
        frame, u = chain(7, lambda m, k: alpha * m), np.array([self.times, self.times**2])
        m, d, k, b, c = frame.matrices()
        free = SecondOrderSystem(*(dense(p)[:-1, :-1] for p in (m, d, k)), b[:-1], c[:, :-1])
        held = frame.with_(K=dense(k) + np.diag([0] * 6 + [1e30]))
        close(held.simulate(u, self.times), by_expm(free.first_order(), u, self.times))

    @pytest.mark.parametrize("rotated", [False, True])
    def test_massless_unknowns_are_condensed(self, rotated):
        # Two springs in series, with the load between them.
        q = np.array([[0.6, 0.8], [-0.8, 0.6]]) if rotated else np.eye(2)
        m, k = (q.T @ np.array(p) @ q for p in ([[0, 0], [0, 1]], [[4, -2], [-2, 2]]))
        frame = SecondOrderSystem(m, None, k, q.T @ [2, 0], [q[0], 0 * q[0]], Cv=[0 * q[1], q[1]])
        t = self.times
        close(frame.simulate(np.ones(9), t), [1 - np.cos(t) / 2, np.sin(t)])

    def test_a_massless_unknown_on_a_damper(self):
        frame = SecondOrderSystem([[0]], [[1]], [[1]], [[1]], None, Cv=[[1]])
        close(frame.simulate(np.ones(9), self.times)[0], np.exp(-self.times))

    def test_derivatives_of_the_input_are_refused(self):
        with pytest.raises(InputError, match="higher index"):
            LinearSystem(np.eye(2), [0, 1], [1, 0], E=[[0, 1], [0, 0]]).simulate([0, 1], [0, 1])
        with pytest.raises(InputError, match=r"derivative of the input|higher index"):
            SecondOrderSystem([[0]], None, [[1]], [[1]], None, Cv=[[1]]).simulate([0, 1], [0, 1])

    def test_samples_agree_with_single_parameters(self):
        k = mf.Parameter("k", 0, 2)
        plant = LinearSystem(
            -np.eye(2), [1, 1], [1, 2], E=mf.affine([1, k], [np.diag([1, 0]), np.diag([0, 1])])
        )
        y, t = plant.simulate(np.ones(9), self.times, k.parameters.grid(3)), self.times
        rise = 1 - np.exp(-t)
        close(y[:, 0], [rise + 2, 3 * rise, rise + 2 - 2 * np.exp(-t / 2)])


def test_discrete_times_may_skip_steps():
    total = LinearSystem([[1]], [[1]], [[1]], dt=0.1)
    close(total.simulate([0, 3, 4], [0.2, 0.5, 0.6]), [[0, 3, 6]])
    close(total.simulate(lambda t: 100 * t**2, [0, 0.4]), [[0, 14]])
    with pytest.raises(InputError, match=r"multiples of dt = 0\.1, and 0\.25"):
        total.simulate([1, 1], [0, 0.25])


@pytest.mark.usefixtures("projecting")
@pytest.mark.parametrize(("wind", "decades"), [(0, 0), (30, 0), (5, 6)])
def test_a_projection_agrees_with_the_matrix_exponential(wind, decades, factorizations):
    plant, rng = plate(12, wind), np.random.default_rng(0)
    times, u = np.r_[0:0.01:6j, 0.05:0.25:5j], normal(rng, 2, 11)
    y = in_other_units(plant, 0, decades).simulate(u, times)
    close(y, by_expm(plant, u, times), 1e-8)
    assert len(factorizations) <= 6


@pytest.mark.parametrize("dt", [None, 0.5])
def test_the_operators_of_a_solver_are_simulated(dt):
    plant, rng = random_plant(3, 30, mass=True, dt=dt), np.random.default_rng(0)
    a, b, c, _, e = plant.matrices()
    sealed = LinearSystem(Native(a), seal(b), seal(c.T), E=Native(e), dt=dt)
    times, u, x = np.arange(6.0), normal(rng, 2, 6), normal(rng, 30)
    close(sealed.simulate(u, times, initial=seal(x)), plant.simulate(u, times, initial=x), 1e-8)


@pytest.mark.usefixtures("projecting")
def test_outputs_that_do_not_settle_get_a_warning(monkeypatch):
    monkeypatch.setattr(simulation, "_LARGEST_PROJECTION", 40)
    with pytest.warns(MorfuncWarning, match="have not settled"):
        chain(120).simulate(np.ones((2, 5)), np.linspace(0, 300, 5))


@pytest.mark.parametrize(
    ("u", "times", "initial", "message"),
    [
        (np.ones((3, 1)), [0, 1, 2], None, r"shape \(1, 3\)"),
        (lambda t: [1, 2], [0, 1], None, "each of the 1 inputs"),
        (lambda t: np.nan, [0, 1], None, "function u"),
        ([1, 1], [1, 1], None, "must rise"),
        ([1], 1, None, "list of real numbers"),
        ([1, 1], [0, 1], [1, 2], "must have 1 entries"),
    ],
)
def test_bad_arguments_are_named(u, times, initial, message):
    with pytest.raises(InputError, match=message):
        LAG.simulate(u, times, initial=initial)


@pytest.mark.slow
@pytest.mark.parametrize("damping", [None, lambda m, k: scipy.sparse.eye_array(1200, k=0) * 0.01])
def test_a_long_chain_moves_as_its_modes_do(damping):
    n, times = 1200, np.linspace(0, 60, 31)
    frame = chain(n, damping)
    shapes = np.sin(np.outer(*[np.arange(1, n + 1)] * 2) * np.pi / (n + 1)) * (2 / (n + 1)) ** 0.5
    squares = 2 - 2 * np.cos(np.arange(1, n + 1)[:, None] * np.pi / (n + 1))
    s = 0.005 if damping else 0
    w = np.sqrt(squares - s**2 + 0j)
    modal = (1 - np.exp(-s * times) * (np.cos(w * times) + s / w * np.sin(w * times))) / squares
    expected = shapes[[n // 2, 0]] * (shapes[0] + shapes[n // 3]) @ modal.real
    close(frame.simulate(np.ones((2, 31)), times), expected, 1e-8)


@pytest.mark.slow
def test_the_rail_follows_its_transfer_function(data_folder):
    rail, s = from_file(data_folder, "rail"), 0.02j
    a, b, c, _, e = rail.matrices()
    x = scipy.sparse.linalg.spsolve((s * e - a).tocsc(), dense(b) @ np.arange(7.0))
    times = np.linspace(0, 4500, 46)
    y = rail.simulate(lambda t: np.arange(7) * np.cos(s.imag * t), times, initial=x.real)
    close(y, np.outer(c @ x, np.exp(s * times)).real, 1e-8)


@pytest.mark.slow
def test_the_units_of_the_rail_do_not_matter(data_folder):
    rail, times = from_file(data_folder, "rail"), np.linspace(0, 4500, 46)
    y = in_other_units(rail, 0).simulate(np.ones((7, 46)), times)
    close(y, rail.simulate(np.ones((7, 46)), times), 1e-8)


@pytest.mark.usefixtures("projecting")
def test_outputs_that_are_round_off_settle_at_once(monkeypatch):
    monkeypatch.setattr(simulation, "_LARGEST_PROJECTION", 60)
    plant, u = plate(16), np.ones((2, 3))
    assert abs((plant - plant).simulate(u, [0, 1, 2])).max() < 1e-12
    assert abs(plant.simulate(u, [0, 1e-6, 2e-6])[0]).max() < 1e-14
