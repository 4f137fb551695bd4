"""Reductions give the same on an opaque space, with matrix-free operators, as on NumPy."""

import pickle

import numpy as np
import pytest
from outside import Applied, Native, Sealed, list_space, make_list, seal, unseal
from support import K, Problem, S, close

import morfunc as mf


def twins(p, kind, **options):
    """The same model twice. Its outputs are inner products, which every space can take."""
    rows = p.rows[0].conj().T
    return [
        mf.StationaryModel(
            mf.affine([1, *K, S], map(operator, p.terms)),
            mf.affine([1, S], map(vectors, p.loads)),
            outputs=vectors(rows),
            **{k: operator(v) if k == "product" else v for k, v in options.items()},
        )
        for operator, vectors in ((np.array, mf.vectors), (kind, seal))
    ]


def assert_same(plain, opaque, tol=1e-8):
    assert (plain.size, plain.certified) == (opaque.size, opaque.certified)
    for mu in plain.parameters.random(3, seed=1):
        close(unseal(opaque.reconstruct(opaque.solve(mu))), plain.reconstruct(plain.solve(mu)), tol)
        for member in ("output", "estimate", "estimate_output")[: 1 + 2 * plain.certified]:
            close(getattr(opaque, member)(mu), getattr(plain, member)(mu), tol)


@pytest.mark.parametrize("kind", [Applied, Native])
@pytest.mark.parametrize("complex_", [False, True])
def test_project_pod_and_greedy(kind, complex_):
    p = Problem(0, dim=16, complex_=complex_, symmetric=False)
    plain, opaque = twins(p, kind, product=p.product, coercivity=1)
    basis, tests, training = p.draw(16, 4), p.draw(16, 4), plain.parameters.random(10)
    assert_same(mf.project(plain, basis), mf.project(opaque, seal(basis)))
    assert_same(
        mf.project(plain, basis, test_basis=tests),
        mf.project(opaque, seal(basis), test_basis=seal(tests)),
    )
    assert_same(*(mf.pod(model, training, size=4) for model in (plain, opaque)))
    for criterion in ("estimate", "error"):
        roms = [mf.greedy(m, training, size=4, criterion=criterion) for m in (plain, opaque)]
        assert roms[0].history.selected == roms[1].history.selected
        assert_same(*roms)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(roms[1])
    assert pickle.loads(pickle.dumps(roms[1].with_(basis=None))).certified


@pytest.mark.parametrize("kind", [Applied, Native])
@pytest.mark.parametrize("own_product", [False, True])
@pytest.mark.parametrize("symmetric", [False, True])
def test_certify(kind, own_product, symmetric):
    p = Problem(1, dim=16, complex_=True, symmetric=symmetric)
    models = twins(p, kind, **({"product": p.product + np.eye(16)} if own_product else {}))
    training = models[0].parameters.random(30)
    assert_same(*(mf.greedy(mf.certify(model), training, size=4) for model in models))


def test_certify_refuses_an_indefinite_opaque_term():
    p = Problem(2, dim=16)
    p.terms[1] = p.terms[1] - np.eye(16)
    with pytest.raises(mf.CertificationError, match="not coercive at mu"):
        mf.certify(twins(p, Applied)[1])


def test_a_proof_is_extended_to_a_basis_that_no_solution_reaches():
    operator = mf.affine(K, [Applied(np.eye(4)), Applied(np.diag([1, 2, -0.5, 1]))])
    fom = mf.certify(mf.StationaryModel(operator, seal([1.0, 1, 0, 0])))
    assert mf.project(fom, seal([1.0, 2, 0, 1])).certified
    with pytest.raises(mf.CertificationError, match="not coercive"):
        mf.project(fom, seal([1, 2, 0.3, 0]))


def test_the_thermal_block_on_a_list_space():
    plain = mf.problems.thermal_block(resolution=5)
    space = list_space(plain.space.dim)

    class Matrix:
        source = range = space
        parameters, linear = (), True

        def __init__(self, operator):
            self._matrix = operator.matrix

        def apply(self, u, mu=None):
            return mf.VectorArray(space, [Sealed(self._matrix @ x.entries) for x in u.data])

    load = mf.VectorArray(space, make_list(plain.rhs.apply([1]).to_numpy()))
    operator = mf.affine(plain.operator.coefficients, map(Matrix, plain.operator.terms))
    opaque = mf.StationaryModel(operator, load, outputs=load)
    plain = plain.with_(product=None)
    training = plain.parameters.random(50)
    assert_same(*(mf.greedy(mf.certify(model), training, size=5) for model in (plain, opaque)))


def test_a_missing_ability_is_named_with_the_object_that_lacks_it():
    u = seal(np.ones(2))
    for action, cause in [
        (u.to_numpy, "`to_numpy`.*Space"),
        (lambda: u + np.ones(2), "`from_numpy`.*Space"),
        (lambda: (S * Applied(np.eye(2))).H.apply(u, 1), "`apply_adjoint`.*Applied"),
        (mf.StationaryModel(Applied(np.eye(2)), u, solver=mf.solvers.Dense()).solve, "`matrix`"),
    ]:
        with pytest.raises(mf.errors.AbilityError, match=cause):
            action()
