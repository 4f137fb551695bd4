"""`project` and `moment_matching`, against Taylor coefficients from plain NumPy."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from interpolated import chain, foreign, held_plate, ladder, taylor
from plants import dense, from_file, in_other_units, plate, random_plant, response

import morfunc as mf
from morfunc.errors import InputError, InputTypeError, MorfuncWarning, SolverError
from morfunc.systems import LinearSystem, SecondOrderSystem, moment_matching, project
from morfunc.systems.base import form_of

may_be_unstable = pytest.mark.filterwarnings("ignore:the reduced system interpolates")
seeds = st.integers(0, 10**6)


def assert_matches(small, plant, points, count=1, rtol=1e-7):
    for s in points:
        for found, wanted in zip(taylor(small, s, count), taylor(plant, s, count), strict=True):
            assert abs(found - wanted).max() <= rtol * abs(wanted).max()


def is_real(system):
    return not any(np.iscomplexobj(matrix) for matrix in system.matrices())


def test_a_projection_is_the_product_of_the_matrices():
    plant = random_plant(0, complex_=True, mass=True)
    v, w = np.random.default_rng(0).standard_normal((2, 8, 3)) + 1j
    a, b, c, d, e = plant.matrices()
    wanted = w.conj().T @ a @ v, w.conj().T @ b, c @ v, d, w.conj().T @ e @ v
    for found, matrix in zip(project(plant, v, w).matrices(), wanted, strict=True):
        np.testing.assert_allclose(found, matrix, atol=1e-12)


def test_bad_bases_are_refused():
    plant = random_plant(0)
    with pytest.raises(InputError, match="basis must have shape"):
        project(plant, np.eye(7))
    with pytest.raises(InputError, match="must have 2 vectors"):
        project(plant, np.eye(8, 2), np.eye(8, 3))
    with pytest.raises(InputError, match="linearly dependent"):
        project(plant, np.ones((8, 2)))
    with pytest.raises(InputTypeError, match="takes a LinearSystem"):
        project(np.eye(8), np.eye(8))
    assert project(plant, np.r_[[[1, 1], [1e-20, 0]], np.zeros((6, 2))]).size == 2


@may_be_unstable
@settings(max_examples=10)
@given(seeds, st.booleans(), st.sampled_from([None, 0.1]), st.sampled_from([None, True, False]))
def test_the_moments_match(seed, complex_, dt, one_sided):
    inputs, outputs, count = np.random.default_rng(seed).integers(1, 4, 3).tolist()
    plant = random_plant(seed, 30, inputs, outputs, complex_=complex_, mass=True, dt=dt)
    points = [1.5, 0.3 + 2j, 0.3 - 2j, 1.5]
    small = moment_matching(plant, points, moments=count, one_sided=one_sided)
    assert_matches(small, plant, points, count * (2 if one_sided is False else 1))
    assert small.size <= 3 * count * (max(inputs, outputs) if one_sided is False else inputs)
    assert (is_real(small), small.dt) == (not complex_, dt)


@may_be_unstable
@settings(max_examples=4)
@given(seeds, st.booleans())
def test_directions_take_one_state_each(seed, complex_):
    plant = random_plant(seed, 20, 3, 2, complex_=complex_)
    points, directions = [1, -2j], np.array([[1, 2, 0], [1j, 0, 1]])
    small = moment_matching(plant, points, moments=2, directions=directions)
    assert small.size == (4 if complex_ else 6)
    for s, direction in zip(points, directions, strict=True):
        wanted = taylor(plant, s, 2) @ direction
        np.testing.assert_allclose(taylor(small, s, 2) @ direction, wanted, rtol=1e-7)


@pytest.mark.slow
@may_be_unstable
@settings(max_examples=3)
@given(seeds, st.sampled_from([1e-9, 1e9]))
def test_units_change_nothing(seed, unit):
    rates = np.geomspace(1, 100, 30)
    modal = LinearSystem(-np.diag(rates), np.cos(rates), np.ones(30))
    for plant in (random_plant(seed, 20, 2, 2), plate(11, wind=5.0), modal):
        other = in_other_units(plant, seed, decades=10)
        other, points = other.with_(E=unit * other.E), np.array([0, 3j])
        one = moment_matching(plant, points, moments=2, one_sided=False)
        two = moment_matching(other, points / unit, moments=2, one_sided=False)
        wanted = one.transfer([7j])
        assert abs(two.transfer([7j / unit]) - wanted).max() < 1e-6 * abs(wanted).max()


def test_many_moments_converge_where_raw_ones_would_be_dependent():
    rates = np.geomspace(1, 1e3, 200)
    plant = LinearSystem(scipy.sparse.diags_array(-rates), np.ones(200), np.ones(200))
    small = moment_matching(plant, 0, moments=40)
    assert small.size == 40
    np.testing.assert_allclose(small.transfer(30j), response(plant, 30j), rtol=1e-8)


@pytest.mark.parametrize("one_sided", [None, True, False])
def test_an_exhausted_space_gives_the_exact_system(one_sided):
    plant = LinearSystem(-np.diag([1, 2, 3, 4]), [[1, 2], [1, 2], [0, 0], [0, 0]], [1, 1, 1, 0])
    small = moment_matching(plant, [0, 1j], moments=3, one_sided=one_sided)
    np.testing.assert_allclose(small.transfer(9j), response(plant, 9j))
    assert moment_matching(plant.with_(B=np.zeros((4, 2))), 1).size == 0


@may_be_unstable
def test_infinity_gives_the_markov_parameters():
    plant = random_plant(1, 20, 1, 1, mass=True)

    def markov(system):
        a, b, c, _, e = system.matrices()
        a, b = np.linalg.solve(e, a), np.linalg.solve(e, b)
        return [c @ np.linalg.matrix_power(a, k) @ b for k in range(6)]

    small = moment_matching(plant, [np.inf, 0], moments=3)
    np.testing.assert_allclose(markov(small), markov(plant), rtol=1e-8)
    with pytest.raises(InputError, match="regular E"):
        moment_matching(ladder(5), np.inf)


def test_a_circuit_stays_passive_and_keeps_its_feedthrough():
    plant, points = ladder(30), [0, 3e8j, 1e9j]
    small = moment_matching(plant, points, moments=2)
    assert_matches(small, plant, points, 2)
    assert small.size <= 10
    assert small.matrices()[3] == pytest.approx(50)
    assert small.transfer(1j * np.geomspace(1e5, 1e13, 200)).real.min() > 0


@pytest.mark.parametrize("kind", ["penalty", "unit rows"])
@pytest.mark.parametrize("driven", [False, True])
@may_be_unstable
def test_boundary_rows_do_no_harm(kind, driven):
    plant, plain = held_plate(kind, driven)
    small = moment_matching(plant, [0, 30j], moments=3)
    assert_matches(small, plain, [0, 30j], 3, rtol=1e-6)


@may_be_unstable
@pytest.mark.parametrize("one_sided", [None, False])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_structure_stays_second_order(one_sided, unit):
    frame, points = chain(40, unit), [0, 0.7j / unit]
    small = moment_matching(frame, points, moments=3, one_sided=one_sided)
    assert (type(small), small.size) == (SecondOrderSystem, 9)
    assert_matches(small, frame, points, 3 if one_sided is None else 6, rtol=1e-6)
    if one_sided is None:
        assert all(np.array_equal(m, m.T) for m in small.matrices()[:3])


def test_undamped_and_hysteretic_structures_stay_symmetric():
    frame = chain(40).with_(D=None)
    assert_matches(moment_matching(frame, 0, moments=5), frame, [0], 5)
    lossy = frame.with_(K=(1 + 0.02j) * frame.K)
    small = moment_matching(lossy, [0, 0.5j], moments=2)
    assert_matches(small, lossy, [0, 0.5j], 2)
    np.testing.assert_allclose(small.matrices()[2], small.matrices()[2].T, atol=1e-13)


@pytest.mark.parametrize("s", [0.3, 0.1 + 0.5j])
def test_the_first_order_form_is_solved_through_the_second_order_one(s):
    frame = chain(120)
    frame = frame.with_(D=frame.D + (0.1 + 0.2j) * np.eye(120, k=1))
    a, _, _, _, e = map(dense, frame.first_order().matrices())
    solver = form_of(frame).first_order.pencil.solver(s)
    load = np.random.default_rng(0).standard_normal((240, 2))
    for solve, matrix in zip(solver, (s * e - a, (s * e - a).conj().T), strict=True):
        np.testing.assert_allclose(matrix @ np.asarray(solve(mf.vectors(load))), load, atol=1e-10)


def test_parameters_stay():
    plain = plate(6)
    k = mf.Parameter("k", 1, 10)
    plant = plain.with_(A=k * plain.A)
    small = moment_matching(plant, [0, 5j], mu=3)
    assert small.parameters == plant.parameters
    np.testing.assert_allclose(small.transfer([0, 5j], 3), response(plant, [0, 5j], 3), rtol=1e-8)
    np.testing.assert_allclose(small.transfer(10j, 6), response(plant, 10j, 6), rtol=1e-8)
    with pytest.raises(InputError, match="needs mu="):
        moment_matching(plant, 0)


def test_lost_stability_is_told():
    plant = LinearSystem([[0, 1], [-2, -3]], [0, 1], [1, 2])
    with pytest.warns(MorfuncWarning, match="unstable pole 2"):
        moment_matching(plant, 0)
    moment_matching(plant.with_(A=[[0, 1], [2, -3]]), 0, moments=2)


@may_be_unstable
def test_a_singular_projection_is_refused_or_avoided():
    plant = LinearSystem([[0, 1], [-2, -3]], [0, 1], [0, 1])  # It has a zero at s = 0.
    with pytest.raises(SolverError, match=r"singular at s = 0.*leave out one_sided"):
        moment_matching(plant, 0, one_sided=True)
    assert moment_matching(plant, 0).transfer(0) == pytest.approx(0)


def test_bad_requests_are_refused():
    plant = LinearSystem(-np.diag([1, 2]), np.eye(2), [1, 1])
    for points in ([], [np.nan], np.ones((2, 2))):
        with pytest.raises(InputError, match="points must be"):
            moment_matching(plant, points)
    with pytest.raises(InputError, match=r"directions must have shape \(1, 2\)"):
        moment_matching(plant, 1, directions=[1, 2, 3])
    with pytest.raises(InputError, match="moments"):
        moment_matching(plant, 1, moments=0)
    with pytest.raises(InputTypeError, match="one_sided"):
        moment_matching(plant, 1, one_sided="yes")
    with pytest.raises(SolverError, match="pole at s = -2"):
        moment_matching(plant, -2)


@may_be_unstable
@pytest.mark.parametrize("real_only", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("one_sided", [None, False])
def test_a_foreign_solver_gives_the_same(real_only, one_sided):
    plant = plate(4, wind=3.0)
    outer = foreign(plant, real_only)
    np.testing.assert_allclose(outer.transfer([0, 40j]), response(plant, [0, 40j]), rtol=1e-9)
    small = moment_matching(outer, [0, 40j], one_sided=one_sided)
    assert is_real(small)
    assert_matches(small, plant, [0, 40j], 1 if one_sided is None else 2)


@pytest.mark.slow
@pytest.mark.parametrize("real_only", [False, True])
def test_a_foreign_structure_is_reduced(real_only):
    frame = chain(12)
    small = moment_matching(foreign(frame, real_only), [0.4j], moments=3)
    assert_matches(small, frame, [0.4j], 3)


@pytest.mark.slow
def test_the_improper_circuit_is_interpolated_and_stays_passive(data_folder):
    plant = from_file(data_folder, "MNA_1")
    small = moment_matching(plant, [1j, 1e9j])
    gains = np.linalg.norm(small.transfer([1j, 1e9j]), 2, axis=(1, 2))
    np.testing.assert_allclose(gains, [18277.0082, 6.71235601], rtol=1e-7)
    np.testing.assert_allclose(small.transfer(2e9j), plant.transfer(2e9j), atol=1e-2)
    a, b, c, _, e = map(dense, small.matrices())
    np.testing.assert_allclose(c, b.T, atol=1e-12 * abs(b).max())
    assert np.linalg.eigvalsh(a + a.T).max() < 1e-12 * abs(a).max()
    assert np.linalg.eigvalsh(e).min() > -1e-12 * abs(e).max()


@pytest.mark.parametrize("moments", [1, 2, 3])
def test_the_default_is_one_sided_where_two_sides_lose_stability(moments):
    rescued = 0
    for seed in range(12):
        plant = random_plant(seed, 12, 1, 1)
        with warnings.catch_warnings(record=True):
            warnings.simplefilter("always")
            options = [{"one_sided": False}, {"one_sided": True}, {}]
            roms = [mf.systems.moment_matching(plant, [1], moments=moments, **o) for o in options]
        two, one, default = (mf.systems.poles(rom)[0].real < 0 for rom in roms)
        assert default == (two or one)
        rescued += one and not two
    assert rescued
