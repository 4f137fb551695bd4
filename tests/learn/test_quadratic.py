"""`QuadraticOperator` against sums that are written out."""

import numpy as np
import pytest
import scipy.sparse

import morfunc as mf
from morfunc.operators.quadratic import QuadraticOperator


def made(sparse, imaginary, rows=4, n=5):
    rng = np.random.default_rng(0)
    tensor = rng.normal(size=(rows, n, n)) + imaginary * rng.normal(size=(rows, n, n))
    tensor *= rng.random(tensor.shape) < 0.3
    given = scipy.sparse.coo_array(tensor.reshape(rows, -1)) if sparse else tensor
    return tensor, QuadraticOperator(given)


def convection(n):
    """``u u_x`` on a periodic grid."""
    i = np.arange(n, dtype=np.int64)
    columns = np.r_[i * n + (i + 1) % n, i * n + (i - 1) % n]
    entries = np.repeat([n / 2, -n / 2], n)
    return QuadraticOperator(scipy.sparse.coo_array((entries, (np.r_[i, i], columns)), (n, n * n)))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_values_derivatives_restrictions_and_projections_are_exact(sparse, imaginary, tmp_path):
    tensor, operator = made(sparse, imaginary)
    rng = np.random.default_rng(1)
    u, w, c = (rng.normal(size=(*s, 2)) @ [1, imaginary] for s in [(5, 3), (4, 2), (3, 6)])
    expected = np.einsum("ijk,jc,kc->ic", tensor, u @ c, u @ c)
    np.testing.assert_allclose(operator.apply(u @ c).to_numpy(), expected)
    slopes = (tensor + tensor.transpose(0, 2, 1)) @ u[:, 0]
    np.testing.assert_allclose(operator.jacobian(u[:, 0]).apply(np.eye(5)).to_numpy(), slopes)
    small, stencil = operator.restricted([3, 0, 3])
    np.testing.assert_allclose(small.apply((u @ c)[stencil]).to_numpy(), expected[[3, 0, 3]])
    for test, trial in [(w, u), (None, u), (w, None)]:
        projected = operator.projected(*(b if b is None else mf.vectors(b) for b in (test, trial)))
        found = projected.apply(u @ c if trial is None else c).to_numpy()
        np.testing.assert_allclose(found, expected if test is None else w.conj().T @ expected)
    model = mf.StationaryModel(np.eye(5), np.ones(5), outputs=operator)
    mf.save(model, tmp_path / "model")
    assert mf.load(tmp_path / "model") == model


@pytest.mark.slow
@pytest.mark.parametrize(("sparse", "imaginary"), [(False, 0), (True, 1j)])
def test_it_keeps_the_laws_of_operators(sparse, imaginary):
    mf.testing.check_operator(made(sparse, imaginary)[1])


def test_a_large_one_takes_no_memory_for_the_square_of_its_size(tmp_path):
    n = 70_000  # The square is past 32 bits.
    operator, x = convection(n), 2 * np.pi * np.arange(n) / n
    basis = mf.vectors(np.c_[np.sin(x), np.sin(2 * x)] * np.sqrt(2 / n))
    found = operator.projected(basis, basis).apply([np.sqrt(n / 2), 0]).to_numpy()[:, 0]
    np.testing.assert_allclose(found / np.sqrt(n / 2), [0, np.pi], atol=1e-7)
    assert operator.jacobian(x).matrix.nnz <= 3 * n
    assert list(operator.restricted([n - 1])[1]) == [0, n - 2, n - 1]
    mf.save(model := mf.StationaryModel(operator, x), tmp_path / "model")
    assert mf.load(tmp_path / "model") == model


@pytest.mark.parametrize("stepper", [None, mf.CrankNicolson(8), mf.RungeKutta4(40)])
def test_pod_needs_no_deim_and_the_kernels_agree_with_the_plain_solve(stepper):
    n, k = 16, mf.Parameter("k", 1, 2)
    operator, load = k * np.eye(n) + 0.1 * k * convection(n), np.sin(2 * np.pi * np.arange(n) / n)
    fom = mf.StationaryModel(operator, load)
    if stepper:
        fom = mf.InstationaryModel(operator, load, initial=None, end_time=1, stepper=stepper)
    rom, samples = mf.pod(fom, fom.parameters.grid(3), size=7), fom.parameters.grid(3)
    assert rom._kernel is not None
    plain = np.hstack([rom.model.solve(mu).to_numpy() for mu in samples])
    swept = mf.sweep(rom, samples, solutions=True).solutions.to_numpy()
    np.testing.assert_allclose(swept, plain, atol=1e-10)
    np.testing.assert_allclose(rom.reconstruct(rom.solve(1.5)), fom.solve(1.5), atol=1e-8)


@pytest.mark.parametrize("tensor", [np.ones((2, 3)), np.ones((2, 1, 4)), [1.0], [[np.nan]]])
def test_a_bad_tensor_is_refused(tensor):
    with pytest.raises(mf.errors.InputError, match="the tensor must"):
        QuadraticOperator(tensor)
