"""Poles, Gramians, Hankel values and norms, against SciPy, formulas and published figures."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import dense, from_file, in_other_units, penzl, plate, random_plant, response
from support import close, normal

import morfunc as mf
from morfunc.systems import (
    LinearSystem,
    SecondOrderSystem,
    balanced_truncation,
    gramians,
    h2_norm,
    hankel_values,
    hinf_norm,
    peak_gain,
    poles,
)

plants = st.builds(
    random_plant,
    st.integers(0, 2**32),
    st.integers(1, 9),
    st.integers(1, 3),
    st.integers(1, 3),
    complex_=st.booleans(),
    mass=st.booleans(),
    dt=st.sampled_from([None, 0.1]),
)
few = settings(max_examples=min(settings().max_examples, 15))


def by_scipy(plant):
    """Return both Gramians of the system with E multiplied out."""
    a, b, c, _, e = (dense(m).astype(complex) for m in plant.matrices())
    a, b = np.linalg.solve(e, a), np.linalg.solve(e, b)
    if plant.dt:
        solve = scipy.linalg.solve_discrete_lyapunov
        return solve(a, b @ b.conj().T), solve(a.conj().T, c.conj().T @ c)
    solve = scipy.linalg.solve_continuous_lyapunov
    return solve(a, -b @ b.conj().T), solve(a.conj().T, -c.conj().T @ c)


def gain(plant, frequency):
    point = np.exp(1j * frequency * plant.dt) if plant.dt else 1j * frequency
    return np.linalg.norm(response(plant, point), 2, axis=(1, 2))


def searched_peak(plant):
    """Return the largest gain on a fine grid, moved to its local maximum."""
    angles = np.linspace(-1, 1, 600)[1:-1] * np.pi / 2
    grid = np.sort(np.r_[np.tan(angles), 0]) if not plant.dt else 2.1 * angles / plant.dt
    i = int(np.clip(gain(plant, grid).argmax(), 1, len(grid) - 2))
    bounds, options = (grid[i - 1], grid[i + 1]), {"xatol": 1e-10}
    lower = scipy.optimize.minimize_scalar(
        lambda w: -gain(plant, w)[0], bounds=bounds, options=options
    )
    return -lower.fun


def rotated(a, b, c, seed=0):
    t = np.eye(len(a)) + 0.3 * normal(np.random.default_rng(seed), len(a), len(a))
    return LinearSystem(np.linalg.solve(t, np.array(a) @ t), np.linalg.solve(t, b), np.array(c) @ t)


@few
@given(plants)
def test_gramians_hankel_values_and_h2_agree_with_scipy(plant):
    (p, q), (_, _, c, _, e) = by_scipy(plant), plant.matrices()
    z, sight = (factor.to_numpy() for factor in gramians(plant))
    close(z @ z.conj().T, p, 1e-9)
    close(e.conj().T @ sight @ sight.conj().T @ e, q, 1e-9)
    close(hankel_values(plant), np.sort(np.sqrt(abs(np.linalg.eigvals(p @ q))))[::-1], 1e-6)
    assert h2_norm(plant) == pytest.approx(np.trace(c @ p @ c.conj().T).real ** 0.5, rel=1e-9)


@few
@given(plants, st.sampled_from([0, 0.1, 10]))
def test_the_hinf_norm_is_attained_and_no_frequency_exceeds_it(plant, feedthrough):
    plant = plant.with_(D=feedthrough * normal(np.random.default_rng(1), *plant.shape))
    norm, frequency = peak_gain(plant)
    assert hinf_norm(plant) == norm >= searched_peak(plant) * (1 - 1e-9)
    assert gain(plant, min(frequency, 1e15))[0] == pytest.approx(norm, rel=1e-9)


@pytest.mark.slow
def test_the_hinf_norm_is_right_for_200_random_systems():
    for seed in range(200):
        plant = random_plant(seed, 1 + seed % 7, 1 + seed % 2, 1 + seed % 3)
        plant = plant.with_(D=seed % 4 * normal(np.random.default_rng(seed), *plant.shape))
        norm, frequency = peak_gain(plant)
        assert norm >= searched_peak(plant) * (1 - 1e-9)
        assert gain(plant, min(frequency, 1e15))[0] == pytest.approx(norm, rel=1e-9)


@few
@given(plants, st.integers(0, 99), st.sampled_from([1e-9, 1, 1e9]))
def test_units_change_nothing(plant, seed, speed):
    other = in_other_units(plant, seed)
    speed = 1 if plant.dt else speed
    other = other.with_(E=other.E / speed)
    close(hankel_values(other), hankel_values(plant), 1e-9)
    assert hinf_norm(other) == pytest.approx(hinf_norm(plant), rel=1e-8)
    assert h2_norm(other) == pytest.approx(h2_norm(plant) * speed**0.5, rel=1e-9)
    close(np.sort(abs(poles(other))), speed * np.sort(abs(poles(plant))), 1e-9)


def test_analysis_leaves_the_matrices_alone():
    a, b, c, _, e = (np.asfortranarray(m) for m in random_plant(3, mass=True).matrices())
    before, plant = [m.copy() for m in (a, b, c, e)], LinearSystem(a, b, c, E=e)
    for function in (poles, gramians, hankel_values, h2_norm, hinf_norm, balanced_truncation):
        function(plant)
    for kept in ((a, b, c, e), [plant.matrices()[i] for i in (0, 1, 2, 4)]):
        assert all(map(np.array_equal, kept, before))


@pytest.mark.parametrize("factor", [1 + 0j, 1 + 2j])
def test_a_real_a_goes_with_inputs_of_complex_type(factor):
    plant = random_plant(5)
    a, b, c, _, _ = plant.matrices()
    other = LinearSystem(a, factor * b, c)
    assert h2_norm(other) == pytest.approx(abs(factor) * h2_norm(plant), rel=1e-12)
    close(hankel_values(other), abs(factor) * hankel_values(plant))


@pytest.mark.parametrize(
    "a", [[[1e-3, 1], [0, -1]], [[0, 1], [0, -1]], [[0, 1], [0, 0]], [[0, 1], [-4, 0]]]
)
def test_a_system_that_is_not_stable_has_infinite_norms(a):
    for seed in range(5):
        plant = rotated(a, [0, 1], [1, 0], seed)
        assert h2_norm(plant) == hinf_norm(plant) == hankel_values(plant)[0] == np.inf
        assert (peak_gain(plant)[0] == np.inf) == (a[0][0] == 0)
    with pytest.raises(mf.InputError, match="only a stable system"):
        gramians(plant)


def test_a_weak_unstable_pole_counts_and_a_hidden_one_does_not():
    assert h2_norm(LinearSystem(np.diag([1, -2]), [1e-12, 4], [1, 1])) == np.inf
    assert h2_norm(rotated(np.diag([1, -2]), [0, 4], [1, 1])) == pytest.approx(2)
    assert h2_norm(LinearSystem([[1.01]], 1, 1, dt=1)) == np.inf


@pytest.mark.parametrize("damping", [1e-3, 1e-6, 1e-9])
def test_poles_near_the_axis_give_the_exact_norms(damping):
    spring = SecondOrderSystem(1, 2 * damping, 1, 1, 1)
    assert h2_norm(spring) == pytest.approx((4 * damping) ** -0.5, rel=1e-6)
    assert hinf_norm(spring) == pytest.approx(0.5 / damping, rel=1e-6)
    slow = LinearSystem(np.diag([-(damping**2), -1]), [1, 0], [1, 1])
    assert h2_norm(slow) == pytest.approx(0.5**0.5 / damping, rel=1e-6)


def test_a_feedthrough_makes_h2_infinite_in_continuous_time_only():
    assert h2_norm(LinearSystem(-0.5, 1, 1, 2)) == np.inf
    assert h2_norm(LinearSystem(-0.5, 1, 1, 2, dt=1)) == pytest.approx((4 + 4 / 3) ** 0.5)


@pytest.mark.parametrize("excess", [1e-2, 1e-4, 1e-7])
def test_a_peak_barely_above_the_feedthrough_is_found(excess):
    # (s² + 2ζ(1 + excess)s + 1) / (s² + 2ζs + 1): the poles nearly cancel.
    plant = LinearSystem([[0, 1], [-1, -0.02]], [0, 1], [0, 0.02 * excess], 1)
    assert hinf_norm(plant) - 1 == pytest.approx(excess, rel=1e-5)


@pytest.mark.parametrize(("order", "corner"), [(8, 1e4), (12, 1e9), (20, 1.0)])
def test_a_butterworth_filter_in_companion_form_has_its_exact_norms(order, corner):
    plant = LinearSystem(*scipy.signal.tf2ss(*scipy.signal.butter(order, corner, analog=True)))
    assert hinf_norm(plant) == pytest.approx(1)
    assert h2_norm(plant) ** 2 == pytest.approx(corner / (2 * order * np.sin(np.pi / (2 * order))))


def test_poles_are_exactly_conjugate_and_sorted():
    plant = random_plant(1, 12, mass=True)
    found, (a, _, _, _, e) = poles(plant), plant.matrices()
    assert set(found) == set(found.conj())
    assert (np.diff(found.real) <= 0).all()
    assert abs(found[:, None] - scipy.linalg.eigvals(a, e)).min(axis=0).max() < 1e-12


def with_algebraic_states(plant, seed, mixed):
    """Return an index-1 system, and the ordinary one that eliminating those states gives."""
    rng, (a, b, c, _, e), n = np.random.default_rng(seed), plant.matrices(), plant.size
    a12, a21, a22 = normal(rng, n, 3), normal(rng, 3, n), 3 * np.eye(3) + normal(rng, 3, 3)
    b2, c2, inverse = normal(rng, 3, b.shape[1]), normal(rng, len(c), 3), np.linalg.inv(a22)
    big = [
        np.block([[a + a12 @ inverse @ a21, a12], [a21, a22]]),
        np.vstack([b + a12 @ inverse @ b2, b2]),
        np.hstack([c + c2 @ inverse @ a21, c2]),
        scipy.linalg.block_diag(e, np.zeros((3, 3))),
    ]
    s, t = (np.linalg.qr(normal(rng, n + 3, n + 3))[0] if mixed else np.eye(n + 3) for _ in "st")
    whole = LinearSystem(s @ big[0] @ t, s @ big[1], big[2] @ t, E=s @ big[3] @ t, dt=plant.dt)
    return whole, plant.with_(D=-c2 @ inverse @ b2)


@few
@given(plants, st.integers(0, 99), st.booleans())
def test_algebraic_states_go_into_the_feedthrough(plant, seed, mixed):
    whole, plain = with_algebraic_states(plant, seed, mixed)
    close(hankel_values(whole), hankel_values(plain), 1e-7)
    assert hinf_norm(whole) == pytest.approx(hinf_norm(plain), rel=1e-7)
    assert h2_norm(whole) == pytest.approx(h2_norm(plain), rel=1e-7)
    assert len(poles(whole)) == plant.size
    close(balanced_truncation(whole).matrices()[3], plain.matrices()[3], 1e-7)


@pytest.mark.parametrize("function", [h2_norm, hinf_norm, hankel_values, balanced_truncation])
def test_an_improper_system_is_refused_by_name(function):
    e = scipy.linalg.block_diag([[0, 1], [0, 0]], 1)
    derivative = LinearSystem(np.diag([1, 1, -3]), [0, 1, 1], [1, 0, 1], E=e)
    with pytest.raises(mf.InputError, match=r"higher index.*improper.*moment_matching"):
        function(derivative)
    close(poles(derivative), [-3])


def rod(n, boundary):
    """Return a heated steel rod in SI units, with a consistent mass and both ends held."""
    h, ends, inner = 0.1 / n, [0, n], slice(1, n)
    k, m = (
        scipy.sparse.diags_array(row, offsets=[-1, 0, 1], shape=(n + 1, n + 1)).toarray()
        for row in (np.array([-1, 2, -1]) * 45 / h, np.array([1, 4, 1]) * 3.6e6 * h / 6)
    )
    b, c = np.full(n + 1, h), np.linspace(0, 1, n + 1)
    if boundary == "eliminated":
        return LinearSystem(-k[inner, inner], b[inner], c[inner], E=m[inner, inner])
    if boundary == "unit rows":
        k[ends], m[ends], b[ends] = 0, 0, 0
    k[ends, ends] = 1 if boundary == "unit rows" else boundary * k[1, 1]
    return LinearSystem(scipy.sparse.csr_array(-k), b, c, E=scipy.sparse.csr_array(m))


@pytest.mark.parametrize("boundary", ["unit rows", 1e30, 1e16, 1e12, 1e10, 1e8])
def test_boundary_rows_change_nothing(boundary):
    plant, plain = rod(40, boundary), rod(40, "eliminated")
    close(hankel_values(plant)[:5], hankel_values(plain)[:5], 1e-7)
    assert h2_norm(plant) == pytest.approx(h2_norm(plain), rel=1e-7)
    assert poles(plant)[0] == pytest.approx(poles(plain)[0], rel=1e-7)


@pytest.mark.parametrize(
    ("name", "h2", "peak", "frequency"),
    [
        ("build", 0.00453006052, 0.00527633376, 5.206076),
        ("heat-cont", 0.0112630442, 0.0561042218, 0),
        pytest.param("iss", 0.0100572327, 0.115887314, 0.7750931, marks=pytest.mark.slow),
    ],
)
def test_the_slicot_systems_have_their_published_values(data_folder, name, h2, peak, frequency):
    plant = from_file(data_folder, name)
    assert h2_norm(plant) == pytest.approx(h2, rel=1e-8)
    assert peak_gain(plant) == pytest.approx((peak, frequency), rel=1e-7)
    published = mf.io.read_matrices(data_folder / "systems" / f"{name}.mat")["hsv"].ravel()
    close(hankel_values(plant), published, 1e-9)


@pytest.mark.slow
def test_penzls_model_has_its_published_values():
    assert h2_norm(penzl()) == pytest.approx(182.661175, rel=1e-8)
    assert peak_gain(penzl()) == pytest.approx((102.336052, 100.011), rel=1e-6)
    assert hankel_values(penzl())[0] == pytest.approx(50.050956, rel=1e-8)


@pytest.mark.slow
def test_the_power_grid_has_its_published_values(data_folder):
    grid = from_file(data_folder, "bips98_606")
    assert peak_gain(grid) == pytest.approx((201.955666, 3.817626), rel=1e-6)
    assert poles(grid, size=1, near=0.003)[0] == pytest.approx(0.00294, rel=1e-2)
    shifted = grid.with_(A=grid.A - 0.05 * grid.E)
    assert h2_norm(shifted) == pytest.approx(176.806262, rel=1e-8)
    assert hankel_values(shifted)[0] == pytest.approx(78.262350, rel=1e-8)


def test_the_slowest_poles_of_a_large_system_come_with_their_multiplicity():
    plant = plate(80).with_(E=None)
    waves = 4 * 81**2 * np.sin(np.arange(1, 4) * np.pi / 162) ** 2
    close(poles(plant, size=4), -np.sort(np.add.outer(waves, waves).ravel())[:4])
    with pytest.raises(mf.InputError, match="pass size="):
        poles(plant)


@pytest.mark.parametrize(("b", "c"), [(1e11, 1), (1, 1e11)])
def test_a_fast_pole_that_matters_is_no_penalty_row(b, c):
    plant = LinearSystem([[-1, 1e-9], [1e-9, -1e11]], [1, b], [1, c])
    assert h2_norm(plant) == pytest.approx((1e11 / 2) ** 0.5, rel=1e-6)
    assert hinf_norm(plant) == pytest.approx(2, rel=1e-6)
    rom = balanced_truncation(plant, size=2)
    assert abs(rom.output() - plant.output()) <= rom.error_bound < 1e-2


@pytest.mark.parametrize("support", ["massless", "penalty"])
def test_the_supports_of_a_structure_change_nothing(support):
    k, m = 1e4 * (2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1)), np.eye(9)
    plain = SecondOrderSystem(m[1:, 1:], 3 * m[1:, 1:], k[1:, 1:], np.ones(8), np.ones(8))
    if support == "massless":
        k[0], k[:, 0], m[0] = 0, 0, 0
    k[0, 0] = 1e30
    frame = SecondOrderSystem(m, 3 * m, k, np.r_[support == "penalty", np.ones(8)], np.ones(9))
    close(hankel_values(frame), hankel_values(plain))
    assert h2_norm(frame) == pytest.approx(h2_norm(plain))
    close(*(balanced_truncation(f, size=3).transfer([1j, 90j]) for f in (frame, plain)), 1e-8)


def test_a_parametric_system_needs_its_parameter():
    k = mf.Parameter("k", 1, 9)
    plant = LinearSystem(-k * np.eye(1), 1, 1)
    assert (hinf_norm(plant, mu=4), poles(plant, mu=4)[0]) == pytest.approx((0.25, -4))
    with pytest.raises(mf.InputError, match="needs mu="):
        h2_norm(plant)
    with pytest.raises(mf.errors.InputTypeError, match="takes a LinearSystem"):
        h2_norm(np.eye(2))


@pytest.mark.parametrize("decades", [12, 15, 20])
def test_the_gain_of_lags_that_span_many_decades(decades):
    rates = np.geomspace(1, 10.0**decades, 16)
    plant = LinearSystem(np.diag(-rates), rates, np.ones(16))
    assert hinf_norm(plant) == pytest.approx(16)


def test_a_chain_of_integrators_has_no_peak_in_any_basis():
    q = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    a = np.diag([0, 0, 0, -1, -2]) + np.eye(5, k=1)
    assert peak_gain(LinearSystem(q @ a @ q.T, q[:, -1], q[:, 0])) == (np.inf, 0)
