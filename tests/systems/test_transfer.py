import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import Native, seal
from plants import dense, from_file, in_other_units, plate, random_plant, response
from support import K, laplacian, normal

import morfunc as mf
from morfunc.errors import CertificationError, InputError, SolverError
from morfunc.operators.matrix import ColumnOperator
from morfunc.systems import LinearSystem, SecondOrderSystem

AXIS = 1j * np.geomspace(1e-2, 1e2, 64)
#: These numbers of points take one solve, stacked solves, and a sum over modes.
PATHS = pytest.mark.parametrize("count", [1, 7, 64])


def same(actual, expected, tol=1e-9):
    assert actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * abs(expected).max())


@settings(max_examples=15)
@given(st.integers(0, 999), st.booleans(), st.booleans(), st.sampled_from([1, 7, 64]))
def test_every_path_gives_the_plain_formula_in_any_units(seed, complex_, mass, count):
    plant = random_plant(seed, complex_=complex_, mass=mass).with_(D=np.ones((3, 2)))
    s = AXIS[:count] + 0.1
    same(plant.transfer(s), response(plant, s))
    same(in_other_units(plant, seed).transfer(s), response(plant, s))


@PATHS
def test_the_output_matrix_is_not_conjugated(count):
    s = AXIS[:count]
    same(
        LinearSystem([[-1 + 2j]], [[3j]], [[1j]], E=[[2j]]).transfer(s)[:, 0, 0],
        -3 / (2j * s + 1 - 2j),
    )


@pytest.mark.parametrize("count", [1, 7, 300])
def test_a_structure_equals_its_formula_and_its_first_order_form(count):
    rng, s = np.random.default_rng(0), 1j * np.linspace(0.1, 3, count)
    m, d, k = normal(rng, 3, 5, 5, complex_=True)
    b, c, cv = normal(rng, 5, 2), *normal(rng, 2, 3, 5, complex_=True)
    frame = SecondOrderSystem(m, d, k, b, c, Cv=cv)
    expected = np.array([(c + z * cv) @ np.linalg.solve(z * z * m + z * d + k, b) for z in s])
    same(frame.transfer(s), expected)
    same(frame.first_order().transfer(s), expected)


@PATHS
def test_a_defective_matrix_is_no_obstacle(count):
    chain, s = LinearSystem(np.eye(9, k=1) - np.eye(9), np.eye(9)[-1], np.eye(9)[0]), AXIS[:count]
    np.testing.assert_allclose(chain.transfer(s).ravel(), (s + 1) ** -9.0, rtol=1e-9)


@PATHS
def test_penalty_rows_fix_their_unknowns(count):
    a, s = -laplacian(12).toarray(), AXIS[:count]
    b, c = np.eye(12)[0], np.eye(12)[[1, 5]]
    inner = LinearSystem(a[1:, 1:], a[1:, 0], c[:, 1:])
    a[0, 0] = -1e30
    same(LinearSystem(a, 1e30 * b, c).transfer(s), response(inner, s))


def test_sparse_and_foreign_operators_give_the_same():
    plant, s = plate(11, wind=5), AXIS[::16]
    same(plant.transfer(s), expected := response(plant, s))
    a, b, c, _, e = map(dense, plant.matrices())
    outputs = ColumnOperator(seal(c.T)).H
    same(LinearSystem(Native(a), seal(b), outputs, E=Native(e)).transfer(s), expected)


@pytest.mark.parametrize("count", [0, 3, 120])
def test_many_parameters_give_what_each_gives(count):
    rng, s = np.random.default_rng(1), 1j * np.linspace(0, 2, count)
    a, b, c, d = (
        mf.affine([1, K[0], 1j * K[1] ** 2], normal(rng, 3, *shape))
        for shape in [(4, 4), (4, 2), (3, 4), (3, 2)]
    )
    plant, samples = LinearSystem(a, b, c, d), mf.ParameterSpace(K).random(5)
    found = plant.transfer(s, samples)
    assert found.shape == (5, count, 3, 2)
    assert plant.transfer(s, samples[:0]).shape == (0, count, 3, 2)
    if count:
        same(found, np.array([response(plant, s, mu) for mu in samples]))


@pytest.mark.parametrize("others", [0, 5, 1000])
def test_a_pole_at_a_requested_point_is_named(others):
    plant = LinearSystem([[0, 1, 0], [-4, 0, 0], [0, 0, -1]], [0, 1, 1], [1, 0, 1])
    s = 1j * np.r_[np.linspace(2.1, 9, others), 2]
    with pytest.raises(SolverError, match=r"pole at s = 0\+2j"):
        plant.transfer(s)


def test_a_pole_among_many_parameters_is_named_with_its_parameter():
    plant = LinearSystem(mf.affine([mf.Parameter("a", -1, 1)], [np.eye(2)]), [1, 1], [1, 1])
    with pytest.raises(SolverError, match="pole at s = 0") as caught:
        plant.transfer([1j, 0], plant.parameters.grid(3))
    assert "mu" in str(caught.value) + "".join(getattr(caught.value, "__notes__", ()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((8, 7))}, "A"),
        ({"B": np.ones((7, 2))}, r"B must have shape \(8, inputs\)"),
        ({"C": np.ones((3, 7))}, "C"),
        ({"D": np.ones((2, 3))}, r"D must have shape \(3, 2\)"),
        ({"E": np.eye(7)}, "E must act on the states"),
        ({"A": np.full((8, 8), np.nan)}, "A"),
        ({"A": mf.time * np.eye(8)}, "cannot depend on morfunc.time"),
        ({"dt": 0}, "dt must be positive"),
    ],
)
def test_a_bad_part_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        random_plant(0).with_(**changes)


@pytest.mark.parametrize("s", [[[1j, 2j]], [np.nan], [np.inf]])
def test_bad_points_are_refused(s):
    with pytest.raises(InputError, match="s "):
        random_plant(0).transfer(s)


def test_a_system_is_a_frozen_value():
    a = -np.eye(2, dtype=int)
    plant = LinearSystem(a, [1, 2], [3, 4])
    a[0, 0] = 5
    plant.matrices()[0][:] = 0
    same(plant.output(), np.array([[11]]))
    assert pickle.loads(pickle.dumps(plant)) == plant != plant.with_(D=1)
    assert abs((plant - plant).transfer(AXIS)).max() < 1e-14


@pytest.mark.parametrize(("dt", "on", "off"), [(None, 2j, 1 + 2j), (0.1, np.exp(2j), 2j)])
def test_an_error_bound_is_certified_only_as_it_was_proved(dt, on, off):
    rom = random_plant(0, dt=dt).with_(history=mf.History(criterion="bound"), error_bound=0.5)
    assert rom.certified
    same(rom.estimate_transfer([on]), np.full((1, 3, 2), 0.5))
    with pytest.raises(CertificationError, match="holds only at"):
        rom.estimate_transfer([on, off])
    assert not rom.with_(history=mf.History(criterion="indicator")).certified
    assert not rom.with_(error_bound=0.1).certified
    changed = rom.with_(D=np.ones((3, 2)))
    assert not changed.certified
    with pytest.raises(CertificationError, match="no error estimate"):
        changed.estimate_transfer([on])


@pytest.mark.parametrize("name", ["build", "iss", "heat-cont"])
@pytest.mark.slow
def test_the_published_magnitudes_are_reproduced(data_folder, name):
    table = mf.io.read_matrices(data_folder / "systems" / f"{name}.mat")
    found = abs(from_file(data_folder, name).transfer(1j * table["w"].ravel()))
    same(found.transpose(0, 2, 1).reshape(len(found), -1), table["mag"], 1e-8)


def test_the_gains_of_a_circuit_of_higher_index_are_reproduced(data_folder):
    gains = np.linalg.norm(from_file(data_folder, "MNA_1").transfer([1j, 1e9j]), 2, axis=(1, 2))
    np.testing.assert_allclose(gains, [18277.0082, 6.71235601], rtol=1e-7)
