import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import Native, seal
from support import Heat, K, Problem, S, close, problems

import morfunc as mf
from morfunc.discretize import Diffusion, Integral, Mesh, finite_elements


def compliant(p, factor=1):
    rows = [load.conj()[None] for load in p.loads]
    return p.fom.with_(outputs=factor * mf.affine([1, S], rows))


@given(problems, st.integers(1, 4), st.booleans())
def test_a_compliant_bound_is_quadratic_just_where_the_theory_allows(p, size, galerkin):
    fom, basis = compliant(p, p.phase * K[0]), p.draw(p.dim, size)
    rom = mf.project(fom, basis, test_basis=None if galerkin else basis + p.draw(p.dim, size) / 9)
    bound, residual = rom.estimate_output(p.mu)[0], rom.estimate(p.mu)
    assert abs(fom.output(p.mu) - rom.output(p.mu)) <= bound
    load = p.dual_norm(p.load(p.mu))
    factor = min(residual, load) if galerkin and p.symmetric else load
    assert bound == pytest.approx(p.mu[0] * factor * residual, rel=1e-8)


def test_a_complex_coefficient_of_a_symmetric_term_is_not_taken_for_compliant():
    p = Problem(0)
    fom = compliant(p).with_(operator=p.fom.operator + 3j * S * p.terms[1])
    rom, mu = mf.pod(fom, fom.parameters.random(20), size=7), [1, 1, 0.9]
    expected = p.dual_norm(p.load(mu)) * rom.estimate(mu)
    assert rom.estimate_output(mu)[0] == pytest.approx(expected)


def test_the_thermal_block_is_compliant(block, block_rom):
    for mu in block.parameters.random(5):
        gap, bound = block.output(mu) - block_rom.output(mu), block_rom.estimate_output(mu)
        assert 0 <= gap <= bound <= 10 * gap
        assert bound == pytest.approx(block_rom.estimate(mu) ** 2 * block.coercivity(mu))


@settings(max_examples=20)
@given(problems, st.integers(1, 3))
def test_the_correction_and_its_bound_are_those_of_dense_formulas(p, size):
    rom = mf.greedy(p.fom, p.fom.parameters.random(9, seed=1), size=4, dual=True).truncate(size)
    a, u = p.matrix(p.mu), rom.reconstruct(rom.solve(p.mu)).to_numpy()
    residual = p.load(p.mu) - a @ u
    for i, c in enumerate(p.outputs(p.mu).conj()):
        duals = [
            np.linalg.solve(p.matrix(nu).conj().T, p.outputs(nu)[i].conj())
            for nu in rom.history.selected.to_numpy()
        ]
        basis = np.linalg.qr(np.transpose(duals))[0]
        z = basis @ np.linalg.solve(basis.conj().T @ a.conj().T @ basis, basis.conj().T @ c)
        close(rom.output(p.mu)[i], np.vdot(c, u) + np.vdot(z, residual), 1e-8)
        bound = p.dual_norm(residual) * p.dual_norm(c - a.conj().T @ z)
        assert rom.estimate_output(p.mu)[i] == pytest.approx(bound, rel=1e-7, abs=1e-10)
    assert (abs(p.fom.output(p.mu) - rom.output(p.mu)) <= rom.estimate_output(p.mu)).all()


@pytest.fixture(scope="module")
def channel():
    problem = Diffusion(
        Mesh.box((16, 8), regions={"inlet": lambda x, y: x < 0.5, "rest": lambda x, y: x > 0.5}),
        diffusion={"inlet": K[0], "rest": K[1]},
        advection=[2, 0],
        source={"inlet": 1},
        dirichlet={"left": lambda x, y: y, "top": 1},
        outputs=[Integral({"right": 1})],
    )
    return mf.certify(finite_elements(problem))


def test_the_corrected_output_converges_at_about_twice_the_rate(channel):
    rom = mf.greedy(channel, channel.parameters.grid(12), size=13, dual=True)
    found = mf.error_analysis(rom, channel, channel.parameters.random(20), sizes=range(2, 14))
    state, output, bound = (
        np.polyfit(found.sizes, np.log(errors.max(axis=1)), 1)[0]
        for errors in (found.errors, found.output_errors, found.output_estimates)
    )
    assert 1.7 < output / state < 2.4
    assert 1.7 < bound / state < 2.4
    assert (found.output_errors <= found.output_estimates).all()


def test_a_search_that_aims_at_the_output_meets_its_tolerance_with_fewer_vectors(channel):
    training = channel.parameters.grid(12)
    sizes = []
    for dual in (False, True):
        rom = mf.greedy(channel, training, atol=1e-6, criterion="output", dual=dual)
        result = mf.sweep(rom, training, output_estimates=True)
        assert result.output_estimates.max() == pytest.approx(rom.history.errors[-1])
        assert abs(result.outputs - mf.sweep(channel, training).outputs).max() <= 1e-6
        sizes.append(rom.size)
    assert sizes[1] < 0.7 * sizes[0]


def test_a_dual_search_resumes_and_pickles(channel):
    training, mu = channel.parameters.grid(6), [0.3, 2]
    whole = mf.greedy(channel, training, size=7, dual=True)
    resumed = mf.greedy(channel, training, size=7, dual=True, start=whole.truncate(4))
    copy = pickle.loads(pickle.dumps(resumed.with_(basis=None)))
    close(copy.output(mu), whole.output(mu))
    close(copy.estimate_output(mu), whole.estimate_output(mu), 1e-6)


def test_duals_work_on_an_opaque_space():
    p = Problem(0, dim=12, complex_=True, symmetric=False)
    found = []
    for operator, vectors in ((np.array, mf.vectors), (Native, seal)):
        fom = mf.StationaryModel(
            mf.affine([1, *K, S], map(operator, p.terms)),
            vectors(p.loads[0]),
            outputs=vectors(p.rows[0].T),
            product=operator(p.product),
            coercivity=1,
        )
        found.append(mf.greedy(fom, fom.parameters.random(9), size=3, dual=True).output(p.mu))
    close(*found, 1e-8)


def test_what_has_no_output_bound_says_why(block):
    for model in (block.with_(outputs=None), block.with_(coercivity=None), Heat(0).fom):
        with pytest.raises(mf.CertificationError, match="dual=True needs"):
            mf.greedy(model, model.parameters.grid(1), dual=True)
    with pytest.raises(mf.InputError, match="needs a model with outputs"):
        mf.greedy(block.with_(outputs=None), block.parameters.grid(1), criterion="output")
    with pytest.raises(mf.CertificationError, match="only a reduced model"):
        mf.sweep(block, block.parameters.grid(1), output_estimates=True)
