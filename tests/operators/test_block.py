import pickle

import numpy as np
import pytest
from outside import Applied, Native, Space, list_space, make_list, seal, unseal
from support import K, S, close, error, normal, spd

import morfunc as mf
from morfunc.protocols import SupportsNumpy

RNG = np.random.default_rng(0)
A, D, B = spd(RNG, 5), spd(RNG, 3), normal(RNG, 3, 5)
F, G = normal(RNG, 5), normal(RNG, 3)
MU = {"k": [0.5, 2], "s": 0.3}
KINDS = [(np.array, mf.vectors), (Applied, seal), (Native, seal)]


@pytest.mark.parametrize(("operator", "vectors"), KINDS)
def test_a_saddle_point_problem_is_solved(operator, vectors):
    saddle = mf.block([[K[0] * operator(A), operator(B.T)], [operator(B), None]])
    rhs = mf.block([[S * vectors(F)], [None]], range=saddle.range)
    model = mf.StationaryModel(saddle, rhs)
    expected = np.linalg.solve(np.block([[0.5 * A, B.T], [B, 0 * D]]), np.r_[0.3 * F, 0 * G])
    first, second = model.space.split(model.solve(MU))
    close(unseal(first)[:, 0], expected[:5])
    close(unseal(second)[:, 0], expected[5:])


@pytest.mark.parametrize(("operator", "vectors"), KINDS)
def test_a_coupled_problem_is_certified_and_reduced(operator, vectors):
    coupled = mf.block(
        [[K[0] * operator(A), S * operator(B.T)], [-S * operator(B), K[1] * operator(D)]]
    )
    space = coupled.source
    model = mf.certify(mf.StationaryModel(coupled, space.join([vectors(F), vectors(G)])))
    rom = mf.greedy(model, model.parameters.random(40), size=4)
    assert len(rom.operator.terms) == 3
    exact = np.linalg.solve(np.block([[0.5 * A, 0.3 * B.T], [-0.3 * B, 2 * D]]), np.r_[F, G])
    close(unseal(model.solve(MU))[:, 0], exact)
    assert 0 < error(model, rom, MU) <= rom.estimate(MU)


def test_blocks_of_matrices_are_one_sparse_matrix_and_mix_with_plain_ones(factorizations):
    operator = mf.block([[A, None], [B, K[0] * D]]) + np.eye(8)
    matrix = np.block([[A, 0 * B.T], [B, 0.5 * D]]) + np.eye(8)
    model = mf.StationaryModel(operator, np.ones(8), outputs=mf.block([[F[None], G[None]]]))
    close(model.output([0.5, 1]), [np.r_[F, G] @ np.linalg.solve(matrix, np.ones(8))])
    mf.block([[A, None], [B, D]]).apply_inverse(np.ones(8))
    assert factorizations == [8]
    assert pickle.loads(pickle.dumps(model)).space.spaces == (mf.NumpySpace(5), mf.NumpySpace(3))


def test_a_block_diagonal_operator_uses_the_solvers_of_its_blocks():
    class Unapplied(Native):
        def apply(self, u, mu=None):
            raise AssertionError("a Krylov method was used")

    operator = K[0] * mf.block([[Unapplied(A), None], [None, D]])
    u = operator.apply_inverse(operator.range.join([seal(F), G]), MU)
    close(unseal(u)[:, 0], 2 * np.r_[np.linalg.solve(A, F), np.linalg.solve(D, G)])


def test_a_space_has_the_abilities_that_its_parts_have():
    convertible = list_space(2, from_numpy=np.array, to_numpy=np.array)
    for space, expected in [
        (convertible, True),
        (list_space(2), False),
        (mf.BlockSpace([convertible, 2]), True),
        (mf.BlockSpace([Space(2), 2]), False),
        (mf.BlockSpace([1, 2]).with_(spaces=[Space(2)]), False),
        (mf.BlockSpace([Space(2)]).with_(spaces=[1, 2]), True),
    ]:
        assert isinstance(space, SupportsNumpy) == expected


def test_no_write_to_a_list_or_block_reaches_its_vectors():
    members, array = make_list(np.ones((2, 2))), np.ones(2)
    u = mf.VectorArray(list_space(2), members)
    joined = [
        mf.BlockSpace([first.space, 2]).join([first, array]) for first in (u[0], mf.vectors(array))
    ]
    members.clear()
    array[:] = 7
    assert len(u) == 2
    for vectors in joined:
        close(unseal(vectors), np.ones((4, 1)))


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: mf.block([[A, B], [B, D]]), "column 1.*5.*3"),
        (lambda: mf.block([[A, None], [B, None]]), "source="),
        (lambda: mf.block([[A], [B, D]]), "equally long"),
        (lambda: mf.block([[None]]), "None"),
        (lambda: mf.block([[A]], range=mf.BlockSpace([1, 4])), "1 spaces"),
        (lambda: mf.BlockSpace([]), "at least one"),
        (lambda: mf.BlockSpace([2, 3]).join([np.ones(2)]), "2 blocks"),
        (lambda: mf.BlockSpace([2, 3]).join([np.ones(2), np.ones((3, 2))]), r"\[1, 2\]"),
        (lambda: mf.BlockSpace([2, 3]).split(np.ones(4)), r"\(5,\)"),
        (lambda: list_space(2, inner=None), "inner must be a function"),
    ],
)
def test_mistakes_are_explained(action, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        action()
