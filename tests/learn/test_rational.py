"""`rational_fit` and `is_passive`, against systems whose poles and gains are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rationals import distance, noisy, random_system, response, rms

import morfunc as mf
from morfunc import systems
from morfunc.errors import InputError, InputTypeError, MorfuncWarning
from morfunc.learn import is_passive, rational_fit
from morfunc.systems import LinearSystem

S, FRESH = 1j * np.linspace(0, 12, 100), 1j * np.linspace(0.05, 11.9, 131)
EVERYWHERE = 1j * np.r_[np.linspace(0, 30, 3000), np.geomspace(30, 1e9, 300)]
PARTS = random_system(1, 6, 2, 3)
VALUES = response(PARTS, S)
ports = st.integers(1, 3)


def resonance(s):
    return 1 / (s**2 + s + 4)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 10), ports, ports, st.sampled_from(["size", "rtol", ""]))
def test_a_random_system_comes_back_with_its_own_states(seed, order, outputs, inputs, limit):
    parts = random_system(seed, order, outputs, inputs)
    options = {"size": {"size": order}, "rtol": {"rtol": 1e-9}, "": {}}[limit]
    plant = rational_fit(S, response(parts, S), **options)
    assert plant.size == order
    assert all(np.isrealobj(part) for part in plant.matrices())
    # The samples themselves, among them 0 Hz, and points far outside the band.
    for s in (S, 10 * FRESH):
        assert distance(plant.transfer(s), response(parts, s)) < 1e-8


@pytest.mark.parametrize("level", [1e-6, 3e-2])
def test_it_stops_at_the_noise_and_validates_honestly(level):
    plant = rational_fit(S, noisy(VALUES, level))
    assert plant.size == 6
    assert distance(plant.transfer(FRESH), response(PARTS, FRESH)) < level / 2
    assert level < 1.05 * rms(plant.validation_errors) < 1.3 * level


@pytest.mark.slow
def test_validation_sees_poles_that_follow_the_noise():
    plant = rational_fit(S, noisy(resonance(S), 0.01), size=24)
    fresh = distance(plant.transfer(FRESH), noisy(resonance(FRESH), 0.01, seed=1))
    assert distance(plant.transfer(S), noisy(resonance(S), 0.01)) < 0.01
    assert max(fresh / 3, 0.01) < rms(plant.validation_errors) < 3 * fresh


@pytest.mark.slow
def test_order_signs_and_units_change_nothing():
    values, order = noisy(VALUES, 1e-3), np.random.default_rng(0).permutation(len(S))
    plant, units = rational_fit(S, values), np.outer([1e-9, 1e3], [1, 1e5, 1e-2])
    s, changed = 2e9 * S[order], values[order] * units
    s[::3], changed[::3] = s[::3].conj(), changed[::3].conj()
    other = rational_fit(s, changed)
    assert other.size == plant.size
    assert distance(other.transfer(2e9 * FRESH) / units, plant.transfer(FRESH)) < 1e-6
    other = rational_fit(
        s, np.where(s.imag[:, None, None] < 0, values.conj()[order], values[order])
    )
    assert np.allclose(other.validation_errors, plant.validation_errors[order], rtol=1e-3)


def test_a_repeated_sample_does_not_validate_itself():
    values = noisy(resonance(S), 0.01)
    once, twice = (rational_fit(np.tile(S, k), np.tile(values, k), size=2) for k in (1, 2))
    assert np.allclose(twice.validation_errors, np.tile(once.validation_errors, 2), rtol=1e-4)


@pytest.mark.slow
def test_rtol_is_met_with_few_poles_over_nine_decades():
    s = 1j * np.geomspace(1e-3, 1e6, 150)
    plant = rational_fit(s, values := (s + 0.01) ** -0.5, rtol=1e-4)
    assert 1e-5 < distance(plant.transfer(s), values) <= 1e-4
    assert plant.size <= 16
    assert (systems.poles(plant).real < 0).all()


def test_real_and_single_precision_samples_and_networks():
    x = np.linspace(0, 5, 20)
    for plant in (
        rational_fit(x + 0j, resonance(x)),
        rational_fit(S, resonance(S).astype(np.complex64)),
        rational_fit(S, resonance(S), size=9),
        rational_fit(SimpleNamespace(f=S.imag / (2 * np.pi), s=resonance(S)[:, None, None])),
    ):
        assert plant.size == 2
        assert distance(plant.transfer(FRESH), resonance(FRESH)) < 1e-6
    assert systems.h2_norm(plant) == pytest.approx(8**-0.5)
    constant = rational_fit(S, np.full(len(S), 3))
    assert constant.size == 0
    assert constant.output() == pytest.approx(3)


@pytest.mark.slow
def test_a_fit_is_a_system_like_any_other(tmp_path):
    plant = rational_fit(1e9 * S, VALUES, size=6)
    mf.save(plant, tmp_path / "fit")
    assert mf.load(tmp_path / "fit") == plant
    assert not plant.certified
    mf.testing.check_model(plant)
    exact = LinearSystem(1e9 * PARTS[0], 1e9 * PARTS[1], *PARTS[2:])
    assert abs((plant - exact).transfer(1e9 * FRESH)).max() < 1e-8
    small, hankel = plant.truncate(4), systems.hankel_values(exact)
    assert small.size == 4
    assert systems.hinf_norm(small - exact) <= 2 * hankel[4:].sum()
    assert small.validation_errors is None
    assert not small.certified
    assert plant.truncate(6) is plant
    assert plant.with_(D=None).validation_errors is None
    assert plant.with_() == plant
    mf.save(small, tmp_path / "small")
    assert mf.load(tmp_path / "small") == small
    assert mf.error_analysis(plant.response(1e9 * S), exact.response(1e9 * S), [None], sizes=[4, 6])


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (resonance(S).conj(), {"size": 2}, "conjugate"),
        (noisy(resonance(S), 0.01), {"rtol": 1e-4}, "above rtol"),
        (VALUES, {"rtol": 1e-4, "size": 2}, "larger size"),
        (5 * resonance(S), {"size": 2, "passive": True}, "passivity raised"),
    ],
)
def test_a_doubtful_fit_warns_and_is_still_stable(values, options, message):
    with pytest.warns(MorfuncWarning, match=message):
        plant = rational_fit(S, values, **options)
    assert (systems.poles(plant).real < 0).all()


@pytest.mark.parametrize(
    ("s", "values", "options", "message"),
    [
        (S.imag, VALUES, {}, "s is real"),
        (np.exp(S / 4), VALUES, {}, "unit circle"),
        (S[1:], VALUES, {}, "one point for each"),
        (S, VALUES[:, 0], {}, "outputs, inputs"),
        (S, VALUES * np.nan, {}, "NaN"),
        (S, 0 * VALUES, {}, "zero throughout"),
        (S[[1, 1, 2]], VALUES[:3], {}, "too few"),
        (S[:5], VALUES[:5], {"size": 20}, "too few"),
        (S, VALUES, {"passive": "yes"}, "scattering"),
        (S, VALUES, {"passive": "impedance"}, "as many outputs"),
    ],
)
def test_bad_input_is_named(s, values, options, message):
    with pytest.raises(InputError, match=message):
        rational_fit(s, values, **options)


def test_points_alone_are_no_network():
    with pytest.raises(InputTypeError, match="Network"):
        rational_fit(S)


@pytest.mark.parametrize("rate", [1, 1e10])
def test_the_test_of_passivity_finds_a_narrow_band_and_infinity(rate):
    def peak(height, constant):
        """The response is `constant`, but within a millionth of `rate` it is `height` more."""
        a = rate * np.array([[0, 1], [-1, -1e-6]])
        return LinearSystem(a, [0, rate], [0, 1e-6 * height], constant)

    assert is_passive(peak(0.4999, 0.5))
    assert not is_passive(peak(0.5001, 0.5))
    for ohms in (1e-6, 1e6):
        assert is_passive(peak(-0.999 * ohms, ohms), "impedance")
        assert not is_passive(peak(-1.001 * ohms, ohms), "impedance")
    assert not is_passive(LinearSystem(-rate, rate, -0.5, 1.001))
    assert not is_passive(LinearSystem(rate, rate, 0.1))


def test_lossless_and_other_kinds_of_system():
    assert is_passive(LinearSystem(-1, 1, -2, 1))
    assert is_passive(LinearSystem([[0]], 1, 1), "impedance")
    assert not is_passive(LinearSystem([[0]], 1, -1), "impedance")
    assert not is_passive(LinearSystem(-1, 1, 1, -1), "impedance")
    assert not is_passive(LinearSystem(1, 1, -1), "impedance")
    assert is_passive(systems.SecondOrderSystem(1, None, 4, 1, [[0]], Cv=1), "admittance")
    assert not is_passive(systems.SecondOrderSystem(1, 1, 4, 1, 1), "admittance")
    assert is_passive(LinearSystem(0.5, 1, 0.5, dt=1))
    assert not is_passive(LinearSystem(0.5, 1, 0.5, dt=1), "impedance")
    lag = LinearSystem(-1, 1, mf.Parameter("k", 0, 2))
    assert is_passive(lag, mu=0.9)
    assert not is_passive(lag, mu=1.1)


@pytest.mark.parametrize("kind", ["scattering", "impedance"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_a_noisy_fit_of_a_lossless_network_is_made_passive_at_little_cost(kind, seed):
    rng = np.random.default_rng(seed)
    b, turn = rng.standard_normal((6, 2)), 2 * rng.standard_normal((6, 6))
    a = turn - turn.T - b @ b.T / 2
    parts = (a, b, -b.T, np.eye(2)) if kind == "scattering" else (a, b, b.T, np.zeros((2, 2)))
    values = noisy(response(parts, S), 1e-3)
    free, plant = (rational_fit(1e9 * S, values, size=8, passive=k) for k in (False, kind))
    assert not is_passive(free, kind)
    assert is_passive(plant, kind)
    g = response(plant.matrices(), 1e9 * EVERYWHERE)
    if kind == "scattering":
        assert np.linalg.norm(g, 2, axis=(1, 2)).max() <= 1
    else:
        assert np.linalg.eigvalsh(g + g.conj().swapaxes(1, 2)).min() >= 0
    assert distance(plant.transfer(1e9 * S), values) < 1.2e-3


@pytest.mark.slow
def test_a_violation_outside_the_band_is_removed_and_rtol_still_met():
    s = 1j * np.linspace(2, 6, 80)
    values = np.exp(-2 * s) / np.sqrt(s)
    free = rational_fit(s, values, rtol=1e-3)
    assert abs(free.transfer(s)).max() < 0.8
    assert not is_passive(free)
    plant = rational_fit(s, values, rtol=1e-3, passive=True)
    assert abs(plant.transfer(EVERYWHERE)).max() <= 1
    assert distance(plant.transfer(s), values) <= 1e-3


@pytest.mark.parametrize("noise", ["relative", "absolute"])
def test_a_response_of_many_decades_is_followed_down_to_its_noise(noise):
    s = 1j * np.geomspace(1e-2, 1e3, 120)
    exact = 1 / (s + 1) / (s / 3 + 1)
    level = 1e-2 * abs(exact) if noise == "relative" else 1e-3
    plant = rational_fit(s, exact + level * np.random.default_rng(0).standard_normal(len(s)))
    assert plant.size <= 4
    assert (abs(plant.transfer(s).ravel() - exact) < 3 * level).all()


def test_outliers_leave_no_peaks_between_the_samples():
    noise = np.random.default_rng(0).standard_t(2, (len(S), 2)) @ [1e-3, 1e-3j]
    plant = rational_fit(S, resonance(S) + noise)
    fine = 1j * np.linspace(0, 12, 5000)
    assert abs(plant.transfer(fine).ravel() - resonance(fine)).max() < abs(noise).max()


@pytest.mark.parametrize("spoil", [np.conj, abs])
def test_many_stable_poles_do_not_imitate_data_that_is_not_causal(spoil):
    with pytest.warns(MorfuncWarning, match="not that of a real, stable system"):
        assert rational_fit(S, spoil(1 / (S + 1))).size < 30


@pytest.mark.slow
def test_a_delay_of_many_turns_is_fitted():
    s = 1j * np.linspace(0, 160, 200)
    assert rms(rational_fit(s, np.exp(-s), rtol=1e-3).transfer(s).ravel() - np.exp(-s)) < 1e-3
