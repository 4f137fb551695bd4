import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import Native, Sealed, Space, seal
from plants import dense, from_file, in_other_units, plate, random_plant, response
from support import laplacian, normal, spd

import morfunc as mf
from morfunc.errors import CertificationError, InputError, MorfuncWarning, SolverError
from morfunc.operators.matrix import ColumnOperator
from morfunc.systems import LinearSystem, SecondOrderSystem, frequency_greedy

K = mf.Parameter("k", 0.1, 10, scale="log")
WIDE = mf.Parameter("k", 1e-6, 1e2, size=2, scale="log")
S = 1j * np.r_[0, np.geomspace(1e-2, 1e3, 25)]
FEW = [0.1, 1, 10]


def exact(plant, s, mu=None):
    if isinstance(plant, LinearSystem):
        return response(plant, s, mu)
    m, d, k, b, c = map(dense, plant.matrices(mu))
    return np.array([c @ np.linalg.solve(z * z * m + z * d + k, b) for z in s])


def check(plant, rom, s, mu=None, rtol=None, expected=None):
    """Hold the error below the bound, if there is one, and below `rtol` times the peak."""
    expected = exact(plant, s, mu) if expected is None else expected
    errors = abs(rom.transfer(s, mu) - expected)
    assert (
        not rom.certified
        or (errors <= rom.estimate_transfer(s, mu) + 1e-15 * abs(expected).max()).all()
    )
    assert rtol is None or errors.max() <= rtol * np.linalg.norm(expected, 2, axis=(1, 2)).max()


def rod(ends="eliminated", n=30):
    """Return heat flow with one input inside, and with a second one at an end that has a row."""
    a, e, rows = -1e2 * laplacian(n).toarray(), np.eye(n), np.zeros((n, n))
    b = np.eye(n)[:, [n // 2]]
    if ends.startswith("unit"):
        a[[0, -1]], e[[0, -1]], rows[[0, -1], [0, -1]] = 0, 0, 1
    elif ends.startswith("penalty"):
        rows[[0, -1], [0, -1]] = -1e30
    if ends.endswith("input"):
        b = np.column_stack([b, rows[:, 0]])
    return LinearSystem(mf.affine([K, 1], [a, rows]), b, np.eye(n)[[0, 7]], E=e)


def chain(a, b, n=60, free=False):
    """Return masses and springs in SI units, with Rayleigh damping."""
    k, m = 1e9 * laplacian(n).toarray(), 1e-2 * np.eye(n)
    k[[0, -1], [0, -1]] -= 1e9 * free
    return SecondOrderSystem(m, a * m + b * k if a or b else None, k, np.eye(n)[7], np.eye(n)[[20]])


def layers(n=48, wind=0):
    """Return a rod with two inclusions of any conductivity."""
    slopes, material = n * np.diff(np.eye(n + 1), axis=0)[:, 1:], np.arange(n) * 5 // n
    a = [-d.T @ d for d in (slopes[material % 2 == 0], *(slopes[material == q] for q in (1, 3)))]
    a[0] += wind * (np.eye(n, k=1) - np.eye(n, k=-1)) - 10 * np.diag(material % 2 == 0)
    return LinearSystem(mf.affine([1, *WIDE], a), np.eye(n)[-1], np.eye(n)[[n // 2, -1]])


@pytest.fixture(scope="module")
def reduced():
    return rod(), frequency_greedy(rod(), (0, 1e3), FEW, rtol=1e-3)


@settings(max_examples=6)
@given(st.integers(0, 999), st.booleans(), st.booleans(), st.integers(1, 9))
def test_the_bound_holds_at_any_size_frequency_and_parameter(seed, complex_, second, size):
    rng = np.random.default_rng(seed)
    p, q, e, d = (spd(rng, 9, complex_) for _ in range(4))
    b, c = (mf.affine([1, K], normal(rng, 2, *s, complex_=complex_)) for s in [(9, 2), (3, 9)])
    skew = normal(rng, 9, 9, complex_=complex_)
    if second:
        plant = SecondOrderSystem(K * e, mf.affine([0.01 * K, 0.02], [d, e]), K * p + q, b, c)
    else:
        a = mf.affine([-1, -K, 3], [p, q, skew - skew.conj().T])
        plant = LinearSystem(a, b, c, np.ones((3, 2)), K * e)
    rom = frequency_greedy(plant, (0.1, 2), FEW[::2], size=size)
    assert type(rom) is type(plant)
    assert rom.certified
    assert rom.size == size
    assert np.iscomplexobj(rom.matrices(1)[0]) <= complex_
    for mu in (0.05, 3):
        check(plant, rom, np.r_[S, -S], mu)
        check(plant, rom.truncate(size // 2), S, mu)


def test_the_tolerance_is_met_and_the_system_stays_symmetric(reduced):
    plant, rom = reduced
    assert (rom.history.reason, rom.history.criterion) == ("rtol", "estimate")
    assert rom.size < 25
    for mu in (0.13, 4):
        check(plant, rom, S, mu, 1e-3)
    a, *_, e = rom.matrices(2)
    assert np.array_equal(a, a.T)
    assert np.array_equal(e, e.T)


@pytest.mark.parametrize("ends", ["unit", "penalty", "unit input", "penalty input"])
def test_boundary_rows_keep_the_bound(ends):
    rom = frequency_greedy(plant := rod(ends), (0, 1e3), [1], size=11)
    assert rom.certified
    check(plant, rom, S, 0.3, expected=plant.transfer(S, 0.3))
    check(plant, rom, S, 1, 0.05, plant.transfer(S, 1))
    a = rom.matrices(2)[0]
    assert "input" in ends or np.array_equal(a, a.T)
    check(plant, rom.truncate(0), S, 0.3, expected=plant.transfer(S, 0.3))


@pytest.mark.parametrize(
    ("frame", "certified"),
    [(chain(0.1, 1e-10), True), (chain(1, 0), True), (chain(0, 1e-9, free=True), False)],
)
def test_no_light_resonance_is_missed(frame, certified):
    m, _, k, *_ = frame.matrices()
    peaks = np.sqrt(abs(np.linalg.eigvalsh(dense(k)) / m[0, 0]))
    rom = frequency_greedy(frame, (1e3, 1e5))
    assert rom.certified == certified
    assert rom.history.criterion == ("estimate" if certified else "indicator")
    assert rom.size < 30
    s = 1j * np.r_[1e3, peaks[(peaks > 1e3) & (peaks < 1e5)]]
    check(frame, rom, s, rtol=1e-4)


def test_an_undamped_structure_keeps_its_frequencies():
    rom = frequency_greedy(frame := chain(0, 0), (0, 1e5))
    assert rom.D is None
    assert not rom.certified
    check(frame, rom, 1j * np.linspace(0, 1e5, 20), rtol=1e-4)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(1, 24), st.sampled_from([0, 3]), st.booleans())
def test_the_bound_holds_across_any_contrast(seed, size, wind, complex_):
    plant = layers(wind=wind)
    plant = plant.with_(B=(1 + 1j) * plant.B) if complex_ else plant
    rom = frequency_greedy(plant, (0, 10), plant.parameters.grid(2), size=size)
    assert len(rom.estimator.regions) == 2
    for mu in [*plant.parameters.grid(2), *plant.parameters.random(3, seed=seed)]:
        check(plant, rom, S, mu)


def test_a_stiff_inclusion_is_not_charged_as_a_soft_one(tmp_path):
    plant = layers()
    rom = frequency_greedy(plant, (0, 0), [[1e-6, 1e-6], [1e-6, 1]], size=3)
    error = abs(rom.output([1, 1]) - plant.output([1, 1])).max()
    assert error <= rom.estimate_output([1, 1]).max() <= 1e3 * error
    mf.save(rom, tmp_path / "rom")
    assert mf.load(tmp_path / "rom") == rom


@pytest.mark.slow
def test_a_hopeless_bound_gives_way_to_true_errors(monkeypatch):
    monkeypatch.setattr("morfunc.systems.band.gauge._PATIENCE", 2)
    plant = layers(200)
    # With a trace of the matrix in the inclusions, they are no regions.
    plant = plant.with_(A=plant.A + mf.affine([-1e-9], [laplacian(200)]))
    with pytest.warns(MorfuncWarning, match="bound stalled"):
        rom = frequency_greedy(plant, (0, 10), plant.parameters.grid(3), rtol=1e-3)
    assert (rom.certified, rom.history.criterion) == (True, "error")
    for mu in plant.parameters.random(3, seed=1):
        check(plant, rom, 1j * np.array([0, 0.1, 10]), mu, 2e-3)


def test_the_size_is_near_the_least_that_meets_the_tolerance():
    rom = frequency_greedy(plant := plate(9), (0, 1e3), rtol=1e-3)
    assert rom.size < rom.estimator.stack.size
    assert rom.history.sizes[-1] == rom.size == len(rom.basis)
    check(plant, rom, S, rtol=1e-3)
    with pytest.raises(AssertionError):
        check(plant, rom.truncate(rom.size - 2), S, rtol=1e-3)


def test_an_unstable_result_warns_unless_the_plant_is_unstable():
    plant = LinearSystem([[1, 2], [-2, -2]], [[0], [1]], [[1, 0]])
    with pytest.warns(MorfuncWarning, match="unstable poles, though the plant has none"):
        rom = frequency_greedy(plant, (0, 1), size=1)
    assert mf.systems.poles(rom).real.max() > 0
    frequency_greedy(plant.with_(A=-plant.A), (0, 1), size=1)


@pytest.mark.slow
@pytest.mark.parametrize("view", [lambda system: system, lambda system: system.response(S[::13])])
def test_systems_and_their_responses_keep_the_laws_of_models(view):
    rom = frequency_greedy(frame := chain(1, 0, n=24), (1e3, 1e5), size=6)
    assert "output" in mf.testing.check_model(view(frame))
    assert {"output", "error_bounds"} <= {*mf.testing.check_model(view(rom), full=view(frame))}


def test_discrete_time_has_an_indicator():
    rom = frequency_greedy(plant := random_plant(0, 40, dt=0.1), (0, 3))
    assert (rom.dt, rom.certified, rom.history.criterion) == (0.1, False, "indicator")
    assert rom.size < 30
    check(plant, rom, np.exp(0.1j * np.linspace(0, 3, 20)), rtol=1e-4)


def test_units_do_not_matter():
    plant = plate(9, wind=5)
    roms = [frequency_greedy(in_other_units(plant, seed), (0, 1e3), size=12) for seed in (0, 1)]
    np.testing.assert_allclose(*(rom.transfer(S) for rom in roms), rtol=0, atol=1e-8)
    check(plant, roms[0], S, rtol=0.05)
    fast = plant.with_(E=1e-9 * plant.E)
    first, second = (frequency_greedy(p, (0, w), size=12) for p, w in [(plant, 1e3), (fast, 1e12)])
    np.testing.assert_allclose(first.transfer(S), second.transfer(1e9 * S), rtol=0, atol=1e-10)


def test_foreign_operators_are_reduced(monkeypatch):
    monkeypatch.setattr(Space, "from_numpy", lambda self, x: Sealed(np.array(x)), raising=False)
    a, b, c, _, e = map(dense, (plant := plate(6, wind=3)).matrices())
    foreign = LinearSystem(Native(a), seal(b), ColumnOperator(seal(c.T)).H, E=Native(e))
    check(plant, frequency_greedy(foreign, (0, 1e3), rtol=1e-2), S, rtol=1e-2)


def test_a_bound_is_refused_where_it_is_not_proved(reduced):
    rom = reduced[1]
    with pytest.raises(CertificationError, match="holds only at"):
        rom.estimate_transfer(-1 + 1j, 1)
    with pytest.raises(CertificationError, match="no error bound at mu"):
        rom.estimate_transfer(1j, -1)
    assert not rom.with_(B=2 * rom.B).certified
    assert not (rom - rom).certified
    assert rom.with_(basis=None).certified


def test_ending_short_of_the_tolerance_warns():
    with pytest.warns(MorfuncWarning, match="larger size"):
        assert frequency_greedy(plate(6), (0, 1e3), size=3, rtol=1e-6).history.reason == "size"
    with pytest.warns(MorfuncWarning, match="round-off"):
        assert frequency_greedy(plate(6), (0, 1), rtol=1e-16).history.reason == "rank"


@pytest.mark.parametrize("band", [(2, 1), (-1, 1), (0, np.inf), 3, (0, 1j), (0, 40)])
def test_a_bad_band_is_refused(band):
    with pytest.raises(InputError, match="band"):
        frequency_greedy(random_plant(0, dt=0.1), band)


def test_a_pole_at_the_end_of_the_band_is_named():
    with pytest.raises(SolverError, match="begin above zero"):
        frequency_greedy(chain(0, 1e-9, free=True), (0, 1e5))


def test_responses_and_steady_states_are_swept_and_analysed(reduced):
    plant, rom = reduced
    samples, s = rom.parameters.random(3), S[::9]
    view = pickle.loads(pickle.dumps(rom.response(s)))
    with ThreadPoolExecutor(2) as pool:
        found = mf.sweep(view, samples, output_estimates=True, solutions=True, pool=pool)
    assert found.certified
    assert len(found.solutions) == 9
    np.testing.assert_allclose(found.outputs[1], response(rom, s, samples[1]), atol=1e-14)
    np.testing.assert_allclose(found.output_estimates[1], view.estimate_output(samples[1]), 1e-3)
    np.testing.assert_allclose(found.estimates[1], view.estimate(samples[1]), 1e-3)
    steady = mf.sweep(rom, samples)
    assert steady.outputs.dtype == float
    np.testing.assert_allclose(steady.outputs[2], rom.output(samples[2]))
    for pair in [(view, plant.response(s)), (rom.with_(basis=None), plant)]:
        analysis = mf.error_analysis(*pair, samples, sizes=[2, rom.size])
        assert analysis.effectivities.min() >= 1
        assert analysis.relative_errors[1].max() < 1e-3
    with pytest.raises(InputError, match="not a reduction"):
        mf.error_analysis(view, plant.response(2 * s), samples)


def test_a_system_without_parameters_is_swept_and_analysed():
    rom = frequency_greedy(plant := plate(5), (0, 10), size=4)
    assert mf.sweep(plant, [None]).estimates is None
    assert mf.error_analysis(rom, plant, [None]).errors.shape == (4, 1)


def test_a_saved_system_keeps_its_bound_without_its_basis(reduced, tmp_path):
    mf.save(rom := reduced[1], tmp_path / "rom", basis=False)
    assert (loaded := mf.load(tmp_path / "rom")) == rom.with_(basis=None)
    assert np.array_equal(loaded.estimate_transfer(S, 2), rom.estimate_transfer(S, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "band", "certified"),
    [("rail", (0, 1e-4), True), ("iss", (0.1, 2), False), ("MNA_1", (1e8, 1e9), False)],
)
def test_public_models_meet_the_tolerance(data_folder, name, band, certified):
    rom = frequency_greedy(plant := from_file(data_folder, name), band, rtol=1e-3)
    assert rom.certified == certified
    assert rom.size < 40
    s = 1j * np.linspace(*band, 500 if name == "iss" else 7)
    check(plant, rom, s, rtol=1e-3, expected=plant.transfer(s))


@pytest.mark.slow
def test_the_cookie_problem_is_certified(data_folder):
    parts = mf.io.read_matrices(data_folder / "cookie_ABCE.mat")
    k = mf.Parameter("k", 1e-6, 1e2, size=4, scale="log")
    a = mf.affine([1, *k], [parts[f"A{q}"] for q in range(5)])
    plant = LinearSystem(a, parts["B"], parts["C"], E=parts["E"])
    rom, s = frequency_greedy(plant, (0, 0), rtol=1e-3), S[:1]
    assert (rom.certified, rom.history.criterion) == (True, "estimate")
    assert rom.size < 70
    np.testing.assert_allclose(rom.output([1, 1, 1, 1]).ravel(), [0.7, 0.3, 0.3, 0.7], atol=1e-3)
    for mu in [[1e-6, 1e-2, 1, 100], *plant.parameters.random(4, seed=7)]:
        check(plant, rom, s, mu, 1e-3, plant.transfer(s, mu))
        assert rom.estimate(mu) < 2e-3
    check(plant, rom, S[::9], mu, expected=plant.transfer(S[::9], mu))
