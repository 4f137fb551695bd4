"""Surrogates from snapshots, against the functions that made the data."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import seal, unseal

import morfunc as mf
from morfunc.errors import AbilityError, MorfuncWarning
from morfunc.learn import surrogate

X = np.linspace(0, 1, 40)[:, None]
LINE = mf.ParameterSpace(mf.Parameter("a", 0, 1))
SQUARE = mf.ParameterSpace(mf.Parameter("a", 0, 1, size=2))


def wave(samples):
    m = np.asarray(samples)
    return 2 + np.sin(X * (1 + 3 * m[:, 0]) + m[:, -1])


def kink(samples):
    return abs(X - np.asarray(samples).mean(axis=1))


def fitted(function, samples, **options):
    return surrogate(mf.Snapshots(samples, function(samples)), **options)


def predicted(rom, samples):
    return np.asarray(rom.reconstruct(mf.sweep(rom, samples, solutions=True).solutions))


def errors(rom, function, samples):
    u = function(samples)
    return np.linalg.norm(predicted(rom, samples) - u, axis=0) / np.linalg.norm(u, axis=0)


class Cubic:
    """A regressor of one parameter."""

    def fit(self, x, y):
        self.coefficients = np.linalg.lstsq(np.vander(x[:, 0], 4), y, rcond=None)[0]

    def predict(self, x):
        return np.vander(x[:, 0], 4) @ self.coefficients


class SingleCubic(Cubic):
    def fit(self, x, y):
        if y.ndim != 1:
            raise ValueError("y must be a vector")
        super().fit(x, y)


@settings(max_examples=4)
@given(st.integers(0, 99), st.sampled_from([0, 1e-2]))
def test_training_points_are_reproduced_whatever_their_scales(seed, noise):
    space = mf.ParameterSpace([mf.Parameter("E", 1e9, 2e11), mf.Parameter("d", 1e-9, 1e-8)])
    u = wave(SQUARE.random(9, seed)) + noise * np.random.default_rng(seed).random((40, 9))
    rom = surrogate(mf.Snapshots(samples := space.random(9, seed), u))
    np.testing.assert_allclose(predicted(rom, samples), u, atol=1e-9)


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 99))
def test_order_and_units_change_nothing(seed):
    samples, fresh = SQUARE.sobol(16, seed), SQUARE.random(5).to_numpy() / 2 + 0.25
    order = np.random.default_rng(seed).permutation(16)
    space = mf.ParameterSpace(
        [mf.Parameter("a", 1e9, 3e9), mf.Parameter("b", 1e-6, 1, scale="log")]
    )

    def converted(m):
        return space.samples(np.column_stack([1e9 + 2e9 * m[:, 0], 1e-6 ** (1 - m[:, 1])]))

    rom, u = fitted(kink, samples), kink(samples)[:, order]
    other = surrogate(mf.Snapshots(converted(samples.to_numpy()[order]), 1e-20 * u))
    np.testing.assert_allclose(other.validation_errors, rom.validation_errors[order], rtol=1e-5)
    np.testing.assert_allclose(
        1e20 * predicted(other, converted(fresh)), predicted(rom, fresh), atol=1e-6
    )
    kelvin = surrogate(mf.Snapshots(samples, kink(samples) + 293))
    np.testing.assert_allclose(predicted(kelvin, fresh) - 293, predicted(rom, fresh), atol=1e-6)


def test_an_offset_does_not_hide_the_modes_from_rtol():
    rom = fitted(lambda m: 1e4 + wave(m), samples := LINE.grid(9), rtol=1e-3)
    assert rom.size < 9
    assert abs(predicted(rom, samples) - 1e4 - wave(samples)).max() < 5e-3


@pytest.mark.parametrize("regressor", [None, Cubic()])
def test_the_basis_has_not_seen_the_left_out_snapshot(regressor):
    with pytest.warns(MorfuncWarning, match="hardly better"):
        rom = surrogate(mf.Snapshots(LINE.grid(8), np.eye(8)), regressor=regressor)
    assert rom.validation_errors.min() >= 1 - 1e-12
    assert rom.truncate(4).validation_errors.min() >= 1 - 1e-12


def test_validation_errors_are_those_of_fits_without_each_snapshot():
    samples = LINE.grid(9)
    rom, u, a = (
        fitted(kink, samples, size=3, regressor=Cubic()),
        kink(samples),
        np.linspace(0, 1, 9),
    )
    for size, i in np.ndindex(4, 9):
        rest = np.delete(u, i, axis=1)
        basis = np.linalg.svd(rest)[0][:, :size]
        guess = basis @ basis.T @ np.polyval(np.polyfit(np.delete(a, i), rest.T, 3), a[i])
        expected = np.linalg.norm(guess - u[:, i]) / np.linalg.norm(u[:, i])
        assert rom.truncate(size).validation_errors[i] == pytest.approx(expected)


@pytest.mark.parametrize("shift", [0, 1e-12, 1e-4])
def test_repeats_neither_break_nor_flatter_the_fit(shift):
    a = np.linspace(0, 0.99, 9)
    rom = fitted(kink, LINE.samples(np.concatenate([a, a + shift, a[:3] + 2 * shift])))
    fresh = errors(rom, kink, LINE.samples(np.linspace(0, 0.99, 50))).mean()
    assert fresh < 0.03
    assert rom.validation_errors.mean() > fresh


@pytest.mark.slow
@pytest.mark.parametrize("samples", [SQUARE.sobol(32), SQUARE.grid(6)], ids=["sobol", "grid"])
@pytest.mark.parametrize("function", [wave, kink, lambda m: wave(np.asarray(m)[:, :1])])
def test_the_validation_error_is_near_that_on_fresh_data(samples, function):
    rom = fitted(function, samples)
    ratio = rom.validation_errors.mean() / errors(rom, function, SQUARE.random(200)).mean()
    # Where errors fall exponentially with the spacing, a gap in the data costs more than threefold.
    assert 1 / 3 < ratio < (3 if function is kink else 10)


@pytest.mark.slow
def test_many_snapshots_need_few_centers_and_are_still_reproduced():
    u = wave(samples := SQUARE.sobol(800)) + 1e-3 * np.random.default_rng(0).normal(size=(40, 800))
    rom = surrogate(mf.Snapshots(samples, u))
    assert len(rom.model.coefficients.regression.centers) < 800
    np.testing.assert_allclose(predicted(rom, samples), u, atol=1e-6)
    assert errors(rom, wave, SQUARE.random(100)).mean() < rom.validation_errors.mean() < 1e-3


def test_idle_and_fixed_parameters_cost_no_accuracy():
    space = mf.ParameterSpace([mf.Parameter("a", 0, 1, size=3), mf.Parameter("b", 7, 7)])

    def function(samples):
        return wave(np.asarray(samples)[:, :1])

    assert errors(fitted(function, space.sobol(16)), function, space.random(20)).max() < 1e-3


def test_a_gaussian_process_smooths_noise_and_knows_its_error():
    rng = np.random.default_rng(0)

    def noisy(samples):
        return wave(samples) + 0.01 * rng.standard_normal((40, len(samples)))

    u, fresh = noisy(samples := LINE.grid(40)), LINE.random(200)
    rom = surrogate(mf.Snapshots(samples, u), regressor="gaussian", outputs=u[-2:].T * [1, 1e6])
    assert abs(predicted(rom, samples) - wave(samples)).mean() < 0.005
    misses = predicted(rom, fresh) - noisy(fresh)
    assert np.mean((np.linalg.norm(misses, axis=0) / rom.spread(fresh)) ** 2) == pytest.approx(
        1, 0.3
    )
    misses = mf.sweep(rom, fresh).outputs - noisy(fresh)[-2:].T * [1, 1e6]
    np.testing.assert_allclose((misses / rom.output_spread(fresh)).std(axis=0), 1, atol=0.4)
    assert rom.spread(fresh[0]) == pytest.approx(rom.spread(fresh)[0])
    assert rom.truncate(1).spread(0.5) > rom.spread(0.5)
    with pytest.raises(AbilityError, match="gaussian"):
        fitted(wave, LINE.grid(6)).spread(0.5)


@pytest.mark.parametrize("kind", [Cubic, SingleCubic])
def test_any_regressor_serves_is_left_alone_and_is_saved_by_name(kind, tmp_path):
    def cubic(samples):
        return (X + 1j * np.asarray(samples).T) ** 3

    regressor, path = kind(), tmp_path / "rom.npz"
    rom = fitted(cubic, LINE.grid(7), regressor=regressor, outputs=np.linspace(0, 1, 7) ** 2)
    assert vars(regressor) == {}
    with pytest.raises(mf.InputError, match="external="):
        mf.save(rom, path)
    mf.save(rom, path, external={"cubic": regressor})
    loaded = mf.load(path, external={"cubic": kind()})
    assert errors(loaded, cubic, LINE.random(3)).max() < 1e-12
    assert loaded.output(0.3) == pytest.approx([0.09])
    other = type("Other", (kind,), {"predict": lambda self, x: 2 * kind.predict(self, x)})
    with pytest.warns(MorfuncWarning, match="predicts otherwise"):
        mf.load(path, external={"cubic": other()}).solve(0.3)


def test_complex_trajectories_and_their_outputs_come_back_the_right_way_round(tmp_path):
    times, samples, fresh = np.array([2.0, 2.5, 4]), LINE.grid(12), LINE.random(3)

    def states(points):
        return np.hstack([np.exp(1j * X * a * times) for a in np.asarray(points)[:, 0]])

    def outputs(points):
        return states(points)[-3:].reshape(3, -1, 3).transpose(1, 0, 2) * [[1], [1e-9], [1e9]]

    rom = fitted(states, samples, times=times, outputs=outputs(samples))
    assert errors(rom, states, fresh).max() < 1e-4
    np.testing.assert_allclose(mf.sweep(rom, fresh).outputs, outputs(fresh), rtol=1e-3)
    assert rom.output_validation_errors.shape == (12, 3)
    assert rom.output_validation_errors.max() < 1e-2
    assert rom.times.tolist() == times.tolist()
    mf.save(rom, tmp_path / "rom")
    assert mf.load(tmp_path / "rom") == rom == pickle.loads(pickle.dumps(rom))
    mf.save(rom, tmp_path / "rom", basis=False)
    assert mf.load(tmp_path / "rom") == rom.with_(basis=None)


def test_vectors_stay_in_their_solver_and_modes_are_orthonormal_in_the_product():
    samples, weights = LINE.grid(10), 1 + X[:, 0]
    rom = surrogate(mf.Snapshots(samples, seal(wave(samples))))
    np.testing.assert_allclose(unseal(rom.reconstruct(rom.solve(0.5))), wave([[0.5]]), atol=1e-5)
    basis = np.asarray(fitted(wave, samples, size=3, product=weights).basis)
    np.testing.assert_allclose(basis.T * weights @ basis, np.eye(3), atol=1e-12)


@pytest.mark.parametrize("value", [0, 5])
def test_constant_data_is_predicted(value):
    rom = surrogate(mf.Snapshots(LINE.grid(4), np.full((6, 4), value)), outputs=np.full(4, value))
    np.testing.assert_allclose(predicted(rom, [0.4]), value)
    np.testing.assert_allclose(rom.output(0.4), value)
    assert rom.validation_errors.max() < 1e-12


def test_it_warns_outside_the_data():
    rom = fitted(wave, LINE.samples(np.linspace(0.02, 0.5, 8)))
    rom.solve(0)
    for mu in (0.6, -0.01):
        with pytest.warns(MorfuncWarning, match=r"a from 0\.02 to 0\.5"):
            rom.solve(mu)
    rom = fitted(wave, SQUARE.samples(np.linspace([0, 0], [1, 1], 12)))
    with pytest.warns(MorfuncWarning, match="no sample near"):
        mf.sweep(rom, [[0.5, 0.5], [0.9, 0.1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": np.ones(3)}, "row for each of the 4"),
        ({"outputs": [1, 2, np.nan, 4]}, "NaN"),
        ({"times": [0, 1, 2]}, "each of the 2 vectors"),
        ({"times": [1, 0]}, "rise"),
        ({"times": [[0, 1], [0, 1], [0, 1], [0, 2]]}, "unequal times"),
        ({"regressor": "forest"}, "'gaussian'"),
        ({"regressor": Cubic}, "an object with"),
        ({"folder": "runs"}, "for a model"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mf.MorfuncError, match=message):
        surrogate(mf.Snapshots(LINE.grid(4), wave(LINE.grid(8))), **options)


def test_bad_data_is_named():
    for values in ([0.5], [0, 1], [0, 1, 1, 0]):
        with pytest.raises(mf.InputError, match="too few samples"):
            fitted(wave, LINE.samples(values))
    with pytest.raises(mf.InputError, match="NaN"):
        fitted(lambda m: wave(m) * [1, np.nan, 1], LINE.grid(3))
    with pytest.raises(mf.InputError, match="common times"):
        surrogate(mf.Snapshots(LINE.grid(3), wave(LINE.grid(4)), counts=[1, 2, 1]))
    with pytest.raises(mf.errors.InputTypeError, match="Snapshots"):
        surrogate(np.eye(3))


@pytest.mark.slow
def test_it_is_a_reduced_model_like_any_other(block):
    data = mf.snapshots(block, block.parameters.sobol(16))
    rom = surrogate(data, size=8, product=block.product, outputs=block)
    assert not rom.certified
    mf.testing.check_model(rom)
    analysis = mf.error_analysis(rom, block, block.parameters.random(10), sizes=[1, 8])
    assert analysis.errors[1].mean() < analysis.errors[0].mean()
    assert analysis.output_errors.max() < 0.1
    pyplot = pytest.importorskip("matplotlib.pyplot")
    for plot in (mf.plot.convergence, mf.plot.singular_values):
        pyplot.close(plot(rom).figure)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the surrogate extrapolates")
def test_the_step_flow_is_predicted_as_well_as_by_thin_plate_splines(data_folder):
    with np.load(data_folder / "snapshots" / "backstep_vx.npz") as file:
        a, u = file["params"], file["vx"].T
    space, found = mf.ParameterSpace(mf.Parameter("a", a.min(), a.max())), []
    for fold in np.split(np.arange(500), 5):
        rom = surrogate(mf.Snapshots(space.samples(np.delete(a, fold)), np.delete(u, fold, 1)))
        found.append(
            [errors(r, lambda _, f=fold: u[:, f], a[fold]) for r in (rom, rom.truncate(10))]
        )
    assert (np.mean(found, axis=(0, 2)) < [2.2e-6, 1.2e-5]).all()


def test_small_snapshots_that_drown_among_large_ones_get_a_warning():
    samples = mf.ParameterSpace(mf.Parameter("k", 1e-6, 1e2, scale="log")).random(30, seed=1)
    with pytest.warns(MorfuncWarning, match="differ by decades"):
        surrogate(mf.Snapshots(samples, (1 + X) / (samples.to_numpy().T + 1e-3 * X)))
