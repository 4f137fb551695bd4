import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from outside import seal, unseal
from support import close, seeds, spd, with_spectrum

import morfunc as mf


@given(
    seeds,
    st.lists(st.integers(0, 70), min_size=1, max_size=8),
    st.sampled_from([10, 0.3, 1e-3, 1e-7, 1e-11]),
    st.booleans(),
)
def test_the_stated_bound_holds_with_few_more_modes_than_the_best(seed, lengths, tol, complex_):
    rng, count = np.random.default_rng(seed), sum(lengths)
    x = with_spectrum(rng, 40, count, np.logspace(0, -12, min(40, count)), complex_)
    product = spd(rng, 40, complex_)
    root = np.linalg.cholesky(product).conj().T
    pieces = iter(np.split(x, np.cumsum(lengths)[:-1], axis=1))
    result = mf.linalg.hapod(pieces, tol=tol, product=product)

    n = len(result.modes)
    assert np.linalg.norm(root @ (x - (result.modes @ result.coefficients).to_numpy())) <= tol
    close(result.modes.gramian(product), np.eye(n), 1e-12)
    values = np.linalg.svd(root @ x, compute_uv=False)
    assert abs(result.singular_values - values[:n]).max(initial=0) <= tol
    assert n == 0 or np.linalg.norm(values[n - 1 :]) > 0.85 * tol


def test_many_small_contributions_add_up_within_the_bound():
    rng = np.random.default_rng(0)
    x = np.outer(np.ones(30), rng.standard_normal(4000)) + 1e-4 * rng.standard_normal((30, 4000))
    result = mf.linalg.hapod(iter(x.T), tol=0.02)
    assert np.linalg.norm(x - (result.modes @ result.coefficients).to_numpy()) <= 0.02
    assert 1 < len(result.modes) < 30


def test_memory_stays_bounded_and_the_producer_may_reuse_its_buffer():
    grid, buffer = np.linspace(0, 1, 5000)[:, None], np.empty((5000, 20))

    def stream(count):
        for start in range(0, count, 20):
            yield np.sin(grid + np.arange(start, start + 20), out=buffer)

    peaks = []
    for count in (200, 2000):
        tracemalloc.start()
        result = mf.linalg.hapod(stream(count), tol=1e-8)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
    assert len(result.modes) == 2
    close(result.modes @ result.coefficients[:, 1234], np.sin(grid + 1234))


def test_it_works_on_an_opaque_space_and_at_tolerance_zero():
    x = with_spectrum(np.random.default_rng(0), 20, 90, np.logspace(0, -10, 7))
    result = mf.linalg.hapod(map(seal, np.split(x, 9, axis=1)), tol=0)
    assert len(result.modes) == 7
    close(unseal(result.modes @ result.coefficients), x, 1e-13)


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [
        ([], "no chunk"),
        (np.eye(3), "use pod"),
        ([np.ones(3), np.ones(4)], r"chunk 1.*\(3,\)"),
        ([np.ones(3), np.full(3, np.nan)], "chunk 1.*nan"),
    ],
)
def test_mistakes_are_explained(chunks, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        mf.linalg.hapod(chunks, tol=1e-3)
