"""Long vectors take other ways than short ones: a sketch, tiles of rows, and threads."""

import numpy as np
import pytest
import scipy.sparse

import morfunc as mf
from morfunc.linalg import gramian
from morfunc.linalg.sketch import preconditioned

DIM, COUNT = 3100, 48
RNG = np.random.default_rng(0)
LEFT, RIGHT = (np.linalg.qr(RNG.standard_normal((n, COUNT)))[0] for n in (DIM, COUNT))
DECAYING = LEFT * np.logspace(0, -12, COUNT) @ RIGHT
X, CENTRES = np.linspace(0, 1, DIM)[:, None], np.linspace(0, 1, COUNT)
DATA = {
    "decaying": DECAYING,
    "rank 5": LEFT[:, :5] @ RIGHT[:5],
    "zero columns": DECAYING * (np.arange(COUNT) % 3 > 0),
    "unlike columns": DECAYING * np.logspace(-30, 30, COUNT),
    "unlike rows": DECAYING * np.logspace(-8, 8, DIM)[:, None],
    "complex": DECAYING * np.exp(9j * X) @ np.linalg.qr(RIGHT + 1j * RIGHT.T)[0],
    "noisy": (1 / (1 + 9 * X * (0.1 + CENTRES))).astype(np.float32).astype(float) / 3,
    "localized": np.exp(-(((X - 0.5 - CENTRES / 100) / 0.003) ** 2)),
    "one row each": np.eye(DIM, COUNT) @ (np.logspace(0, -10, COUNT)[:, None] * RIGHT),
}
DIFFERENCES = scipy.sparse.eye_array(DIM - 1, DIM) - scipy.sparse.eye_array(DIM - 1, DIM, k=1)
#: The product of each is ``rootᴴ root``.
ROOTS = {
    "Euclidean": None,
    "definite": scipy.sparse.vstack([DIFFERENCES, 0.5 * scipy.sparse.eye_array(DIM)]).tocsr(),
    "semi-definite": DIFFERENCES.tocsr(),
}


@pytest.mark.parametrize("root", ROOTS)
@pytest.mark.parametrize("kind", DATA)
def test_a_sketch_loses_no_accuracy(kind, root):
    x, factor = DATA[kind], ROOTS[root]
    product = None if factor is None else (factor.T @ factor).tocsr()
    # Rounding is relative to the entries, of which a semi-definite product may see little.
    tolerance = 1e-9 if root == "semi-definite" else 1e-13

    def image(a):
        a = np.asarray(a, np.result_type(np.asarray(a), float))
        return a if factor is None else factor @ a

    assert preconditioned(mf.vectors(x), product) is not None
    result, expected = mf.linalg.pod(x, product=product), np.linalg.svd(image(x), compute_uv=False)
    found = np.pad(result.singular_values, (0, COUNT - len(result.modes)))
    assert abs(found - expected).max() <= 2 * tolerance * expected[0]

    q, r = mf.linalg.qr(x, product=product)
    assert (abs(np.asarray(q @ r) - x).max(axis=0) <= 10 * tolerance * abs(x).max(axis=0)).all()
    assert not np.tril(r, -1).any()
    for basis in (image(q), image(result.modes)):
        assert abs(basis.conj().T @ basis - np.eye(basis.shape[1])).max() <= tolerance


@pytest.mark.parametrize(("kind", "rank"), [("rank 5", 5), ("zero columns", 32)])
def test_a_sketch_adds_no_direction(kind, rank):
    assert len(mf.linalg.orthonormalize(DATA[kind])) == rank
    assert len(mf.linalg.pod(DATA[kind]).modes) == rank


def test_a_sketch_is_the_same_every_time():
    first, second = (mf.linalg.pod(DECAYING) for _ in range(2))
    assert np.array_equal(first.modes, second.modes)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales_go_without_a_sketch(scale):
    values = mf.linalg.pod(DECAYING * scale).singular_values / scale
    assert abs(values - np.logspace(0, -12, COUNT)).max() < 1e-14


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["decaying", "complex"])
def test_threads_and_tiles_give_the_same(kind, order, monkeypatch):
    monkeypatch.setattr(gramian, "_THREADED", 1)
    monkeypatch.setattr("morfunc._base.threads._ENTRIES_PER_THREAD", 1)
    shift = scipy.sparse.eye_array(DIM, k=7)
    product = (3 * scipy.sparse.eye_array(DIM) + 1j * (shift - shift.T)).tocsc()
    x = np.asarray(DATA[kind], order=order)
    expected = x.conj().T @ (product @ x)
    assert abs(gramian.gramian_of(mf.vectors(x), product) - expected).max() < 1e-14
    q, r = mf.linalg.qr(x, product=product)
    assert abs(q.gramian(product) - np.eye(len(q))).max() < 1e-13
    assert abs(r.conj().T @ r - expected).max() < 1e-13
