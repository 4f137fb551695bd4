import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, error, problems

import morfunc as mf


@given(problems, st.integers(0, 5), st.booleans())
def test_truncating_equals_projecting_on_fewer_vectors(p, n, petrov):
    basis = p.draw(p.dim, 5)
    tests = basis + 0.1 * p.draw(p.dim, 5) if petrov else None
    cut = mf.project(p.fom, basis, test_basis=tests).truncate(n)
    direct = mf.project(p.fom, basis[:, :n], test_basis=tests[:, :n] if petrov else None)
    assert cut.size == n
    close(cut.basis, direct.basis)
    for member in ("solve", "output", "estimate", "estimate_output"):
        close(getattr(cut, member)(p.mu), getattr(direct, member)(p.mu), 1e-8)


@given(problems, st.integers(0, 5), st.sampled_from([1, 7, 60]))
def test_a_batch_equals_single_calls(p, n, count):
    rom = mf.project(p.fom, p.draw(p.dim, n))
    samples = rom.parameters.random(count)
    result = mf.sweep(rom, samples, solutions=True)
    close(result.outputs, [rom.output(mu) for mu in samples])
    close(result.estimates, [rom.estimate(mu) for mu in samples])
    close(result.solutions, np.hstack([rom.solve(mu) for mu in samples]))
    close(rom.solve(p.mu), rom.model.solve(p.mu))


def test_a_batch_may_mix_definite_and_indefinite_systems():
    k = mf.Parameter("k", -3, 3)
    model = mf.StationaryModel(mf.affine([1, k], [[[2, 1], [1, 2]], np.eye(2)]), [1, 0])
    rom = mf.project(model, np.eye(2))
    values = k.parameters.random(100).to_numpy()[:, 0]
    expected = np.array([values + 2, -np.ones(100)]) / ((values + 2) ** 2 - 1)
    close(mf.sweep(rom, values, solutions=True).solutions, expected)
    close(np.hstack([rom.solve(value) for value in values]), expected)
    for action in (lambda: rom.solve(-1), lambda: mf.sweep(rom, [*values, -1, 2])):
        with pytest.raises(mf.SolverError, match=r"\{'k': -1.0\}.*singular"):
            action()


def test_a_reduced_model_can_be_reduced_again(block, block_rom):
    training = block.parameters.grid(3)
    for again in (mf.greedy(block_rom, training, size=4), mf.pod(block_rom, training, size=4)):
        assert (again.size, again.certified, again.basis.space) == (4, True, block_rom.space)
        direct = mf.project(block, block_rom.reconstruct(again.basis))
        for mu in block.parameters.random(5):
            assert error(block_rom, again, mu) <= again.estimate(mu)
            close(again.output(mu), direct.output(mu))


def test_the_online_model_holds_nothing_of_the_full_dimension():
    sizes = []
    for resolution in (10, 40):
        fom = mf.problems.thermal_block(resolution=resolution)
        rom = mf.greedy(fom, fom.parameters.grid(3), size=5)
        data = pickle.dumps(rom.with_(basis=None))
        sizes.append(len(data))
        assert pickle.loads(data).estimate([0.3] * 4) == rom.estimate([0.3] * 4)
    assert sizes[1] <= 1.25 * sizes[0]  # The rank of the residuals varies a little.


def test_truncation_shares_the_basis_and_shortens_the_history(block_rom):
    cut = block_rom.truncate(3)
    assert np.shares_memory(np.asarray(cut.basis), np.asarray(block_rom.basis))
    assert (cut.history.reason, block_rom.history.reason) == ("truncate", "size")
    close(cut.history.errors, block_rom.history.errors[:4])
    assert cut.history.selected == block_rom.history.selected[:3]


def test_a_reduced_matrix_that_is_singular_but_for_rounding_is_an_error(block_rom):
    mu, others = [0, 0, 0, 1], block_rom.parameters.random(99)
    with pytest.raises(mf.SolverError, match=r"0.0, 0.0, 0.0, 1.0.*singular"):
        block_rom.solve(mu)
    with pytest.raises(mf.SolverError, match=r"0.0, 0.0, 0.0, 1.0.*singular"):
        mf.sweep(block_rom, [*others, mu], estimates=False)


def test_the_bound_does_not_outlive_the_system_or_basis_that_it_is_for(block_rom):
    louder = block_rom.model.with_(outputs=1000 * block_rom.outputs)
    assert not block_rom.with_(model=louder).certified
    assert not block_rom.with_(basis=2 * block_rom.basis).certified
    assert block_rom.with_() == block_rom


def test_results_do_not_share_a_buffer(block_rom):
    first = block_rom.solve([0.2] * 4)
    kept = first.to_numpy()
    block_rom.solve([0.9] * 4)
    block_rom.output([0.2] * 4)[:] = 0
    close(first, kept, 0)
    close(block_rom.solve([0.2] * 4), kept, 0)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda rom: rom.solve([1.0, 1.0]), "4 values"),
        (lambda rom: rom.solve([1.0, 1.0, 1.0, np.nan]), "'diffusion'.*nan"),
        (lambda rom: rom.estimate({"difusion": [1] * 4}), "'difusion'.*'diffusion'"),
        (lambda rom: rom.reconstruct(np.ones(3)), r"\(8,\)"),
        (lambda rom: rom.truncate(9), "size 8 to size 9"),
        (lambda rom: rom.truncate(-1), "at least 0"),
        (lambda rom: rom.with_(basis=rom.basis[:2]), "8 vectors"),
        (lambda rom: rom.with_(basis=None).reconstruct(np.ones(8)), "needs the basis"),
    ],
)
def test_mistakes_are_explained(block_rom, action, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        action(block_rom)
