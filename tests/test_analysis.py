from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import Heat, Problem, close

import morfunc as mf


def test_its_figures_are_those_of_dense_formulas():
    p = Problem(0, complex_=True, symmetric=False)
    basis = mf.linalg.orthonormalize(p.draw(9, 5), product=p.product).to_numpy()
    rom = mf.project(p.fom, basis)
    found = mf.error_analysis(rom, p.fom, [p.mu], sizes=[5, 2], products={"plain": np.eye(9)})
    assert list(found.sizes) == [2, 5]
    for row, size in enumerate(found.sizes):
        v, a, u = basis[:, :size], p.matrix(p.mu), p.solution(p.mu)
        error = u - v @ np.linalg.solve(v.conj().T @ a @ v, v.conj().T @ p.load(p.mu))
        expected = {
            "errors": p.norm(error),
            "errors plain": np.linalg.norm(error),
            "relative_errors": p.norm(error) / p.norm(u),
            "estimates": p.dual_norm(a @ error),
            "effectivities": p.dual_norm(a @ error) / p.norm(error),
            "output_errors": abs(p.outputs(p.mu) @ error).max(),
            "conditions": np.linalg.cond(v.conj().T @ a @ v),
        }
        for name, value in expected.items():
            close(found.to_dict()[name][row], [value])
    assert found.times.min() > 0 < found.full_time


def test_it_prints_the_table_that_it_converts_to(block, block_rom):
    found = mf.error_analysis(block_rom, block, block.parameters.random(4))
    table, lines = np.asarray(found), str(found).splitlines()
    assert list(table["size"]) == list(range(1, 9))
    close(table["errors"], found.errors.max(axis=1))
    close(table["errors energy"], table["errors"])
    assert (table["errors l2"] < table["errors"]).all()
    assert (table["least effectivities"] >= 1).all()
    np.testing.assert_allclose(np.loadtxt(lines[3:]), table.tolist(), rtol=5e-3)


def test_trajectories_are_measured_as_their_bound_is_and_pools_change_nothing():
    p = Heat(0)
    rom = mf.project(p.fom, p.draw(9, 3))
    with ThreadPoolExecutor(2) as pool:
        found = mf.error_analysis(rom, p.fom, [p.mu] * 2, sizes=[3], pool=pool)
    error = p.trajectory(p.mu) - rom.reconstruct(rom.solve(p.mu)).to_numpy()
    close(found.errors, [[p.norm(error)] * 2])
    close(found.estimates, [[rom.estimate(p.mu)] * 2])


def test_a_size_that_cannot_be_solved_has_infinite_errors():
    fom = mf.StationaryModel([[0, 1], [1, 0]], [1, 2])
    found = mf.error_analysis(mf.project(fom, np.eye(2)), fom, [None], sizes=[0, 1, 2])
    assert found.relative_errors[:, 0].tolist() == [1, np.inf, 0]
    assert found.estimates is found.effectivities is found.output_errors is None


def test_mistakes_are_named(block, block_rom):
    samples, other = block.parameters.grid(1), mf.problems.thermal_block(resolution=4)
    for arguments, options, message in [
        ((block, block_rom), {}, "first a ReducedModel"),
        ((block_rom, other), {}, "not a reduction of"),
        ((block_rom, block), {"sizes": [9]}, "size 8 to size 9"),
        ((block_rom, block), {"sizes": 3}, "sizes must list"),
        ((block_rom, block), {"products": {"l2": np.eye(2)}}, "product 'l2'"),
    ]:
        with pytest.raises(mf.MorfuncError, match=message):
            mf.error_analysis(*arguments, samples, **options)
