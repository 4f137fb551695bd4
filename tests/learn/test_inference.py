"""Operator inference against equations that SciPy integrates."""

import functools

import numpy as np
import outside
import pytest
import scipy.integrate
import scipy.io
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import morfunc as mf
from morfunc.errors import InputError, MorfuncWarning, SolverError
from morfunc.learn import operator_inference

TIMES = np.linspace(0, 4, 31)
K = mf.Parameter("k", 1, 2)
SPACE = mf.ParameterSpace([K])


def integrated(slope, start, times):
    options = {"method": "DOP853", "t_eval": times, "rtol": 1e-11, "atol": 1e-13}
    return scipy.integrate.solve_ivp(slope, times[[0, -1]], start, **options).y


def states(rom, mu=None):
    return rom.reconstruct(rom.solve(mu)).to_numpy()


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def system(seed):
    """A random damped system, whose quadratic term keeps the energy."""
    rng = np.random.default_rng(seed)
    a, h, c = rng.normal(size=(3, 3)), rng.normal(size=(3, 3, 3)) / 3, rng.normal(size=3)
    return lambda t, u: c + (a - a.T) @ u - 0.2 * u + (h - h.transpose(1, 0, 2)) @ u @ u


def wave(k, times=TIMES):
    """A bump that travels and decays: of no low rank."""
    x = np.linspace(0, 1, 40)[:, None]
    return np.exp(np.cos(2 * np.pi * x - k * times)) * np.exp(-0.1 * times)


def driven(k, force, times=TIMES):
    return integrated(
        lambda t, u: [u[1], force(t) - k * u[0] - u[1] - u[0] ** 2 / 9], [k, 0], times
    )


@functools.cache
def parametric():
    samples = SPACE.grid(4)
    runs = [driven(k, lambda t: np.sin(2 * t), 5 + TIMES) for k in samples.to_numpy()[:, 0]]
    data = mf.Snapshots(samples, np.hstack(runs))
    return operator_inference(data, 5 + TIMES, size=2, inputs=np.sin(2 * mf.time), horizon=1)


@pytest.mark.slow
@settings(max_examples=2, derandomize=True, deadline=None, phases=[Phase.generate])
@given(st.integers(0, 10**6))
def test_a_random_quadratic_system_is_recovered(seed):
    slope, rng, times = system(seed), np.random.default_rng(seed), np.linspace(0, 2, 101)
    frame, start = np.linalg.qr(rng.normal(size=(9, 3)))[0], 2 * rng.normal(size=3)
    rom = operator_inference(frame @ integrated(slope, start, times), times, size=3, horizon=1)
    other = rom.with_(initial=frame @ (0.8 * start), end_time=3)
    assert error(states(other), frame @ integrated(slope, 0.8 * start, other.times)) < 1e-3


@pytest.mark.slow
def test_parameters_inputs_and_a_late_start_are_recovered():
    rom = parametric()
    np.testing.assert_allclose(rom.times, 5 + TIMES)
    assert error(states(rom, 1.4), driven(1.4, lambda t: np.sin(2 * t), rom.times)) < 1e-5
    assert rom.validation_errors.shape == (4,)
    assert not rom.certified
    times = np.array([5, 5.01, 9, 12])
    other = rom.with_(times=times, inputs=np.cos(mf.time))
    assert error(states(other, 1.4), driven(1.4, np.cos, times)) < 1e-4
    sampled = rom.with_(inputs=np.cos(rom.times))
    assert error(states(sampled, 1.4), driven(1.4, np.cos, rom.times)) < 1e-4
    with pytest.raises(InputError, match="sampled for a shorter time"):
        sampled.with_(end_time=20).solve(1.4)


@pytest.mark.slow
def test_it_is_saved_and_swept(tmp_path):
    mf.save(rom := parametric(), tmp_path / "rom")
    loaded = mf.load(tmp_path / "rom")
    assert loaded == rom
    swept = mf.sweep(loaded, [1.2, 1.7], solutions=True).solutions.to_numpy()
    np.testing.assert_allclose(swept, np.hstack([rom.solve(1.2), rom.solve(1.7)]), atol=1e-12)


@pytest.mark.slow
def test_a_solution_far_from_the_data_gets_a_warning():
    with pytest.warns(MorfuncWarning, match="not to be trusted"):
        parametric().with_(initial=[0, 30]).solve(1.5)


@pytest.mark.slow
def test_it_keeps_the_laws_of_models():
    times = TIMES[:8] / 4
    data = mf.Snapshots(SPACE.grid(4), np.hstack([wave(k, times) for k in np.linspace(1, 2, 4)]))
    mf.testing.check_model(operator_inference(data, times, size=3, degree=1, horizon=1))


@pytest.mark.slow
def test_units_and_order_change_nothing_and_validation_is_honest():
    ks, order = np.linspace(1, 2, 6), [3, 0, 5, 1, 4, 2]
    data = mf.Snapshots(SPACE.samples(ks), np.hstack([wave(k) for k in ks]))
    rom = operator_inference(data, TIMES, size=7, horizon=1)
    space = mf.ParameterSpace([mf.Parameter("k", 300, 300.01)])
    vectors = np.hstack([273.15 + 1e-3 * wave(k)[:, ::-1] for k in ks[order]])
    data = mf.Snapshots(space.samples(299.99 + ks[order] / 100), vectors)
    other = operator_inference(data, 1e-9 * TIMES[::-1], size=7, horizon=1)
    assert error((states(other, 300.005) - 273.15) * 1e3, states(rom, 1.5)) < 1e-5
    fresh = np.mean([error(states(rom, k), wave(k)) for k in (1.1, 1.5, 1.9)])
    assert fresh / 3 < rom.validation_errors.mean() < 3 * fresh < 0.05


def test_complex_data_at_repeated_and_unequal_times():
    times = np.append(TIMES**1.5 / 2, 0)
    exact = np.exp(np.array([[2j - 0.1], [-1j]]) * times)
    rom = operator_inference(exact, times, size=2, degree=1, horizon=1)
    assert error(states(rom), exact[:, :-1]) < 1e-6


@pytest.mark.slow
def test_a_stiff_system_on_graded_times():
    times = np.append(0, np.geomspace(1e-6, 3, 60))
    exact = np.exp(np.array([[-1e5], [-1.0]]) * times)
    rom = operator_inference(exact, times, size=2, degree=1, horizon=1)
    assert error(states(rom), exact) < 1e-3


@pytest.mark.slow
def test_noise_is_averaged():
    times, noise = np.linspace(0, 12, 120), np.random.default_rng(0).normal(size=(40, 120))
    rom = operator_inference(
        (wave(1, times) + 0.05 * noise).astype("f"), times, size=8, degree=1, horizon=1
    )
    assert error(states(rom), wave(1, times)) < 0.04


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 20])
def test_burgers_is_reproduced_predicted_and_bounded_at_every_size(data_folder, size):
    file = scipy.io.loadmat(data_folder / "snapshots" / "burgers.mat")
    u, times = file["usol"].real, file["t"].ravel()
    rom = operator_inference(u[:, :91], times[:91], size=size)
    found = states(rom.with_(end_time=40))
    assert error(found[:, :91], u[:, :91]) < {4: 0.08, 20: 2e-5}[size]
    assert error(found[:, 91:101], u[:, 91:]) < {4: 0.2, 20: 2e-3}[size]
    assert abs(found).max() < 5


def test_vectors_stay_in_their_solver():
    vectors = mf.VectorArray(outside.Space(40), outside.Sealed(wave(1)))
    rom = operator_inference(vectors, TIMES, size=7, degree=1, horizon=1).with_(initial=vectors[0])
    assert error(rom.reconstruct(rom.solve()).data.entries, wave(1)) < 0.02


@pytest.mark.slow
def test_trajectories_with_different_inputs_leave_the_choice_to_the_user():
    forces, samples = [np.sin, np.cos, np.tanh], mf.ParameterSpace().samples(np.zeros((3, 0)))
    data = mf.Snapshots(samples, np.hstack([driven(1, force) for force in forces]))
    rom = operator_inference(data, TIMES, size=2, inputs=[[f(TIMES)] for f in forces], horizon=1)
    with pytest.raises(InputError, match="different inputs"):
        rom.solve()
    assert error(states(rom.with_(inputs=np.sinc)), driven(1, np.sinc)) < 1e-3


@pytest.mark.slow
def test_a_truncated_model_is_fitted_anew():
    rom = operator_inference(wave(1), TIMES, size=7, degree=1, horizon=1)
    cut = rom.truncate(5)
    assert (
        error(states(cut), states(operator_inference(wave(1), TIMES, size=5, degree=1, horizon=1)))
        < 1e-8
    )
    assert cut.validation_errors > rom.validation_errors
    for size in (0, 1):
        assert states(rom.truncate(size)).shape == (40, len(TIMES))


@pytest.mark.slow
def test_growth_is_an_error_unless_the_horizon_is_short():
    with pytest.raises(SolverError, match=r"no regularization.*horizon=1"):
        operator_inference(np.exp(TIMES[::2])[None], TIMES[::2], size=1, degree=1)
    rom = operator_inference(np.exp(TIMES[::2])[None], TIMES[::2], size=1, degree=1, horizon=1)
    assert error(states(rom), np.exp(TIMES[::2])[None]) < 1e-3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": wave(1) * np.nan}, "NaN"),
        ({"times": TIMES[1:]}, "a state for each of the 30 times"),
        ({"data": wave(1)[:, :4], "times": TIMES[:4]}, "too few samples"),
        ({"data": np.ones((3, 31))}, "all the same"),
        ({"degree": 3}, "1 or 2"),
        ({"inputs": np.ones(31)}, "constant"),
        ({"inputs": np.ones(5)}, "a value at each"),
        ({"inputs": K * mf.time}, "no parameter of the data"),
        ({"coefficients": {"cubic": []}}, "no term 'cubic'"),
        ({"data": mf.Snapshots(SPACE.samples([1.5]), wave(1))}, "too few trajectories"),
        ({"data": mf.Snapshots(SPACE.samples([1.5]), wave(1), compress=0.1)}, "compress"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        operator_inference(**{"data": wave(1), "times": TIMES, "size": 3} | changes)


@pytest.mark.slow
def test_a_linear_system_gets_no_quadratic_term_by_default():
    rng, times = np.random.default_rng(3), np.linspace(0, 5, 50)
    a, (first, other) = rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    a -= (np.linalg.eigvals(a).real.max() + 0.1) * np.eye(3)
    rom = operator_inference(integrated(lambda t, u: a @ u, first, times), times, size=3)
    expected = integrated(lambda t, u: a @ u, other, times)
    assert error(states(rom.with_(initial=other)), expected) < 1e-4


@pytest.mark.slow
def test_long_intervals_do_not_favour_a_fit_that_cancels_the_error_of_the_steps():
    x, times = np.linspace(0, 6, 20)[:, None], np.linspace(0, 5, 51)
    data = np.exp(-0.05 * times) * np.sin(x - 2 * times) + 0.3 * np.cos(3 * x - 5 * times)
    assert error(states(operator_inference(data, times, size=4, degree=1)), data) < 2e-5


def test_one_sensor_that_swings_is_not_told_to_take_a_larger_size():
    with pytest.warns(MorfuncWarning, match="velocities"):
        operator_inference(np.cos(4 * TIMES[:16]), TIMES[:16], size=2, degree=1, horizon=1)
