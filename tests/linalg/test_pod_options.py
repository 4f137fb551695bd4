"""POD by energy, about the mean, with weights, and of data that were rounded."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import morfunc as mf
from morfunc.errors import InputError, InputTypeError
from morfunc.linalg import pod


def with_values(values, dim, count, seed=0):
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.standard_normal((n, len(values))))[0] for n in (dim, count))
    return left * values @ right.T


def fewest(x, energy):
    squares = np.linalg.svd(x, compute_uv=False) ** 2
    return int(np.searchsorted(np.cumsum(squares), energy * squares.sum())) + 1


@given(st.integers(0, 99), st.integers(1, 11), st.sampled_from([1e-150, 1, 1e150]))
def test_energy_takes_the_fewest_modes_that_hold_it(seed, digits, unit):
    x, energy = with_values(0.31 ** np.arange(14), 30, 20, seed), 1 - 0.7 * 10.0**-digits
    assert len(pod(x * unit, energy=energy).modes) == fewest(x, energy)


@pytest.mark.parametrize("size", [None, 3, 20])
def test_energy_counts_the_values_that_an_iteration_never_computes(size):
    x = with_values(np.append(0.7 ** np.arange(8), np.full(92, 0.012)), 100, 1100)
    assert len(pod(x, energy=0.99, size=size).modes) == min(fewest(x, 0.99), size or 99)


def test_energy_that_is_met_exactly_is_enough():
    assert len(pod(np.diag([4, 3]), energy=0.64).modes) == 1
    assert len(pod(np.eye(10), energy=0.9).modes) == 9
    assert len(pod(np.diag([1, 1e-12, 0]), energy=1).modes) == 2


@pytest.mark.parametrize("energy", [0, 99.9, -1, np.nan])
def test_energy_is_a_fraction(energy):
    with pytest.raises(InputError, match="energy"):
        pod(np.eye(2), energy=energy)


def test_a_model_is_reduced_by_energy():
    fom = mf.problems.thermal_block(blocks=(2, 2), resolution=6)
    data = mf.snapshots(fom, fom.parameters.grid(2))
    squares = mf.pod(fom, data).history.singular_values ** 2
    rom = mf.pod(fom, data, energy=0.99)
    assert squares[: rom.size - 1].sum() < 0.99 * squares.sum() <= squares[: rom.size].sum()
    assert rom.history.reason == "energy"


@pytest.mark.parametrize("count", [7, 1500])
@pytest.mark.parametrize("kind", [float, np.float32])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_offset_leaves_no_modes(count, kind, weighted):
    x = (293.15 + with_values([3, 0.5], 60, count)).astype(kind)
    product = np.geomspace(1e-9, 1e-6, 60) if weighted else None
    result = pod(x, center=True, product=product)
    assert len(result.modes) == 2
    assert np.allclose(np.asarray(result.mean)[:, 0], x.mean(axis=1, dtype=float), 1e-14, 0)
    rebuilt = np.asarray(result.mean + result.modes @ result.coefficients)
    assert np.allclose(rebuilt, x, 8 * np.finfo(kind).eps, 0)
    assert not len(pod(np.repeat(x[:, :1], count, axis=1), center=True).modes)


def test_the_mean_is_zero_unless_it_is_asked_for():
    assert pod(np.ones((3, 2))).mean == mf.vectors(np.zeros(3))
    assert pod(np.ones((3, 0)), center=True).mean == mf.vectors(np.zeros(3))
    with pytest.raises(InputTypeError, match="center"):
        pod(np.eye(2), center=np.ones(2))


def test_weights_are_a_diagonal_product():
    x, weights = with_values([1, 0.1, 0.01], 40, 40) * (1 + 2j), np.geomspace(1e-9, 1e-3, 40)
    expected = np.linalg.svd(np.sqrt(weights)[:, None] * x, compute_uv=False)[:3]
    assert np.allclose(pod(x, product=weights).singular_values, expected, 1e-10, 0)
    q = np.asarray(mf.linalg.orthonormalize(x, product=list(weights)))
    assert np.allclose(q.conj().T * weights @ q, np.eye(3))


@pytest.mark.parametrize("weights", [[1, 0], [1, -1], [1, np.nan], [1, 1j], [1, 1, 1], [1]])
def test_bad_weights_are_refused(weights):
    with pytest.raises(InputError, match="weights"):
        pod(np.eye(2), product=weights)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("wrap", [np.asarray, mf.vectors, np.ndarray.tolist])
@pytest.mark.parametrize("kind", [np.float32, np.complex64])
def test_single_precision_adds_no_modes(unit, wrap, kind):
    x = with_values([1, 1e-3, 1e-6], 50, 20) * unit * (1 if kind is np.float32 else 1 + 0.3j)
    assert len(pod(wrap(x.astype(kind))).modes) == 3


def test_rounding_adds_no_modes_in_other_shapes_and_products():
    x = with_values([30, 3], 200, 30)
    assert len(pod(mf.vectors(x.astype(np.float16))).modes) == 2
    assert len(pod(np.tile(x[:20].astype(np.float32), (50, 3))).modes) == 2
    assert len(pod(np.float32([[0.1, 0.3], [0.7, 2.1]])).modes) == 1
    assert len(pod(with_values([1, 0.1], 200, 1100).astype(np.float32), size=9).modes) == 2
    smooth = np.sin(np.pi * np.linspace(0, 1, 2002)[1:-1, None] * [1, 2]) @ x[:2]
    stiff = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (2000, 2000))
    assert len(pod(smooth.astype(np.float32), product=stiff).modes) == 2


def test_single_precision_snapshots_add_no_modes_to_a_model():
    fom = mf.problems.thermal_block(blocks=(2, 1), resolution=6)
    data = mf.snapshots(fom, fom.parameters.grid(5))
    rounded = mf.Snapshots(data.samples, np.asarray(data.vectors, np.float32))
    assert mf.pod(fom, data, rtol=1e-6).size <= mf.pod(fom, rounded).size <= mf.pod(fom, data).size


@pytest.mark.parametrize("kind", [float, np.float32])
def test_exact_data_keep_their_small_modes(kind):
    steps = np.add.outer(np.arange(30), np.arange(30))
    for x in (steps + 1500, (steps + 1500) / 1024, steps + 2**23):
        x = x + np.diag(np.arange(30) == 3) * (x[0, 1] - x[0, 0])
        assert len(pod(x.astype(kind)).modes) == np.linalg.matrix_rank(x) == 3
    assert len(pod(np.diag(2.0 ** -np.arange(40)).astype(kind)).modes) == 40


def test_one_entry_in_double_precision_shows_that_nothing_was_rounded():
    x = with_values([1], 100, 10).astype(np.float32).astype(float)
    x[1, 1] += 1e-13
    assert len(pod(x).modes) == 10


def test_the_flow_over_a_step_has_its_published_singular_value(data_folder):
    x = np.load(data_folder / "snapshots" / "backstep_vx.npz")["vx"].T
    result = pod(x)
    assert result.singular_values[0] == pytest.approx(21810.53, abs=0.01)
    assert len(result.modes) < 100
    error = np.asarray(result.modes @ result.coefficients) - x
    assert np.linalg.norm(error) < 2e-7 * np.linalg.norm(x)
