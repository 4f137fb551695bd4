import numpy as np
import pytest
import scipy.sparse.linalg
from support import close

import morfunc as mf


@pytest.fixture(scope="module")
def blocks():
    """Nine regions, of which the middle one does not touch the boundary."""
    return mf.problems.thermal_block(blocks=(3, 3), resolution=48)


def reference(model, mu):
    matrix = model.operator.assemble(mu).matrix.tocsc()
    return scipy.sparse.linalg.spsolve(matrix, model.rhs.apply([1], mu).to_numpy())


def skewed(matrix):
    upper = scipy.sparse.triu(matrix, 1)
    return matrix + 0.2 * (upper - upper.T)


@pytest.mark.parametrize(
    "change",
    [
        lambda thetas, terms: (thetas, terms),
        lambda thetas, terms: (thetas, [skewed(term.matrix) for term in terms]),
        lambda thetas, terms: ([theta + 0.3j for theta in thetas], terms),
        lambda thetas, terms: ([1, -2 * -thetas[2], *thetas[2:]], terms),
    ],
    ids=["plain", "unsymmetric", "complex", "shared coefficients"],
)
def test_many_solves_take_no_further_factorization_and_agree_with_scipy(
    blocks, change, factorizations
):
    operator = mf.affine(*change(blocks.operator.coefficients, blocks.operator.terms))
    model = mf.StationaryModel(operator, blocks.rhs)
    samples = model.parameters.random(12)
    solutions = mf.snapshots(model, samples).vectors.to_numpy()
    assert sum(factorizations) < 2.2 * model.space.dim
    close(solutions, np.column_stack([reference(model, mu) for mu in samples]), 1e-11)


def test_a_singular_parameter_is_still_an_error(blocks):
    samples = np.full((5, 9), 0.5)
    samples[3, 4] = 0
    with pytest.raises(mf.SolverError, match=r"0\.5, 0\.0, 0\.5.*singular"):
        mf.snapshots(blocks, samples)


def test_overlapping_terms_are_solved_directly(blocks, factorizations):
    model = mf.StationaryModel(blocks.operator + blocks.product, blocks.rhs)
    samples = model.parameters.random(5)
    close(mf.snapshots(model, samples).vectors[4].to_numpy()[:, 0], reference(model, samples[4]))
    assert factorizations == [model.space.dim] * 5
