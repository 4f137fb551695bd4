"""Dynamic mode decomposition, against closed forms and simulated linear systems."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import Space, seal, unseal

import morfunc as mf
from morfunc.errors import MorfuncWarning
from morfunc.learn import dmd
from morfunc.learn.dynamics import series

pytestmark = pytest.mark.filterwarnings("error")

X, T = np.linspace(0, 6, 30)[:, None], np.arange(80) / 10
RATES = [2j, -2j, -0.1 + 5j, -0.1 - 5j]
seeds = st.integers(0, 10**6)


def waves(t):
    return np.sin(X - 2 * t) + 0.5 * np.exp(-0.1 * t) * np.cos(2 * X + 5 * t)


def noisy(values, level, seed=0):
    return values + level * np.random.default_rng(seed).standard_normal(values.shape)


def distance(found, expected):
    assert len(found) == len(expected)
    return abs(np.subtract.outer(found, expected)).min(axis=0).max()


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def random_system(seed, n=4, kind=float):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if kind is complex else 0)
    a *= 0.97 / abs(np.linalg.eigvals(a)).max()
    return a, rng.standard_normal((n, 2)), rng.standard_normal(n), rng.standard_normal((2, 80))


def run(a, b, x, inputs):
    states = [x]
    for u in inputs.T[:-1]:
        states.append(a @ states[-1] + b @ u)
    return np.array(states).T


@settings(max_examples=6)
@given(seeds, st.sampled_from([float, complex]), st.booleans())
def test_a_random_linear_system_is_recovered(seed, kind, forced):
    a, b, x, u = random_system(seed, kind=kind)
    data = run(a, b * forced, x, u)
    flow = dmd(data, T, inputs=u if forced else None)
    assert distance(np.exp(flow.rates / 10), np.linalg.eigvals(a)) < 1e-6
    assert error(flow.predict(T), data) < 1e-8
    modes = np.asarray(flow.modes)
    np.testing.assert_allclose(a @ modes, modes * np.exp(flow.rates / 10), atol=1e-5)
    if forced:
        assert error(flow.predict(T, inputs=u[::-1]), run(a, b, x, u[::-1])) < 1e-8


@pytest.mark.slow
@settings(max_examples=3)
@given(st.integers(-100, 100), st.integers(-12, 12), seeds)
def test_units_and_order_change_nothing(power, time_power, seed):
    data, order = noisy(waves(T), 1e-3), np.random.default_rng(seed).permutation(80)
    order, unit, second = np.append(order, order[:3]), 10.0**power, 10.0**time_power
    flow, other = dmd(data, T), dmd(unit * data[:, order], second * T[order])
    np.testing.assert_allclose(other.rates * second, flow.rates, atol=1e-8)
    np.testing.assert_allclose(other.validation_errors, flow.validation_errors, rtol=1e-5)
    assert error(other.predict(9.87 * second) / unit, np.asarray(flow.predict(9.87))) < 1e-8


@pytest.mark.parametrize("start", [0, -3, 1e9])
def test_predictions_are_real_and_right_between_and_after_snapshots(start):
    flow, t = dmd(waves(T), start + T), np.array([0.05, 3.333, 12.01])
    assert np.isrealobj(np.asarray(flow.predict(start + t)))
    assert error(flow.predict(start + t), waves(t)) < 1e-6
    np.testing.assert_array_equal(flow.rates[::2], flow.rates[1::2].conj())
    total = np.asarray(flow.modes) @ (flow.amplitudes[:, None] * np.exp(np.outer(flow.rates, t)))
    assert error(total, waves(t)) < 1e-6


def test_a_standing_wave_needs_delays():
    with pytest.warns(MorfuncWarning, match="pass delays=16"):
        dmd(np.sin(X) * np.cos(3 * T), T)
    flow = dmd(np.sin(X) * np.cos(3 * T), T, delays=1)
    assert distance(flow.rates, [3j, -3j]) < 1e-9
    assert error(flow.predict(9.05), np.sin(X) * np.cos(3 * 9.05)) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("level", [1e-6, 1e-2, 0.2])
@pytest.mark.parametrize("offset", [0, 293.15])
def test_noise_modes_are_left_out_and_the_validation_is_honest(level, offset):
    for seed in range(3):
        flow = dmd(noisy(offset + waves(T), level, seed), T)
        assert distance(flow.rates, RATES + [0] * bool(offset)) < level
        assert abs(np.asarray(flow.predict(10 * T)) - offset).max() < 3
        fresh = error(flow.predict(8 + T[:16]), noisy(offset + waves(8 + T[:16]), level, 9))
        assert 1 / 3 < flow.validation_errors.mean() / fresh < 3


@pytest.mark.slow
def test_the_unbiased_variant_does_not_take_noise_for_damping():
    t = np.arange(400) / 10
    data = noisy(np.array([np.cos(t), np.sin(t)]), 0.1)
    with pytest.warns(MorfuncWarning):
        plain = dmd(data, t, size=2, unbiased=False)
    assert plain.rates.real.min() < -0.05
    assert distance(dmd(data, t, unbiased=True).rates, [1j, -1j]) < 2e-3


@pytest.mark.slow
def test_total_least_squares_serves_for_inputs():
    a, b = np.array([[0.9, 0.3], [-0.3, 0.9]]), np.array([[1.0], [0]])
    u = np.random.default_rng(1).standard_normal((1, 2000))
    flow = dmd(noisy(run(a, b, np.ones(2), u), 0.4), np.arange(2000), inputs=u, unbiased=True)
    assert distance(np.exp(flow.rates), np.linalg.eigvals(a)) < 5e-3


def test_unequal_times():
    t = np.random.default_rng(0).uniform(0, 8, 80)
    assert distance(dmd(waves(t), t, unbiased=True).rates, RATES) < 1e-8


@pytest.mark.parametrize("forced", [False, True])
def test_an_offset_is_one_more_mode(forced):
    a, b, x, u = random_system(3)
    data = 293.15 + run(a, b * forced, x, u)
    flow = dmd(data, T, inputs=1e5 * u if forced else None)
    assert distance(np.exp(flow.rates / 10), [1, *np.linalg.eigvals(a)]) < 1e-7
    assert error(flow.predict(T), data) < 1e-11


def test_a_size_that_forgets_the_offset_is_reported():
    with pytest.warns(MorfuncWarning, match="pass size=5"):
        dmd(293.15 + waves(T), T, size=4)


def test_inputs_tell_equal_eigenvalues_apart():
    _, b, x, u = random_system(1, 3)
    flow = dmd(run(np.diag([0.5, 0.5, 1]), b, x, u), T, inputs=u)
    assert distance(np.exp(flow.rates / 10), [0.5, 0.5, 1]) < 1e-10


def test_zero_and_negative_eigenvalues_a_drift_and_a_constant():
    data = run(np.diag([0, -0.9, 0.95]), np.zeros((3, 1)), np.ones(3), np.zeros((1, 80)))
    flow = dmd(data, T)
    assert distance(np.exp(flow.rates / 10), [0, -0.9, 0.95]) < 1e-10
    assert error(flow.predict(T), data) < 1e-10
    assert error(dmd(300 + X * T, T).predict(16), 300 + X * 16) < 1e-6
    assert error(dmd(X + 0 * T, T).predict(100), X) < 1e-10


@pytest.mark.parametrize("written", ["{:.3f}", "{:.4g}", "single"])
def test_rounding_of_data_and_times_gives_no_modes(written):
    t = np.arange(80) / 7
    rounded = t.astype("f") if written == "single" else [float(written.format(s)) for s in t]
    flow = dmd((293.15 + waves(t)).astype("f"), rounded)
    assert distance(flow.rates, [0, *RATES]) < 2e-4


def test_one_sensor_with_inputs_and_delays_and_a_run_that_goes_on():
    a, b, x, u = random_system(5, 3)
    data = run(a, b, x, u)[:1]
    flow = dmd(data[:, :60], T[:60], inputs=u[:, :59], delays=4)
    assert distance(np.exp(flow.rates / 10), np.linalg.eigvals(a)) < 1e-8
    assert error(flow.predict(T[59:], inputs=u[:, 59:]), data[:, 59:]) < 1e-8
    with pytest.raises(mf.InputError, match="inputs are known only"):
        flow.predict(T)


def test_the_system_has_the_transfer_function():
    a, b, x, u = random_system(0)
    flow = dmd(5 + run(a, b, x, u), T, inputs=u)
    found = np.asarray(flow.basis) @ flow.system(0.1).transfer([2j])[0]
    assert error(found, np.linalg.solve(2j * np.eye(4) - a, b)) < 1e-8
    plant = dmd(waves(T), T).system()
    assert np.isrealobj(plant.matrices()[0])
    assert distance(mf.systems.poles(plant), RATES) < 1e-8


def test_feedback_is_reported():
    a, _, x, u = random_system(0)
    data = run(a, np.zeros((4, 2)), x, u)
    with pytest.warns(MorfuncWarning) as caught:
        dmd(data, T, inputs=data[:1])
    assert any("cannot be told apart" in str(warning.message) for warning in caught)


def test_it_is_a_model_on_any_space_and_is_saved(tmp_path):
    flow = dmd(seal(waves(T)), T)
    assert flow.basis.space == Space(30)
    assert error(unseal(flow.predict(T)), waves(T)) < 1e-10
    flow = dmd(waves(T), T)
    mf.save(flow, tmp_path / "flow")
    assert mf.load(tmp_path / "flow") == flow
    small = flow.truncate(2)
    fresh = error(small.predict(T[-16:]), waves(T[-16:]))
    assert 1 / 3 < small.validation_errors.mean() / fresh < 3


@pytest.mark.slow
def test_the_laws_of_a_model():
    flow = dmd(waves(T), T)
    assert "truncation" in mf.testing.check_model(flow)
    black_box = SimpleNamespace(
        space=mf.NumpySpace(30), parameters=flow.parameters, solve=lambda mu: mf.vectors(waves(T))
    )
    mf.error_analysis(flow, black_box, flow.parameters.grid(1), progress=False)


def test_the_gramian_gives_what_the_exact_compression_gives(monkeypatch):
    data = noisy(np.tile(waves(T), (4, 1)), 1e-2)
    exact = dmd(data, T, size=4)
    monkeypatch.setattr(series, "_LARGE", 0)
    fast = dmd(data, T, size=4)
    assert error(fast.predict(T), np.asarray(exact.predict(T))) < 1e-9
    np.testing.assert_allclose(fast.validation_errors, exact.validation_errors, rtol=1e-6)


@pytest.mark.parametrize(
    ("data", "times", "options", "cause"),
    [
        (waves(T) * np.nan, T, {}, "NaN"),
        (waves(T).T, T, {}, "transpose"),
        (waves(T), T**2, {}, "unequal.*unbiased=True"),
        (waves(T), T + 0.01 * (T == 0.2), {}, "unequal"),
        (waves(T), T**2, {"inputs": T, "unbiased": True}, "resample"),
        (waves(T), T, {"inputs": T[:9]}, "one column per time"),
        (waves(T[:2]), T[:2], {}, "too few"),
        (waves(T), T, {"delays": 79}, "too few"),
        (waves(T), np.arange(80) // 2, {}, "different snapshots"),
        (0 * waves(T), T, {}, "zero"),
    ],
)
def test_bad_input_is_named(data, times, options, cause):
    with pytest.raises(mf.InputError, match=cause):
        dmd(data, times, **options)


def test_the_cylinder_wake(data_folder):
    table = np.loadtxt(data_folder / "snapshots" / "vonKarman_a.dat")[-1000:]
    found = np.sort(dmd(table[:, 1:].T, table[:, 0]).rates.imag)[4:]
    np.testing.assert_allclose(found, [0, 1.125017, 2.250035, 3.375038, 4.500149], atol=2e-6)


def test_one_sensor_may_be_flat_and_one_trajectory_may_be_snapshots():
    for record in (np.cos(2 * T), np.cos(2 * T).tolist()):
        assert distance(dmd(record, T, delays=1).rates, RATES[:2]) < 1e-9
    none = mf.ParameterSpace()
    assert distance(dmd(mf.Snapshots(none.random(1), waves(T)), T).rates, RATES) < 1e-9
    with pytest.raises(mf.errors.InputError, match="one trajectory"):
        dmd(mf.Snapshots(none.random(2), waves(T)), T)
    with pytest.raises(TypeError, match="convert dates"):
        dmd(waves(T), np.datetime64("2020-01-01") + np.arange(len(T)))


def test_a_record_too_short_to_validate_is_exact_with_a_size_and_warns_without():
    rates, times = -np.arange(1.0, 6), np.arange(6) / 2
    states = np.exp(np.outer(rates, times))
    assert np.allclose(np.sort(mf.learn.dmd(states, times, size=5).rates.real), rates[::-1])
    a = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    states = np.column_stack([np.linalg.matrix_power(a, k)[:, 0] for k in range(6)])
    with pytest.warns(mf.MorfuncWarning) as caught:
        mf.learn.dmd(states, times)
    assert any("too few snapshots" in str(warning.message) for warning in caught)
