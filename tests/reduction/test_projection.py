import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator
from support import K, Problem, S, close, error, problems

import morfunc as mf


@given(problems, st.integers(1, 5), st.booleans())
def test_the_residual_is_orthogonal_to_the_test_space(p, n, petrov):
    basis = p.draw(p.dim, n)
    tests = p.matrix(p.mu) @ basis if petrov else basis
    rom = mf.project(p.fom, basis, test_basis=tests if petrov else None)
    u = rom.reconstruct(rom.solve(p.mu)).to_numpy()
    close(tests.conj().T @ p.matrix(p.mu) @ u, tests.conj().T @ p.load(p.mu), 1e-9)
    close(basis @ np.linalg.lstsq(basis, u, rcond=None)[0], u)
    close(rom.basis.gramian(p.product), np.eye(n), 1e-13)
    close(rom.output(p.mu), (p.outputs(p.mu) @ u)[:, 0])


@given(problems, st.integers(0, 4))
def test_a_snapshot_in_the_basis_is_reproduced(p, others):
    u = p.solution(p.mu)
    rom = mf.project(p.fom, np.hstack([p.draw(p.dim, others), u, 2 * u]))
    assert rom.size == others + 1
    close(rom.reconstruct(rom.solve(p.mu)), u)
    assert rom.estimate(p.mu) < 1e-11 * p.norm(u)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [True, False])
def test_a_basis_of_several_blocks_is_projected_right_with_or_without_adjoints(adjoint):
    p = Problem(0, dim=70, complex_=True, symmetric=False)
    terms = [
        LinearOperator(t.shape, t.dot, t.conj().T.dot if adjoint else None, dtype=complex)
        for t in p.terms
    ]
    rom = mf.project(p.fom.with_(operator=mf.affine([1, *K, S], terms)), p.draw(70, 60))
    v = rom.basis.to_numpy()
    close(rom.operator.assemble(p.mu).matrix, v.conj().T @ p.matrix(p.mu) @ v)
    residual = p.load(p.mu) - p.matrix(p.mu) @ v @ rom.solve(p.mu).to_numpy()
    assert rom.estimate(p.mu) == pytest.approx(p.dual_norm(residual))


class Moving:
    """An operator from outside that is not affine in its parameter."""

    source = range = mf.NumpySpace(6)
    parameters = S.parameters
    linear = True

    def apply(self, u, mu=None):
        return mf.vectors(np.exp(mu["s"] * np.arange(6) / 5)[:, None] * u.to_numpy())


def test_a_term_that_is_not_affine_works_with_a_warning():
    fom = mf.StationaryModel(
        mf.affine([K[0], 1], [np.eye(6), Moving()]), np.ones(6), outputs=np.ones(6), coercivity=0.1
    )
    with pytest.warns(mf.MorfuncWarning, match="term 1 of the operator.*Moving.*deim") as caught:
        rom = mf.greedy(fom, fom.parameters.random(20), size=5)
    assert [warning.filename for warning in caught] == [__file__]
    assert not rom.certified
    mu = [1, 1, 0.5]
    exact = 1 / (1 + np.exp(np.arange(6) / 10))
    close(rom.reconstruct(rom.solve(mu)), exact[:, None], 1e-4)
    close(mf.sweep(rom, [mu]).outputs, [[exact.sum()]], 1e-6)
    assert error(fom, rom, mu) < error(fom, rom.truncate(2), mu) < 0.1


def test_the_basis_is_left_alone_and_not_kept(block):
    basis = np.random.default_rng(0).standard_normal((block.space.dim, 2))
    before = basis.copy()
    rom = mf.project(block, basis)
    close(basis, before, 0)
    basis[:] = 0
    close(rom.basis.norm(block.product), [1, 1])


def test_mistakes_are_explained(block, block_rom):
    with pytest.raises(mf.InputError, match=r"basis.*\(313, count\).*\(2, 313\)"):
        mf.project(block, np.ones((2, 313)))
    with pytest.raises(mf.InputError, match=r"basis.*nan"):
        mf.project(block, np.full(313, np.nan))
    with pytest.raises(mf.InputError, match=r"test basis.*8.*rank 3"):
        mf.project(block, block_rom.basis, test_basis=block_rom.basis[:3])
    with pytest.raises(mf.errors.AbilityError, match="`operator`"):
        mf.project(object(), block_rom.basis)
