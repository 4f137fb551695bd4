import io
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given, settings
from scipy.sparse.linalg import LinearOperator
from support import blas_threads, close, error, problems

import morfunc as mf


def textbook_greedy(p, samples, size, criterion):
    """The search with dense matrices, redoing everything in every step."""
    basis, largest = np.zeros((p.dim, 0)), []
    while True:
        errors = []
        for mu in samples:
            a, f = p.matrix(mu), p.load(mu)
            u = basis @ np.linalg.solve(basis.conj().T @ a @ basis, basis.conj().T @ f)
            true = p.norm(p.solution(mu) - u)
            errors.append(true if criterion == "error" else p.dual_norm(f - a @ u))
        largest.append(max(errors))
        if basis.shape[1] == size:
            return largest
        basis = np.linalg.qr(np.hstack([basis, p.solution(samples[np.argmax(errors)])]))[0]


@pytest.mark.parametrize("criterion", ["estimate", "error"])
@settings(max_examples=15)
@given(p=problems)
def test_it_takes_the_steps_of_the_textbook_algorithm(p, criterion):
    samples = p.fom.parameters.random(12, p.seed + 1)
    rom = mf.greedy(p.fom, samples, size=4, criterion=criterion)
    close(rom.history.errors, textbook_greedy(p, samples.to_numpy(), 4, criterion), 1e-8)
    direct = mf.project(p.fom, mf.snapshots(p.fom, rom.history.selected).vectors)
    close(rom.solve(p.mu), direct.solve(p.mu), 1e-8)
    close(rom.estimate(p.mu), direct.estimate(p.mu), 1e-8)


@pytest.mark.parametrize(
    ("limits", "reason"),
    [
        ({"size": 3}, "size"),
        ({"size": 0}, "size"),
        ({"rtol": 1e-3}, "rtol"),
        ({}, "rtol"),
        ({"atol": 1e-2}, "atol"),
        ({"atol": 1e9}, "atol"),
        ({"size": 3, "rtol": 1e-9}, "size"),
        ({"size": 30, "rtol": 0.1}, "rtol"),
    ],
)
def test_it_stops_at_the_first_limit(block, limits, reason):
    training = block.parameters.grid(3)
    rom = mf.greedy(block, training, **limits)
    errors = rom.history.errors
    assert rom.history.reason == reason
    assert rom.history.sizes.tolist() == list(range(rom.size + 1))
    assert len(rom.history.selected) == rom.size
    assert errors[-1] == pytest.approx(mf.sweep(rom, training).estimates.max())
    if reason == "size":
        assert rom.size == limits["size"]
    else:
        tolerance = limits.get("atol", limits.get("rtol", 1e-6) * errors[0])
        assert errors[-1] <= tolerance
        # Without limits, it goes on to the default accuracy too.
        assert tolerance < errors[:-1].min(initial=np.inf) or not limits


@pytest.mark.parametrize("criterion", ["estimate", "error"])
def test_it_stops_cleanly_when_the_basis_cannot_grow(block, criterion):
    one_material = mf.problems.thermal_block(blocks=(1, 1), resolution=40)
    cases = [
        (one_material, one_material.parameters.random(9), 1),
        (block, [*block.parameters.random(3)] * 2, 3),
    ]
    for fom, training, rank in cases:
        rom = mf.greedy(fom, training, size=10, criterion=criterion)
        assert (rom.size, rom.history.reason) == (rank, "rank")


def test_it_does_not_fill_the_basis_with_the_noise_of_a_loose_solver():
    fom = mf.problems.thermal_block(blocks=(2, 1), resolution=8)
    loose = fom.with_(solver=mf.solvers.CG(rtol=1e-6))
    exact, noisy = (mf.greedy(m, fom.parameters.random(60), size=50) for m in (fom, loose))
    assert noisy.history.reason == "rank"
    assert noisy.size <= exact.size


def test_without_a_bound_the_true_error_drives_it(block):
    fom, training = block.with_(coercivity=None), block.parameters.random(20)
    rom = mf.greedy(fom, training, rtol=1e-3)
    assert (rom.history.criterion, rom.certified) == ("error", False)
    assert rom.history.errors[-1] == pytest.approx(max(error(fom, rom, mu) for mu in training))
    with pytest.raises(mf.CertificationError, match="certify"):
        mf.greedy(fom, training, criterion="estimate")


def test_resuming_equals_one_search(block):
    training = block.parameters.random(50)
    whole = mf.greedy(block, training, rtol=1e-4)
    part = mf.greedy(block, training, size=4)
    resumed = mf.greedy(block, training, rtol=1e-4, start=part)
    assert resumed.history.selected == whole.history.selected
    close(resumed.history.errors, whole.history.errors)
    close(resumed.basis, whole.basis, 1e-8)
    assert part.size == 4
    assert mf.greedy(block, training, size=4, start=whole).history.selected == part.history.selected


def test_it_can_start_from_any_basis(block):
    start = mf.pod(block, block.parameters.grid(2), size=3)
    rom = mf.greedy(block, block.parameters.random(50), size=5, start=start)
    close(rom.basis[:3], start.basis)
    assert rom.history.sizes.tolist() == [3, 4, 5]


def test_each_step_applies_each_term_to_one_new_vector(block):
    calls = []

    def counted(matrix):
        def matvec(x):
            calls.append(1)
            return matrix @ x

        return LinearOperator(matrix.shape, matvec, matvec, dtype=float)

    terms = [counted(term.matrix) for term in block.operator.terms]
    fom = block.with_(operator=mf.affine(block.operator.coefficients, terms), coercivity=0.1)
    rom = mf.greedy(fom, mf.snapshots(block, block.parameters.random(30)), size=10)
    assert rom.size == 10
    assert len(calls) <= 2 * len(terms) * 11


def test_the_product_is_factorized_once_and_the_operator_once_per_step(factorizations):
    fom = mf.problems.thermal_block(resolution=8)
    rom = mf.greedy(fom, fom.parameters.random(30), size=6)
    assert len(factorizations) == 1 + 6
    mf.project(fom.with_(outputs=None), rom.basis)
    assert len(factorizations) == 1 + 6


def test_snapshots_spare_the_solves_and_are_left_alone(block, factorizations):
    data = mf.snapshots(block, block.parameters.random(15))
    before = data.vectors.to_numpy()
    factorizations.clear()
    roms = [mf.greedy(block, data, size=4), mf.pod(block, data, size=4)]
    assert not factorizations
    close(data.vectors, before, 0)
    close(roms[0].basis, mf.greedy(block, data.samples, size=4).basis)


def test_a_pool_does_not_change_the_result(block):
    training = block.parameters.random(5000)
    with ThreadPoolExecutor(2) as pool:
        pooled = mf.greedy(block, training, size=5, pool=pool)
    assert pooled.history.selected == mf.greedy(block, training, size=5).history.selected


def test_blas_has_one_thread_during_a_search_and_gets_its_own_back(block):
    seen = []
    with threadpoolctl.threadpool_limits(2):
        mf.greedy(block, [[1] * 4], size=1, progress=lambda _: seen.append(blas_threads()))
        with pytest.raises(ZeroDivisionError):
            mf.greedy(block, [[1] * 4], progress=lambda _: 1 / 0)
        assert blas_threads() == {2}
    assert seen == [{1}, {1}]


def test_a_callback_sees_every_step(block):
    seen = []
    rom = mf.greedy(block, block.parameters.grid(2), size=3, progress=seen.append)
    assert seen == [mf.Progress("greedy", n, 3, e) for n, e in enumerate(rom.history.errors)]


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_a_bar_shows_on_a_terminal_and_not_in_a_pipe(block, monkeypatch, terminal, progress, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("morfunc._base.progress._DELAY", 0)
    mf.greedy(block, block.parameters.grid(2), size=3, progress=progress)
    assert ("3/3" in stream.getvalue()) if shown else not stream.getvalue()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"training": []}, "training set is empty"),
        ({"training": np.zeros((0, 4))}, "training set is empty"),
        ({"training": np.ones((3, 5))}, r"\(count, 4\)"),
        ({"training": [[1, 1, 1, np.inf]]}, "inf"),
        ({"training": 100}, "sequence of parameter values"),
        ({"size": -1}, "size"),
        ({"rtol": np.nan}, "rtol"),
        ({"atol": "small"}, "atol"),
        ({"criterion": "best"}, "criterion"),
        ({"start": np.ones(313)}, "start must be"),
        ({"progress": "yes"}, "progress"),
        ({"pool": 4}, "Executor"),
    ],
)
def test_mistakes_are_explained(block, arguments, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        mf.greedy(block, **{"training": [[1] * 4]} | arguments)
