"""`sweep`, `snapshots`, `pod` and `pipeline`."""

import multiprocessing
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
import threadpoolctl
from hypothesis import given, settings
from support import S, blas_threads, close, problems

import morfunc as mf


class BlackBox:
    space = mf.NumpySpace(3)
    parameters = S.parameters

    def __init__(self):
        self.buffer = np.zeros(3)

    def solve(self, mu):
        self.buffer[:] = [1, mu["s"][0], np.nan if mu["s"][0] > 1 else 0]
        return self.buffer


def test_a_black_box_works_with_snapshots_sweep_and_pod():
    expected = [[1, 1, 1], [-1, 0, 1], [0, 0, 0]]
    data = mf.snapshots(BlackBox(), [-1, 0, 1])
    close(data.vectors, expected)
    close(mf.linalg.pod(data.vectors).singular_values, [3**0.5, 2**0.5])
    result = mf.sweep(BlackBox(), data, solutions=True)
    close(result.solutions, expected)
    assert (result.outputs.shape, result.estimates) == ((3, 0), None)
    with pytest.raises(mf.MorfuncError, match=r"'s': 2.0.*NaN"):
        mf.snapshots(BlackBox(), [0, 2])


def test_a_black_box_may_have_outputs():
    box = BlackBox()
    box.output = lambda mu: [2 * mu["s"][0], 1]
    close(mf.sweep(box, [0.5, 1]).outputs, [[1, 1], [2, 1]])


@settings(max_examples=10)
@given(problems)
def test_a_sweep_of_a_full_model_agrees_with_numpy(p):
    samples = p.fom.parameters.random(3).to_numpy()
    result = mf.sweep(p.fom, samples)
    close(result.outputs, [(p.outputs(mu) @ p.solution(mu))[:, 0] for mu in samples])
    assert result.solutions is None


def test_many_chunks_come_back_in_order(block_rom):
    samples, seen = block_rom.parameters.random(9001), []
    result = mf.sweep(block_rom, samples, solutions=True, progress=seen.append)
    for i in range(0, 9001, 500):
        close(result.outputs[i], block_rom.output(samples[i]))
        close(result.estimates[i], block_rom.estimate(samples[i]))
        close(result.solutions[i], block_rom.solve(samples[i]))
    assert len(seen) > 1
    assert seen[-1] == mf.Progress("sweep", 9001, 9001)
    assert not result.outputs.flags.writeable


def test_chunks_run_on_several_threads_with_one_blas_thread_each():
    meeting, blas = threading.Barrier(2, timeout=30), set()

    def coefficient(mu):
        meeting.wait()
        blas.update(blas_threads())
        return 2 + mu["s"][0]

    theta = mf.expression(coefficient, S, vectorized=True)
    rom = mf.project(mf.StationaryModel(theta * np.eye(1), [1], outputs=[1]), [1])
    samples = S.parameters.random(4096)
    with threadpoolctl.threadpool_limits(2):
        close(mf.sweep(rom, samples).outputs, 1 / (2 + samples.to_numpy()))
    assert blas == {1}


def test_memory_beyond_the_results_does_not_grow_with_the_parameters(block_rom):
    extra = []
    for count in (40_000, 400_000):
        samples = block_rom.parameters.random(count)
        tracemalloc.start()
        with threadpoolctl.threadpool_limits(1):
            mf.sweep(block_rom, samples, solutions=True)
        extra.append(tracemalloc.get_traced_memory()[1] - count * 8 * (2 + block_rom.size))
        tracemalloc.stop()
    assert extra[1] < 1.5 * extra[0]


def test_an_empty_sweep_has_the_right_shapes(block, block_rom):
    result = mf.sweep(block_rom, [], solutions=True)
    assert (result.outputs.shape, result.estimates.shape) == ((0, 1), (0,))
    assert len(result.solutions) == len(mf.sweep(block, [], solutions=True).solutions) == 0


def test_processes_give_the_same_results(block, block_rom):
    samples = block.parameters.random(3)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        close(mf.snapshots(block, samples, pool=pool).vectors, mf.snapshots(block, samples).vectors)
        for model in (block, block_rom):
            close(mf.sweep(model, samples, pool=pool).outputs, mf.sweep(model, samples).outputs)


@settings(max_examples=15)
@given(problems)
def test_pod_projects_on_the_leading_singular_vectors(p):
    samples = p.fom.parameters.random(8)
    root = np.linalg.cholesky(p.product).conj().T
    left, values, _ = np.linalg.svd(root @ np.hstack([p.solution(mu) for mu in samples.to_numpy()]))
    rom = mf.pod(p.fom, samples, size=3)
    direct = mf.project(p.fom, np.linalg.solve(root, left[:, :3]))
    close(rom.history.singular_values, values[:3])
    close(rom.reconstruct(rom.solve(p.mu)), direct.reconstruct(direct.solve(p.mu)), 1e-8)
    close(rom.estimate(p.mu), direct.estimate(p.mu), 1e-8)


@pytest.mark.parametrize(
    ("limits", "size", "reason"),
    [
        ({"size": 2}, 2, "size"),
        ({"size": 9}, 3, "rank"),
        ({}, 3, "rank"),
        ({"rtol": 0.9}, 1, "rtol"),
    ],
)
def test_pod_says_why_it_stopped(block, limits, size, reason):
    rom = mf.pod(block, [*block.parameters.random(3)] * 2, **limits)
    assert (rom.size, rom.history.reason) == (size, reason)


def test_a_pipeline_runs_its_steps_from_left_to_right(block):
    training = block.parameters.random(20)
    first, second = (
        partial(mf.pod, training=training, size=6),
        partial(mf.greedy, training=training, size=3),
    )
    assert mf.pipeline(first, second)(block) == second(first(block))
    assert mf.pipeline()(block) is block
    with pytest.raises(TypeError, match=r"step 1.*partial"):
        mf.pipeline(first, 3)
    with pytest.raises(TypeError, match="model from step 0"):
        mf.pipeline(lambda model: None)(block)


@pytest.mark.parametrize("function", [mf.pod, mf.snapshots])
def test_an_empty_or_foreign_training_set_is_refused(block, function):
    with pytest.raises(mf.InputError, match="empty"):
        function(block, [])
    coarse = mf.problems.thermal_block(resolution=4)
    with pytest.raises(mf.InputError, match=r"snapshots.*313.*41"):
        function(block, mf.snapshots(coarse, [[1] * 4]))
