import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from outside import seal, unseal
from support import close, normal, seeds, spd, with_spectrum

import morfunc as mf

METHODS = [mf.linalg.deim, mf.linalg.qdeim, mf.linalg.ei_greedy]


def interpolant(found, x):
    basis = unseal(found.basis)
    return basis @ np.linalg.solve(basis[found.dofs], x[found.dofs])


def plain_greedy(x, size, product):
    residuals, dofs = x.copy(), []
    for _ in range(size):
        worst = residuals[:, (residuals.conj() * (product @ residuals)).real.sum(axis=0).argmax()]
        dofs.append(abs(worst).argmax())
        residuals = residuals - np.outer(worst / worst[dofs[-1]], residuals[dofs[-1]])
    return dofs


@given(seeds, st.booleans())
def test_deim_takes_the_pivots_of_lu_and_qdeim_those_of_qr(seed, complex_):
    rng = np.random.default_rng(seed)
    x = normal(rng, 30, 8)
    assert list(mf.linalg.deim(x).dofs) == list(scipy.linalg.lu(x)[0].argmax(axis=0)[:8])
    q = np.linalg.qr(normal(rng, 30, 8, complex_=complex_))[0]
    assert list(mf.linalg.qdeim(q).dofs) == list(scipy.linalg.qr(q.T, pivoting=True)[2][:8])


@given(seeds, st.booleans(), st.sampled_from([20, 60]))
def test_ei_greedy_takes_the_points_of_the_plain_algorithm_over_ten_decades(seed, complex_, count):
    rng = np.random.default_rng(seed)
    x = with_spectrum(rng, 40, count, np.logspace(0, -11, 20), complex_)
    product = spd(rng, 40, complex_)
    assert list(mf.linalg.ei_greedy(x, size=18, product=product).dofs) == plain_greedy(
        x, 18, product
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize("convert", [np.array, seal])
def test_points_stop_at_the_rank_and_are_distinct(method, scale, convert):
    x = scale * with_spectrum(np.random.default_rng(0), 30, 12, np.logspace(0, -3, 5))
    x = np.hstack([0 * x[:, :1], x, x[:, :2]])
    found = method(convert(x))
    assert len(set(found.dofs)) == len(found.dofs) == 5
    close(interpolant(found, x), x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [0, 3])
def test_nothing_to_interpolate_gives_no_points(method, count):
    found = method(np.zeros((4, count)))
    assert len(found.dofs) == len(found.basis) == 0


@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-11])
def test_ei_greedy_takes_just_the_points_that_its_tolerance_needs(rtol):
    x = 1 / (1 + np.linspace(0, 1, 300)[:, None] * np.logspace(-1, 3, 80))
    limit = rtol * np.linalg.norm(x, axis=0).max()
    found = mf.linalg.ei_greedy(x, rtol=rtol)
    fewer = mf.linalg.ei_greedy(x, size=len(found.dofs) - 1)
    errors = [np.linalg.norm(x - interpolant(f, x), axis=0).max() for f in (found, fewer)]
    assert errors[0] <= limit < errors[1]


def test_blocks_that_bound_the_memory_change_nothing(monkeypatch):
    values = np.logspace(0, -10, 40)
    x = with_spectrum(np.random.default_rng(0), 200, 100, values)
    whole = mf.linalg.ei_greedy(x, size=35)
    monkeypatch.setattr("morfunc.linalg.orthogonal._BLOCK_ENTRIES", 1)
    assert list(mf.linalg.ei_greedy(x, size=35).dofs) == list(whole.dofs)
    close(mf.linalg.pod(x).singular_values, values, 1e-14)
