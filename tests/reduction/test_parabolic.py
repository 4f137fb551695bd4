"""Reducing time-dependent linear models: projection, the bound, POD-greedy and sweeps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import Native, seal
from support import STEPPERS, Heat, K, close, heats, laplacian, spd

import morfunc as mf
from morfunc import testing


def errors(fom, rom, mu):
    return (fom.solve(mu) - rom.reconstruct(rom.solve(mu))).norm(fom.product)


def rod(n=40, **changes):
    model = mf.InstationaryModel(
        n**2 * laplacian(n) / 20 + K[0] * np.diag(np.arange(n) < n / 2) + K[1] * np.eye(n),
        np.sin(5 * mf.time) * np.ones(n),
        initial=np.linspace(0, 1, n) ** 2,
        end_time=1,
        stepper=mf.ImplicitEuler(20),
        outputs=np.ones(n) / n,
    )
    return model.with_(**changes)


@settings(max_examples=25)
@given(heats, st.integers(0, 5), st.booleans())
def test_the_bound_is_its_formula_and_is_above_the_error(p, size, galerkin):
    basis = p.draw(p.dim, size)
    test_basis = None if galerkin else basis + 0.1 * p.draw(p.dim, size)
    rom, mu = mf.project(p.fom, basis, test_basis=test_basis), p.mu
    u = rom.reconstruct(rom.solve(mu)).to_numpy()
    error = p.trajectory(mu) - u
    dt, mass = p.end_time / p.steps, (1 + mu[0]) * p.mass
    square = p.norm(error[:, 0]) ** 2 + np.vdot(error[:, 0], mass @ error[:, 0]).real / dt
    for n, t in enumerate(p.fom.times[1:], 1):
        residual = np.cos(3 * t) * p.load(mu)[:, 0] - mass @ (u[:, n] - u[:, n - 1]) / dt
        square += p.dual_norm(residual - (p.matrix(mu) + t * p.terms[1]) @ u[:, n]) ** 2
    assert rom.estimate(mu) == pytest.approx(np.sqrt(square), rel=1e-9)
    assert p.norm(error) <= rom.estimate(mu)
    assert (abs(p.fom.output(mu) - rom.output(mu)) <= rom.estimate_output(mu)).all()


def test_the_bound_sees_an_initial_error_that_leaves_no_residual():
    fom = mf.InstationaryModel(
        np.eye(2), None, initial=[0, 1], end_time=1, stepper=mf.ImplicitEuler(4), coercivity=1
    )
    rom = mf.project(fom, [1, 0])
    assert 1 < np.linalg.norm(errors(fom, rom, None)) <= rom.estimate()


def test_the_bound_sees_data_that_acts_in_one_step_only():
    for when in (0.25, 1):
        pulse = (abs(mf.time - when) < 0.01) * np.array([0, 1])
        fom = mf.InstationaryModel(
            np.eye(2), pulse, initial=None, end_time=1, stepper=mf.ImplicitEuler(4), coercivity=1
        )
        rom = mf.project(fom, [1, 0])
        assert 0.1 < np.linalg.norm(errors(fom, rom, None)) <= rom.estimate()


def test_a_coercivity_that_falls_in_time_is_followed():
    fom = mf.certify(rod(operator=np.exp(-6 * mf.time) * K[0] * laplacian(40)))
    rom = mf.pod(fom, [[1, 1]], size=2)
    assert np.linalg.norm(errors(fom, rom, [3, 1])) <= rom.estimate([3, 1])


@settings(max_examples=12)
@given(heats, st.sampled_from(STEPPERS))
def test_batches_single_solves_and_the_generic_path_agree(p, kind):
    fom = p.fom.with_(stepper=kind(p.steps), end_time=0.05)
    rom, samples = mf.project(fom, p.draw(p.dim, 3)), fom.parameters.random(4)
    result = mf.sweep(rom, samples, solutions=True)
    close(result.solutions, np.hstack([rom.model.solve(mu) for mu in samples]))
    close(result.outputs, [rom.model.output(mu) for mu in samples])
    assert rom.certified == (kind is mf.ImplicitEuler)
    if rom.certified:
        close(result.estimates, [rom.estimate(mu) for mu in samples])


@settings(max_examples=10)
@given(heats, st.integers(0, 4))
def test_truncating_equals_projecting_on_fewer_vectors(p, size):
    basis = p.draw(p.dim, 5)
    cut, direct = mf.project(p.fom, basis).truncate(size), mf.project(p.fom, basis[:, :size])
    close(cut.solve(p.mu), direct.solve(p.mu))
    assert cut.estimate(p.mu) == pytest.approx(direct.estimate(p.mu))


@pytest.mark.parametrize("kind", STEPPERS)
def test_a_full_basis_reproduces_the_trajectory(kind):
    p = Heat(1, complex_=True)
    fom = p.fom.with_(stepper=kind(5), end_time=0.05)
    rom = mf.project(fom, p.draw(9, 9))
    close(rom.reconstruct(rom.solve(p.mu)), fom.solve(p.mu))


@pytest.mark.parametrize("modes", [1, 3])
def test_pod_greedy_meets_its_tolerance_at_fresh_parameters(modes):
    fom = mf.certify(rod())
    rom = mf.greedy(fom, fom.parameters.grid(6), rtol=1e-6, modes=modes)
    assert rom.history.reason == "rtol"
    assert rom.size < 30
    assert np.diff(rom.history.sizes).max() == modes
    for mu in fom.parameters.random(5):
        error = np.linalg.norm(errors(fom, rom, mu))
        assert error <= rom.estimate(mu) <= min(20 * error, 1e-5 * rom.history.errors[0])


def test_pod_greedy_follows_the_true_error_where_there_is_no_bound():
    fom = rod(stepper=mf.CrankNicolson(20))
    training = fom.parameters.grid(3)
    rom = mf.greedy(fom, training, size=8)
    worst = max(np.linalg.norm(errors(fom, rom, mu)) for mu in training)
    assert (rom.history.criterion, rom.size) == ("error", 8)
    assert rom.history.errors[-1] == pytest.approx(worst)


def test_pod_greedy_stops_when_the_basis_is_complete():
    fom = Heat(0, dim=6).fom
    rom = mf.greedy(fom, fom.parameters.grid(2), size=50)
    assert (rom.size, rom.history.reason) == (6, "rank")


def test_pod_greedy_gives_the_same_on_an_opaque_space():
    rng = np.random.default_rng(0)
    a, b, mass, f = *(spd(rng, 12) for _ in range(3)), rng.random(12)
    found = []
    for operator, vector in ((Native, seal), (np.array, mf.vectors)):
        fom = mf.InstationaryModel(
            K[0] * operator(a) + operator(b),
            vector(f),
            initial=vector(f**2),
            end_time=1,
            stepper=mf.ImplicitEuler(5),
            mass=operator(mass),
            product=operator(b),
            coercivity=1,
        )
        found.append(mf.greedy(fom, fom.parameters.grid([5, 1]), size=4).history.errors)
    close(*found, 1e-8)


def test_models_outside_the_theory_get_no_bound():
    with pytest.warns(mf.MorfuncWarning, match="only ImplicitEuler"):
        mf.certify(rod(stepper=mf.CrankNicolson(5)))
    with pytest.warns(mf.MorfuncWarning, match="mass must be a sum of symmetric"):
        rom = mf.project(rod(mass=np.tri(40), coercivity=0.1), np.ones(40))
    with pytest.raises(mf.CertificationError):
        rom.estimate([1, 1])


def test_compression_keeps_the_singular_values_of_all_states():
    fom = mf.certify(rod(stepper=mf.ImplicitEuler(100)))
    training = fom.parameters.grid(2)
    data = mf.snapshots(fom, training, compress=1e-6)
    assert data.counts.max() < 20
    exact, compressed = (mf.pod(fom, d, size=10).history.singular_values for d in (training, data))
    close(compressed, exact, 1e-6)


def test_full_and_reduced_models_pass_the_law_kit():
    p = Heat(0, steps=2)
    for model in (p.fom, mf.project(p.fom, p.draw(9, 3))):
        assert "batch_equals_single" in testing.check_model(model)
