import numpy as np
import pytest
import scipy.sparse
from outside import Sealed, Space, seal, unseal
from support import STEPPERS, K, close, laplacian, reaction_diffusion

import morfunc as mf

METHODS = ["deim", "qdeim", "greedy"]
MU = [3, 7]
CENTRE = mf.Parameter("centre", 0.3, 0.7)
X = np.linspace(0, 1, 60)


def bump(x, mu):
    return np.exp(-30 * (x - mu["centre"][0]) ** 2)


def lifted(rom, mu):
    return rom.reconstruct(rom.solve(mu))


def evolving(stepper, **options):
    steady = reaction_diffusion(12, **options)
    return mf.InstationaryModel(
        steady.operator,
        np.cos(99 * mf.time) * steady.rhs,
        initial=np.linspace(0, 1, 12),
        end_time=0.02,
        stepper=stepper,
        outputs=steady.outputs,
    )


@pytest.mark.parametrize("method", METHODS)
def test_the_error_of_a_reduced_newton_solve_falls_with_the_points(method):
    fom = reaction_diffusion()
    data = mf.snapshots(fom, fom.parameters.grid(5))
    errors = []
    for size in (1, 3, 99):
        rom = mf.pod(mf.deim(fom, data, size=size, method=method), data, size=8)
        errors.append((fom.solve(MU) - lifted(rom, MU)).norm()[0] / fom.solve(MU).norm()[0])
    assert errors[2] < 1e-7 < errors[1] < errors[0]


def test_affine_terms_stay_exact_and_the_others_agree_at_the_points():
    fom = reaction_diffusion()
    model = mf.deim(fom, fom.parameters.grid(3), size=4)
    u = np.random.default_rng(0).random(40)
    difference = (model.operator.apply(u, MU) - fom.operator.apply(u, MU)).to_numpy()
    assert model.operator.terms[0] == fom.operator.terms[0]
    assert (abs(difference) < 1e-10).sum() == 4


def test_an_affine_model_is_returned_as_it_is(block):
    assert mf.deim(block, block.parameters.grid(2)) is block


def test_online_only_the_stencil_is_evaluated_jacobian_included():
    lengths = []

    def cube(u, mu):
        lengths.append(u.shape[-1])
        return mu["k"][0] * u**3

    term = mf.NonlinearOperator(cube, 300, parameters=K, stencil=np.arange(300))
    fom = mf.StationaryModel(1e4 * laplacian(300) + term, np.ones(300))
    data = mf.snapshots(fom, fom.parameters.grid([8, 1]))
    rom = mf.pod(mf.deim(fom, data, size=5), data, size=4).with_(basis=None)
    lengths.clear()
    rom.solve(MU)
    rom.truncate(2).solve(MU)
    assert set(lengths) == {5}


def test_an_interpolated_model_is_not_certified():
    fom = mf.StationaryModel(laplacian(60), mf.field(bump, X, CENTRE), coercivity=1e-3)
    training = fom.parameters.grid(20)
    rom = mf.pod(mf.deim(fom, training, size=3), training)
    assert not rom.certified
    with pytest.raises(mf.CertificationError):
        rom.estimate(0.5)


def test_without_deim_a_projection_warns_and_still_works():
    fom = reaction_diffusion()
    with pytest.warns(mf.MorfuncWarning, match="term 1 of the operator.*nonlinear.*deim"):
        rom = mf.pod(fom, fom.parameters.grid(4))
    close(lifted(rom, MU), fom.solve(MU), 1e-7)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("kind", STEPPERS)
def test_time_dependent_models_are_interpolated_and_swept(kind, vectorized):
    fom = evolving(kind(10), vectorized=vectorized)
    data = mf.snapshots(fom, fom.parameters.grid(2), compress=1e-12)
    rom = mf.pod(mf.deim(fom, data), data)
    samples = fom.parameters.random(3)
    result = mf.sweep(rom, samples, solutions=True)
    close(rom.reconstruct(result.solutions), np.hstack([fom.solve(mu) for mu in samples]), 1e-7)
    close(result.solutions, np.hstack([rom.model.solve(mu) for mu in samples]))
    close(result.outputs, [rom.output(mu) for mu in samples])


def test_compressed_evaluations_are_those_of_the_true_states():
    fom = mf.problems.burgers(shape=(60,), steps=40)
    training = fom.parameters.grid(3)
    data = mf.snapshots(fom, training, compress=1e-9)
    assert len(data.vectors) < 3 * 41 * 0.7
    models = [mf.deim(fom, d, size=15) for d in (data, training)]
    close(*(model.solve(1.3) for model in models), 1e-6)


def test_terms_inside_products_and_blocks_are_found():
    cube = mf.NonlinearOperator(
        lambda u, mu: mu["k"][0] * u**3, 20, parameters=K, stencil=np.arange(20)
    )
    gradient = scipy.sparse.eye_array(20) - scipy.sparse.eye_array(20, k=1)
    a = laplacian(20)
    operator = mf.block([[a + gradient.T @ cube @ gradient, a / 9], [None, K[1] * a + cube]])
    fom = mf.StationaryModel(operator, np.full(40, 0.002))
    data = mf.snapshots(fom, fom.parameters.grid(5))
    close(lifted(mf.pod(mf.deim(fom, data), data), MU), fom.solve(MU), 1e-6)


class Cube:
    """An adapter's nonlinear operator, on vectors that stay in the solver."""

    parameters, linear = mf.ParameterSpace(K), False
    source = range = Space(20)

    def apply(self, u, mu=None):
        return mf.VectorArray(self.range, Sealed(mu["k"][0] * u.data.entries**3))

    def restricted(self, dofs):
        return mf.NonlinearOperator(lambda u, mu: mu["k"][0] * u**3, len(dofs), parameters=K), dofs


@pytest.mark.parametrize("method", METHODS)
def test_it_works_on_an_opaque_space(method):
    initial = seal(np.linspace(0, 1, 20))
    fom = mf.InstationaryModel(
        Cube(), None, initial=initial, end_time=0.1, stepper=mf.RungeKutta4(10)
    )
    data = mf.snapshots(fom, fom.parameters.grid([4, 1]), compress=1e-10)
    rom = mf.pod(mf.deim(fom, data, method=method), data)
    close(unseal(lifted(rom, MU)), unseal(fom.solve(MU)), 1e-7)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_a_moving_source_becomes_affine(method, vectorized):
    fom = mf.StationaryModel(laplacian(60), mf.field(bump, X, CENTRE, vectorized=vectorized))
    training = fom.parameters.grid(40)
    model = mf.deim(fom, training, rtol=1e-9, method=method)
    assert len(model.rhs.terms) < 25
    assert not any(term.parameters for term in model.rhs.terms)
    rom, fresh = mf.greedy(mf.certify(model), training, rtol=1e-9), fom.parameters.random(5)
    expected = np.linalg.solve(laplacian(60).toarray(), np.transpose([bump(X, m) for m in fresh]))
    close(rom.reconstruct(mf.sweep(rom, fresh, solutions=True).solutions), expected, 1e-7)


def test_a_coefficient_of_the_operator_becomes_affine():
    gradient = np.eye(60, 59) - np.eye(60, 59, -1)
    operator = mf.field(
        lambda x, mu: 1 + bump(x, mu), X, CENTRE, assemble=lambda k: gradient.T * k @ gradient
    )
    fom = mf.StationaryModel(operator, np.ones(59))
    training = fom.parameters.grid(30)
    close(lifted(mf.pod(mf.deim(fom, training), training), 0.45), fom.solve(0.45), 1e-7)


def test_a_source_may_move_in_time():
    source = mf.field(
        lambda x, mu: bump(x - mu["time"][0], mu), X, [CENTRE, mf.time], vectorized=True
    )
    fom = mf.InstationaryModel(
        laplacian(60), source, initial=None, end_time=0.2, stepper=mf.CrankNicolson(8)
    )
    training = fom.parameters.grid(6)
    close(lifted(mf.pod(mf.deim(fom, training), training), 0.45), fom.solve(0.45), 1e-6)


def test_bad_input_is_named():
    fom = reaction_diffusion()
    with pytest.raises(mf.InputError, match="method must be one of"):
        mf.deim(fom, [MU], method="eim")
    whole = mf.StationaryModel(mf.NonlinearOperator(lambda u, mu: u**3, 2), [1, 1])
    with pytest.raises(mf.errors.AbilityError, match="stencil="):
        mf.deim(whole, [None])
    burgers = mf.problems.burgers((10,), 5)
    data = mf.snapshots(burgers, [1, 2], compress=1e-3)
    with pytest.raises(mf.InputError, match="take snapshots of the model"):
        mf.deim(burgers, mf.Snapshots(data.samples, data.vectors, data.counts, 1e-3))
