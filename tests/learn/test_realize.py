"""`realize`, against impulse responses of known systems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rationals import distance, impulses, noisy, random_system, rms, sampled

import morfunc as mf
from morfunc.errors import InputError, MorfuncWarning
from morfunc.learn import realize

RECORD = impulses(sampled(random_system(1, 6, 2, 3), 0.2), 300)
K = np.arange(600)
RINGING = np.cos(0.3 * K) * 0.95**K
ports = st.integers(1, 3)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 10), ports, ports, st.sampled_from(["size", "rtol", ""]))
def test_a_random_system_comes_back_with_its_own_states(seed, order, outputs, inputs, limit):
    record = impulses(sampled(random_system(seed, order, outputs, inputs), 0.2), 160)
    options = {"size": {"size": order}, "rtol": {"rtol": 1e-9}, "": {}}[limit]
    plant = realize(record[:80], 0.2, **options)
    assert plant.size == order
    assert plant.dt == 0.2
    assert distance(impulses(plant.matrices(), 160), record) < 1e-8


def test_it_stops_at_the_noise_whatever_the_units(tmp_path):
    record, units = noisy(RECORD, 0.02), np.outer([1e-9, 1e3], [1, 1e5, 1e-2])
    plant, other = realize(record, 0.2), realize(record * units, 1e-9)
    found = impulses(plant.matrices(), 300)
    assert plant.size == 6
    assert distance(found, RECORD) < 0.01
    assert distance(impulses(other.matrices(), 300) / units, found) < 1e-6
    second = distance(found, noisy(RECORD, 0.02, seed=1))
    assert rms(plant.validation_errors) == pytest.approx(second, rel=0.2)
    mf.save(plant, tmp_path / "plant")
    assert mf.load(tmp_path / "plant") == plant
    assert plant.truncate(4).dt == 0.2


@pytest.mark.parametrize(
    ("record", "size"),
    [
        (RINGING.astype(np.float32), 2),
        (RINGING.round(4), 2),
        (np.array([float(f"{value:.5g}") for value in RINGING]), 2),
        (np.cos(0.3 * K), 2),
        ((0.9 * np.exp(0.3j)) ** K, 1),
        (np.r_[1, 2, 3, 4, np.zeros(9)], 3),
        (np.r_[np.zeros(40), 0.8 ** K[:150]], 40),
        (np.r_[1, np.zeros(9)], 0),
    ],
    ids=["float32", "decimals", "digits", "undamped", "complex", "finite", "delay", "constant"],
)
def test_awkward_records(record, size):
    plant = realize(record, 1)
    assert plant.size == size
    assert distance(impulses(plant.matrices(), len(record)), record) < 1e-3
    assert mf.systems.hinf_norm(plant) < np.inf


def test_rtol_is_met_with_few_states():
    plant = realize(record := (1.0 + K) ** -1.5, 1, rtol=1e-4)
    assert 1e-6 < distance(impulses(plant.matrices(), len(K)), record) <= 1e-4


@pytest.mark.slow
def test_a_short_response_is_found_in_a_long_record_of_noise():
    record = np.r_[RINGING, np.zeros(100_000)]
    plant = realize(noisy(record, 1), 1)
    assert plant.size == 2
    assert distance(impulses(plant.matrices(), len(K)), RINGING) < 0.03


def test_a_doubtful_result_warns_and_is_stable():
    with pytest.warns(MorfuncWarning, match="stable"):
        assert abs(mf.systems.poles(realize(1.01 ** K[:200], 1))).max() < 1
    with pytest.warns(MorfuncWarning, match="above rtol"):
        realize(noisy(RINGING, 0.01), 1, rtol=1e-4)


@pytest.mark.parametrize(
    ("record", "dt", "size", "message"),
    [
        (RECORD * np.nan, 1, None, "NaN"),
        (RECORD[:, 0], 1, None, "outputs, inputs"),
        (RINGING, K**2, None, "unequal times"),
        (RINGING, 0, None, "positive"),
        (RINGING[:3], 1, None, "too few"),
        (RINGING[:10], 1, 5, "too few"),
    ],
)
def test_bad_input_is_named(record, dt, size, message):
    with pytest.raises(InputError, match=message):
        realize(record, dt, size=size)


def test_a_record_too_short_for_its_system_gets_a_warning():
    with pytest.warns(MorfuncWarning, match="too short"):
        realize([1, 2, 3, 2, 1], 1)


def test_squares_that_underflow_do_no_harm():
    assert realize(1e-170 * RINGING, 1).validation_errors.max() < 1e-9
