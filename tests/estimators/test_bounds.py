import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import Problem, close, error, problems

import morfunc as mf


@given(problems, st.integers(0, 5), st.booleans())
def test_the_bound_is_the_dual_norm_of_the_residual_and_above_the_error(p, n, petrov):
    basis = p.draw(p.dim, n)
    rom = mf.project(p.fom, basis, test_basis=basis + p.draw(p.dim, n) / 9 if petrov else None)
    u = rom.reconstruct(rom.solve(p.mu)).to_numpy()
    bound = rom.estimate(p.mu)
    assert rom.certified
    assert isinstance(bound, float)
    assert bound == pytest.approx(p.dual_norm(p.load(p.mu) - p.matrix(p.mu) @ u), rel=1e-10)
    assert p.norm(p.solution(p.mu) - u) <= bound
    rows = p.outputs(p.mu)
    close(rom.estimate_output(p.mu), [bound * p.dual_norm(row.conj()) for row in rows])
    assert (abs(rows @ (p.solution(p.mu) - u))[:, 0] <= rom.estimate_output(p.mu)).all()


def test_the_bound_follows_the_error_down_to_1e_minus_12():
    fom = mf.problems.thermal_block(blocks=(2, 2), resolution=24)
    rom = mf.greedy(fom, fom.parameters.random(500), size=100)
    assert rom.history.reason == "rank"
    close(rom.basis.gramian(fom.product), np.eye(rom.size), 1e-12)
    smallest = 1
    for mu in fom.parameters.random(5, seed=1):
        norm = fom.solve(mu).norm(fom.product)[0]
        for cut in map(rom.truncate, range(rom.size + 1)):
            true, bound = error(fom, cut, mu) / norm, cut.estimate(mu) / norm
            assert bound <= 10 * true + 1e-13
            if true > 5e-13:
                assert true <= bound
                smallest = min(smallest, true)
    assert smallest < 2e-12


def test_error_and_bound_are_round_off_at_the_selected_parameters(block, block_rom):
    for mu in block_rom.history.selected:
        norm = block.solve(mu).norm(block.product)[0]
        assert max(error(block, block_rom, mu), block_rom.estimate(mu)) < 2e-13 * norm


def test_a_zero_residual_gives_zero(block, block_rom):
    rom = mf.project(block.with_(rhs=None), block_rom.basis)
    assert rom.estimate([0.5] * 4) == 0
    assert mf.greedy(block.with_(rhs=None), block.parameters.grid(2)).size == 0


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_bounds_scale_with_the_data(block, scale):
    training = block.parameters.random(20)
    plain, scaled = (
        mf.greedy(block.with_(rhs=s * block.rhs), training, size=5) for s in (1, scale)
    )
    close(scaled.history.errors / scale, plain.history.errors, 1e-9)


def test_outside_the_space_a_users_bound_is_refused_but_solving_is_not():
    p = Problem(0)
    rom = mf.project(p.fom, np.eye(p.dim))
    outside = [20, 1, 0]
    close(rom.reconstruct(rom.solve(outside)), p.solution(outside))
    for action in (rom.estimate, rom.estimate_output, lambda mu: mf.sweep(rom, [p.mu, mu])):
        with pytest.raises(mf.CertificationError, match=r"20.0, 1.0.*outside"):
            action(outside)
    assert mf.sweep(rom, [outside], estimates=False).estimates is None


def test_outside_the_space_a_proven_bound_holds_while_it_is_positive(block, block_rom):
    mu = [0.01, 5, 1, 1]
    lent = mf.StationaryModel(block.operator, block.rhs, coercivity=block.coercivity)
    with pytest.raises(mf.CertificationError, match="outside"):
        mf.project(lent, block_rom.basis).estimate(mu)
    assert error(block, block_rom, mu) <= block_rom.estimate(mu)
    with pytest.raises(mf.CertificationError, match=r"-0.01.*positive"):
        block_rom.estimate([-0.01, 1, 1, 1])


@pytest.mark.parametrize(
    "bound",
    [
        lambda k: k.min() - 0.1,
        lambda k: k.min() - 0.3,
        lambda k: np.sqrt(k.min() - 0.3),
        lambda k: 1 / (k.min() - 0.1),
        lambda k: lambda mu: np.nan if mu["diffusion"][2] < 0.2 else 0.1,
    ],
    ids=["zero", "negative", "nan", "inf", "function"],
)
def test_a_bad_coercivity_bound_stops_the_search_and_names_the_parameter(block, bound):
    model = block.with_(coercivity=bound(block.parameters["diffusion"]))
    with pytest.raises(mf.CertificationError, match=r"'diffusion': \[1.0, 1.0, 0.1, 1.0\]"):
        mf.greedy(model, [[1, 1, 1, 1], [1, 1, 0.1, 1]])


def test_without_a_coercivity_bound_nothing_is_claimed(block, block_rom):
    rom = mf.project(block.with_(coercivity=None), block_rom.basis)
    assert not rom.certified
    assert mf.sweep(rom, [[1] * 4]).estimates is None
    with pytest.raises(mf.CertificationError, match="certify"):
        rom.estimate([1] * 4)


@given(problems)
def test_reflections_and_projections_give_the_same_bound(problem):
    basis, bounds = problem.draw(problem.dim, 3), []
    for convert in (scipy.sparse.csr_array, np.array):
        fom = problem.fom.with_(product=convert(problem.product))
        rom = mf.project(fom, basis)
        bounds.append([rom.estimate(problem.mu), *rom.estimate_output(problem.mu)])
    close(*bounds)
