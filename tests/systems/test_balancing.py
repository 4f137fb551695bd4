"""Balanced truncation: its bounds, its unstable part, and dense against low-rank Gramians."""

import runpy

import numpy as np
import outside
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from plants import dense, from_file, in_other_units, penzl, plate, random_plant, response
from support import close
from test_norms import few, plants, rod, rotated, searched_peak

import morfunc as mf
from morfunc.systems import (
    LinearSystem,
    SecondOrderSystem,
    balanced_truncation,
    h2_norm,
    hankel_values,
    hinf_norm,
    poles,
)
from morfunc.systems.balance import lyapunov

AXIS = 1j * np.geomspace(1e-3, 1e5, 25)


def error(plant, rom, s=AXIS):
    return np.linalg.norm(plant.transfer(s) - rom.transfer(s), 2, axis=(1, 2)).max()


def is_real(rom):
    return not any(np.iscomplexobj(m) for m in rom.matrices())


@pytest.fixture
def low_rank(monkeypatch):
    """Have sparse systems of all sizes treated as large ones are."""
    monkeypatch.setattr(lyapunov, "_DENSE", 0)
    monkeypatch.setattr(lyapunov, "LARGEST_DENSE", 0)


@few
@given(plants, st.integers(0, 8), st.booleans())
def test_the_error_lies_between_the_next_value_and_the_bound(plant, size, match_dc):
    size, values = min(size, plant.size - 1), hankel_values(plant)
    rom = balanced_truncation(plant, size=size, match_dc=match_dc)
    found = searched_peak(plant - rom)
    assert (rom.size, rom.dt, is_real(rom)) == (size, plant.dt, is_real(plant))
    assert found <= hinf_norm(plant - rom) * (1 + 1e-6) + 1e-12 * values[0]
    assert values[size] * (1 - 1e-6) <= hinf_norm(plant - rom) <= rom.error_bound
    assert rom.error_bound == pytest.approx(2 * values[size:].sum(), abs=1e-9 * values[0])
    assert (abs(poles(rom)) < 1).all() if plant.dt else (poles(rom).real < 0).all()
    if match_dc:
        close(rom.output(), response(plant, 1 if plant.dt else 0)[0], 1e-9)


@few
@given(plants, st.integers(0, 99))
def test_neither_a_change_of_basis_nor_of_units_changes_the_result(plant, seed):
    a, b, c, _, e = plant.matrices()
    s, t = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, *a.shape)))[0]
    other = in_other_units(plant.with_(A=s @ a @ t, B=s @ b, C=c @ t, E=s @ e @ t), seed)
    roms = [balanced_truncation(p, size=(plant.size + 1) // 2) for p in (plant, other)]
    close(*(response(rom, [1j, 2 + 1j]) for rom in roms), 1e-7)


def test_tolerances_give_the_smallest_size_that_meets_them():
    plant = rod(40, "eliminated")
    values = hankel_values(plant)
    for limits in ({"rtol": 1e-4}, {"atol": 1e-4 * values[0]}, {"rtol": 1e-4, "size": 30}):
        rom = balanced_truncation(plant, **limits)
        assert rom.error_bound <= 1e-4 * values[0] < 2 * values[rom.size - 1 :].sum()
        assert rom.history.reason == next(iter(limits))
    assert balanced_truncation(plant, size=2, rtol=1e-4).history.reason == "size"
    assert balanced_truncation(plant).error_bound <= 1e-6 * values[0]
    with pytest.warns(mf.MorfuncWarning, match="lost in round-off"):
        balanced_truncation(plant, rtol=1e-20)


def test_a_truncation_of_the_result_is_the_smaller_result():
    plant = random_plant(2)
    cut, direct = balanced_truncation(plant, size=6).truncate(3), balanced_truncation(plant, size=3)
    close(cut.transfer(AXIS), direct.transfer(AXIS))
    assert cut.error_bound == pytest.approx(direct.error_bound)


def test_the_basis_gives_the_states_back():
    plant = random_plant(4, mass=True)
    rom = balanced_truncation(plant, size=plant.size)
    close(rom.reconstruct(rom.solve()).to_numpy(), plant.solve().to_numpy(), 1e-9)


@pytest.mark.parametrize(
    "kept",
    [[[0.5]], [[0]], [[0, 1], [0, 0]], [[0, 3], [-3, 0]], [[0.1, 3], [-3, 0.1]], np.eye(3, k=1)],
)
@pytest.mark.parametrize("match_dc", [False, True])
def test_unstable_poles_and_integrators_are_kept(kept, match_dc):
    a, count = scipy.linalg.block_diag(kept, np.diag(-np.arange(1.0, 9))), len(kept)
    plant = rotated(a, np.ones(len(a)), np.ones(len(a)))
    rom = balanced_truncation(plant, size=count + 3, match_dc=match_dc)
    stable = LinearSystem(a[count:, count:], np.ones(8), np.ones(8))
    assert rom.size == count + 3
    assert rom.error_bound == pytest.approx(2 * hankel_values(stable)[3:].sum(), rel=1e-4)
    assert error(plant, rom, 1j * np.geomspace(0.1, 100, 20)) <= rom.error_bound * 1.001
    assert hinf_norm(plant - rom) <= rom.error_bound * 1.001
    with pytest.raises(mf.InputError, match=f"at least {count}, since"):
        balanced_truncation(plant, size=count - 1)


def test_asking_for_more_states_than_can_be_reached_gives_those_that_can():
    plant = rotated(np.diag(-np.arange(1.0, 7)), [1, 1, 0, 0, 0, 0], np.ones(6))
    for size in (4, 60):
        rom = balanced_truncation(plant, size=size)
        assert (rom.size, rom.history.reason) == (2, "rank")
        assert error(plant, rom) <= rom.error_bound < 1e-11
    assert balanced_truncation(plant.with_(B=np.zeros(6)), size=3).size == 0


def test_a_size_that_splits_equal_values_still_gives_a_real_stable_system(recwarn):
    all_pass = LinearSystem([[0, 1], [-4, -1]], [0, 1], [0, -2], 1)
    rom = balanced_truncation(all_pass, size=1)
    assert is_real(rom)
    assert (poles(rom).real < 0).all()
    assert error(all_pass, rom) <= rom.error_bound
    assert len(recwarn) == 1 - rom.size
    assert balanced_truncation(all_pass, atol=3).size == 2


@pytest.mark.parametrize(
    ("name", "size", "published"),
    [
        ("build", 20, 1.61488e-4),
        ("heat-cont", 4, 2.60844e-5),
        pytest.param("iss", 20, 1.20612e-3, marks=pytest.mark.slow),
    ],
)
def test_the_slicot_systems_have_their_published_errors(data_folder, name, size, published):
    plant = from_file(data_folder, name)
    assert hinf_norm(plant - balanced_truncation(plant, size=size)) == pytest.approx(
        published, 1e-5
    )


@pytest.mark.slow
def test_the_rail_has_its_published_hankel_values(data_folder):
    rail = from_file(data_folder, "rail")
    rom = balanced_truncation(rail, size=20)
    for values in (hankel_values(rail), rom.history.singular_values):
        assert values[[0, 19]] == pytest.approx([0.18881717, 6.7107e-4], rel=1e-5)
    assert values[20] <= error(rail, rom, 1e-3 * AXIS) <= rom.error_bound


@pytest.mark.slow
def test_the_power_grid_is_reduced_as_it_comes(data_folder):
    grid = from_file(data_folder, "bips98_606")
    rom = balanced_truncation(grid, size=40)
    assert poles(rom)[0] == pytest.approx(0.00294, rel=1e-2)
    assert error(grid, rom, 1j * np.geomspace(0.1, 100, 30)) <= rom.error_bound < 5


def insulated(n):
    plant = plate(n)
    a = plant.matrices()[0]
    return plant.with_(A=a - scipy.sparse.diags_array(a.sum(axis=1)))


def discrete(plant, dt=1e-2):
    a, b, c, _, e = plant.matrices()
    return LinearSystem(e + dt / 2 * a, b, c, E=e - dt / 2 * a, dt=dt)


def with_oscillator(plant, growth, share=1.0):
    a, b, c, _, e = plant.matrices()
    return LinearSystem(
        scipy.sparse.block_diag([a, [[growth, 300], [-300, growth]]]),
        np.vstack([b, np.full((2, 2), share)]),
        np.hstack([c, np.ones((3, 2))]),
        E=scipy.sparse.block_diag([e, np.eye(2)]),
    )


def free_chain(n):
    k = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    k[0, 0] = k[-1, -1] = 1
    one = scipy.sparse.eye_array(n)
    return SecondOrderSystem(one, 30 * k, 1e2 * k, np.eye(n, 1), np.eye(n)[-1]).first_order()


slow = pytest.mark.slow
LARGE = [
    pytest.param(lambda: plate(12, 30), id="unsymmetric"),
    pytest.param(lambda: insulated(12), id="integrator"),
    pytest.param(lambda: rod(120, 1e30), id="penalty rows"),
    pytest.param(lambda: plate(12), id="symmetric", marks=slow),
    pytest.param(lambda: plate(12, 300), id="windy", marks=slow),
    pytest.param(lambda: in_other_units(plate(12, 30), 0), id="units", marks=slow),
    pytest.param(lambda: (p := plate(12, 9)).with_(E=(1 + 0.3j) * p.E), id="complex", marks=slow),
    pytest.param(lambda: discrete(plate(12, 30)), id="discrete", marks=slow),
    pytest.param(lambda: rod(120, "unit rows"), id="unit rows", marks=slow),
    pytest.param(lambda: (p := plate(12)).with_(A=p.A + 70 * p.E), id="unstable", marks=slow),
    pytest.param(lambda: with_oscillator(plate(12), 2), id="growing", marks=slow),
    pytest.param(lambda: with_oscillator(plate(12), 0), id="undamped", marks=slow),
    pytest.param(lambda: with_oscillator(plate(12), 50, 1e-9), id="faint", marks=slow),
    pytest.param(lambda: free_chain(70), id="free body", marks=slow),
]


@pytest.mark.parametrize("make", LARGE)
def test_low_rank_gramians_give_what_dense_ones_do(make, request):
    plant = make()
    exact = balanced_truncation(plant, rtol=1e-4)
    request.getfixturevalue("low_rank")
    rom = balanced_truncation(plant, size=exact.size)
    assert (exact.certified, rom.certified, is_real(rom)) == (True, False, is_real(plant))
    assert exact.error_bound * (1 - 1e-4) <= rom.error_bound <= exact.error_bound * 1.01
    points = np.exp(1j * np.geomspace(1e-3, 3, 9)) if plant.dt else 31 * AXIS
    assert error(exact, rom, points) <= 0.01 * exact.error_bound


@pytest.mark.slow
def test_low_rank_norms_and_dc_matching_are_accurate(request):
    plant = plate(14, 20)
    rom = balanced_truncation(plant, size=12)
    exact = [f(p) for f in (h2_norm, hinf_norm) for p in (plant, plant - rom)]
    request.getfixturevalue("low_rank")
    assert [f(p) for f in (h2_norm, hinf_norm) for p in (plant, plant - rom)] == pytest.approx(
        exact
    )
    matched = balanced_truncation(plant, size=4, match_dc=True)
    close(matched.output(), response(plant, 0)[0].real, 1e-12)
    assert error(plant, matched) <= matched.error_bound


@pytest.mark.slow
def test_adi_converges_on_penzls_model(low_rank):
    assert h2_norm(penzl()) == pytest.approx(182.661175, rel=1e-8)


@pytest.mark.slow
def test_adi_on_iss_is_right_or_gives_an_error(data_folder, low_rank):
    try:
        norm = h2_norm(from_file(data_folder, "iss"))
    except mf.SolverError as problem:
        assert "did not converge" in str(problem)  # noqa: PT017
    else:
        assert norm == pytest.approx(0.0100572327, rel=1e-7)


@pytest.mark.slow
def test_an_iteration_that_does_not_converge_gives_no_bound(low_rank):
    k = scipy.sparse.diags_array(np.arange(1.0, 1500) ** 2)
    one, ones = scipy.sparse.eye_array(1499), np.ones(1499)
    ringing = SecondOrderSystem(one, 1e-3 * one, k, ones, None, Cv=ones).first_order()
    with pytest.raises(mf.SolverError, match=r"did not converge.*lightly damped"):
        balanced_truncation(ringing, size=10)


def test_the_wrong_sign_of_a_is_named_at_once(factorizations):
    with pytest.raises(mf.SolverError, match="sign of A"):
        balanced_truncation((plant := plate(80)).with_(A=-plant.A), size=10)
    assert len(factorizations) < 3


@pytest.mark.slow
def test_the_example_draws_the_rail_with_an_error_below_the_bound(
    data_folder, tmp_path, monkeypatch
):
    picture = tmp_path / "rail.png"
    arguments = ["", str(data_folder / "rail_5177_c60"), "--picture", str(picture)]
    monkeypatch.setattr("sys.argv", arguments)
    found = runpy.run_module("rail_bode", run_name="__main__")
    assert 1e-3 < found["left"].lines[2].get_ydata().max() < found["rom"].error_bound
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_solvers_own_operators_are_balanced_through_the_protocols():
    plant = plate(5, 5)
    a, b, c, _, e = map(dense, plant.matrices())
    theirs = LinearSystem(
        outside.Native(a), outside.seal(b), outside.seal(c.T), E=outside.Native(e)
    )
    close(*(balanced_truncation(p, size=4).transfer(AXIS) for p in (theirs, plant)), 1e-6)


def chain(n, **changes):
    k = 1e4 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    frame = SecondOrderSystem(np.eye(n), np.eye(n) + 2e-3 * k, k, np.eye(n)[3], np.eye(n)[3])
    return frame.with_(**changes)


@pytest.mark.parametrize(
    "changes", [{}, {"C": np.eye(16)[9]}, {"D": np.eye(16) + np.eye(16, k=1) / 2}]
)
def test_a_second_order_system_stays_so_and_its_bound_holds(changes):
    frame = chain(16, **changes)
    rom = balanced_truncation(frame, size=6)
    assert (type(rom), rom.size) == (SecondOrderSystem, 6)
    found = error(frame, rom, 1j * np.linspace(0, 200, 400))
    assert found <= rom.error_bound < 0.5 * hinf_norm(frame)
    assert "D" in changes or all(np.array_equal(m, m.T) for m in rom.matrices()[:3])


@pytest.mark.slow
def test_a_second_order_system_meets_a_tolerance_and_matches_dc():
    frame = chain(40)
    rom = balanced_truncation(frame, rtol=1e-2, match_dc=True)
    assert error(frame, rom, 1j * np.linspace(0, 200, 400)) <= rom.error_bound
    assert rom.error_bound <= 1e-2 * hinf_norm(frame)
    assert rom.size < 25
    close(rom.output(), frame.output())


@pytest.mark.parametrize("match_dc", [False, True])
def test_an_ill_conditioned_mass_costs_few_digits(match_dc):
    q = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    lags, s = np.geomspace(1, 1e-12, 20), 1j * np.geomspace(1e-2, 1e6, 20)
    plant = LinearSystem(-np.eye(20), np.eye(20)[0], np.eye(20)[0], E=q * lags @ q.T)
    rom = balanced_truncation(plant, size=20, match_dc=match_dc)
    exact = (q[0] ** 2 / (1 + s[:, None] * lags)).sum(axis=1)
    assert abs(rom.transfer(s).ravel() - exact).max() <= rom.error_bound < 1e-3


def test_the_bound_counts_what_an_ill_conditioned_stiffness_costs():
    n = 60
    bending = (np.eye(n) - 2 * np.eye(n, k=-1) + np.eye(n, k=-2)) * n**2
    k, m = bending.T @ bending, (4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)) / 6
    plant = SecondOrderSystem(m, k, k, np.eye(n)[-1], np.eye(n)[-1]).first_order()
    rom, tip = balanced_truncation(plant, size=20), (np.arange(1, n + 1) ** 2).sum() / n**4
    assert abs(rom.transfer(0).item() - tip) <= rom.error_bound < 1e-5 * tip


def test_penalty_rows_on_massless_rotations_change_nothing():
    h, n = 0.1, 10
    signs = np.array([1, h, -1, h])
    element = np.outer(signs, signs) * [[12, 6, 12, 6], [6, 4, 6, 2], [12, 6, 12, 6], [6, 2, 6, 4]]
    k, m = np.zeros((2 * n + 2, 2 * n + 2)), np.diag(np.tile([3 * h, 0], n + 1))
    for i in range(0, 2 * n, 2):
        k[i : i + 4, i : i + 4] += 2e3 / h**3 * element
    k[[0, 1], [0, 1]], tip = 1e30, np.eye(len(k))[-2]
    parts = ((m[p, p], k[p, p], tip[p]) for p in (slice(None), slice(2, None)))
    frames = [SecondOrderSystem(m, 2 * m + 1e-5 * k, k, b, b) for m, k, b in parts]
    close(*(balanced_truncation(frame, size=4).transfer(AXIS) for frame in frames), 1e-7)


def test_a_slow_pole_that_is_hardly_reached_or_seen_is_not_missed(low_rank):
    rates, shares = np.r_[1e-12, np.geomspace(1, 1e3, 150)], np.r_[1e-5, np.ones(150)]
    plant = LinearSystem(scipy.sparse.diags_array(-rates), shares, shares)
    rom = balanced_truncation(plant, size=4)
    assert abs(rom.output() - (shares**2 / rates).sum()) <= rom.error_bound < 10
