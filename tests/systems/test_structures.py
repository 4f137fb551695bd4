"""Modal truncation, Craig-Bampton models and Rayleigh damping."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from frames import (
    SUPPORTS,
    beam,
    exact,
    frame_of,
    random_matrices,
    rescaled,
    rounded,
    slow,
    supported,
    truss,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from plants import dense
from support import close, normal

import morfunc as mf
from morfunc.errors import InputError, MorfuncWarning
from morfunc.systems import SecondOrderSystem, craig_bampton, modal_truncation, modes, rayleigh

SEEDS = st.integers(0, 999)


def assert_symmetric(frame, mu=None):
    assert all(np.array_equal(part, part.conj().T) for part in frame.matrices(mu)[:3])


@settings(max_examples=12)
@given(SEEDS, st.integers(0, 10), st.integers(1, 3), st.booleans())
def test_modal_truncation_keeps_the_modes_and_the_static_response(seed, size, inputs, complex_):
    k, m = random_matrices(seed, 10, complex_=complex_)
    b = normal(np.random.default_rng(seed), 10, inputs, complex_=complex_)
    reduced = modal_truncation(frame_of(k, m, b), size)
    assert reduced.size == min(size + inputs, 10)
    close(reduced.reconstruct(reduced.solve()), np.linalg.solve(k, b))
    mass, _, stiffness, *_ = reduced.matrices()
    close(mass, np.eye(reduced.size))
    close(stiffness, np.diag(np.sort(stiffness.diagonal().real)))
    close(stiffness.diagonal()[:size], exact(k, m, size) ** 2)
    assert np.iscomplexobj(reduced.basis.to_numpy()) == complex_
    assert_symmetric(reduced)
    k, m, units = rescaled(k, m, seed)
    other = modal_truncation(frame_of(1e6 * k, m, units[:, None] * b), size)
    close(1e6 * other.transfer(2e3 + 1e3j), reduced.transfer(2 + 1j), 1e-8)


@pytest.mark.parametrize(("cells", "tol"), [(10, 1e-10), (150, 1e-6), slow(1000, 1e-3)])
@pytest.mark.parametrize("lumped", [False, True])
def test_a_cantilever_deflects_as_the_theory_says(cells, tol, lumped):
    reduced = modal_truncation(frame_of(*beam(cells, lumped=lumped), np.eye(2 * cells)[:, -2:]), 2)
    close(reduced.output(), [[1 / 3, 1 / 2], [1 / 2, 1]], tol)


def test_a_residual_vector_may_have_no_mass():
    frame = frame_of(*beam(3, lumped=True), np.eye(6)[:, -2:])
    with pytest.warns(MorfuncWarning, match="only 3 modes"):
        reduced = modal_truncation(frame, 5)
    assert (reduced.size, reduced.history.reason) == (4, "rank")
    close(reduced.transfer([0, 5j, 500j]), frame.transfer([0, 5j, 500j]))


def test_loads_that_add_nothing_get_no_residual_vector():
    k, m = beam(10)
    first, tip = m @ modes(frame_of(k, m), 1).shapes.to_numpy(), np.eye(20)[:, -2:-1]
    assert modal_truncation(frame_of(k, m, np.hstack([first, tip, 0 * tip, 3 * tip])), 2).size == 3
    k, m = beam(10, clamped=False)
    assert modal_truncation(frame_of(k, m, m @ np.tile([[1], [0]], (11, 1))), 2).size == 2


def test_truncation_leaves_the_lowest_modes():
    frame = rayleigh(frame_of(*beam(10)), alpha=0.1)
    cut, plain = modal_truncation(frame, 5).truncate(3), modal_truncation(frame, 3, static=False)
    close(cut.transfer([1j, 30j]), plain.transfer([1j, 30j]))
    assert (plain.size, plain.history.method) == (3, "modal_truncation")


@pytest.mark.parametrize("shape", [(4, 3, 2), slow((6, 5, 3))])
def test_a_free_body_deforms_exactly_under_inertia_relief(shape):
    k, m = truss(*shape)
    b = np.eye(k.shape[0])[:, [0, -1]]
    frame = rayleigh(frame_of(k, m, b), beta=1e-5)
    reduced = modal_truncation(frame, 7)
    _, damping, stiffness, loads, _ = reduced.matrices()
    assert not stiffness[:6].any()
    assert not damping[:6].any()
    assert not modes(reduced, 6).frequencies.any()
    relieved = b.T @ np.linalg.pinv(dense(k), 1e-10, hermitian=True) @ b  # as M is a multiple of I
    close(loads[6:].T @ np.linalg.solve(stiffness[6:, 6:], loads[6:]), relieved)
    with pytest.raises(InputError, match="more than 4 rigid motions"):
        modal_truncation(frame, 4)


def test_a_size_that_splits_a_double_frequency_gets_a_warning():
    frame = frame_of(*(scipy.linalg.block_diag(*[dense(part)] * 2) for part in beam(4)))
    with pytest.warns(MorfuncWarning, match="size=2, or more than 3"):
        assert modal_truncation(frame, 3, static=False).size == 3
    with pytest.warns(MorfuncWarning, match="splits"):
        craig_bampton(frame, [6, 14], 1)


@pytest.mark.parametrize("kind", SUPPORTS)
def test_supports_stay_out_of_reduced_structures(kind):
    frame = rayleigh(frame_of(*supported(*beam(6, clamped=False), 2, kind)), alpha=0.1, beta=0.01)
    plain = rayleigh(frame_of(*beam(6)), alpha=0.1, beta=0.01)
    for reduce in (lambda f: modal_truncation(f, 2), lambda f: craig_bampton(f, [-2], 2)):
        assert_symmetric(reduced := reduce(frame))
        close(reduced.transfer([0, 9j]), reduce(plain).transfer([0, 9j]))
    with pytest.raises(InputError, match="unknown 1 of the interface is held"):
        craig_bampton(frame, [5, 1], 1)


def test_a_force_on_a_penalty_row_moves_nothing():
    k, m = supported(*beam(6, clamped=False), 2, "penalty")
    assert modal_truncation(frame_of(k, m, np.ones((14, 1))), 2).size == 3


REDUCTIONS = [lambda f: modal_truncation(f, 8), lambda f: craig_bampton(f, [-2, -1], 8)]


@pytest.mark.parametrize("reduce", REDUCTIONS)
@pytest.mark.parametrize("kind", ["unit", "penalty"])
def test_inputs_may_move_the_supports(reduce, kind):
    k, m = map(dense, beam(12, clamped=False))
    s, beta = np.array([0, 2j, 30j]), 1e-3 * (kind == "unit")
    pencils = [z**2 * m + (1 + beta * z) * k for z in s]
    expected = [-np.linalg.solve(p[2:, 2:], p[2:, :2])[-2:-1] for p in pencils]
    if kind == "unit":
        k[:2], m[:2] = np.eye(2, 26), 0
    else:
        k[[0, 1], [0, 1]] = 1e30
    frame = SecondOrderSystem(m, None, k, np.eye(26, 2) * k[0, 0], np.eye(26)[-2])
    damped = rayleigh(frame, beta=beta)
    close(damped.transfer(s), expected)
    for small in (reduce(damped), rayleigh(reduce(frame), beta=beta)):
        close(small.output(), [[1, 1]])
        assert np.allclose(small.transfer(s), expected, rtol=1e-3, atol=0)
        assert np.allclose(modal_truncation(small, 6).transfer(s), expected, rtol=1e-2, atol=0)
        ramp = (lambda t: [t**2, 0], np.linspace(0, 1, 5))
        assert np.allclose(small.simulate(*ramp), damped.simulate(*ramp), atol=1e-4)


@pytest.mark.parametrize("reduce", REDUCTIONS)
def test_structural_damping_is_reduced_but_not_simulated_in_silence(reduce):
    k, m = beam(12)
    frame = frame_of(k * (1 + 0.02j), m)
    close(modes(frame, 3).frequencies, exact(k, m, 3), 1e-6)
    s, small = [0, 3.5j, 22j], reduce(frame)
    assert np.allclose(small.transfer(s), frame.transfer(s), rtol=1e-3, atol=0)
    with pytest.warns(MorfuncWarning, match="only for harmonic motion"):
        small.simulate(np.sin, [0, 0.1])
    k, m = beam(12, clamped=False)
    found = modes(reduce(frame_of(k * (1 + 0.02j), m)), 3).frequencies
    assert np.allclose(found, [0, 0, 22.373], rtol=1e-3, atol=0)


def test_the_elastic_modes_of_a_free_body_are_not_taken_for_penalty_rows():
    k, m = map(dense, beam(10, clamped=False))
    x = scipy.linalg.eigh(k, m)[1][:, :6]
    own = frame_of(x.T @ k @ x, x.T @ m @ x, x[:1].T)
    for small in (modal_truncation(frame_of(k, m), 5), own):
        assert len(mf.systems.poles(small)) == 12
        close(mf.systems.convert(mf.systems.to_scipy(small)).transfer(20j), small.transfer(20j))


@pytest.mark.parametrize(
    "reduce", [modal_truncation, lambda f, *a, **k: craig_bampton(f, -2, *a, **k)]
)
def test_parameters_stay_and_the_basis_is_that_of_the_centre(reduce):
    k, m = beam(6)
    spring, beta = mf.Parameter("spring", 0, 20), mf.Parameter("beta", 0, 1)
    frame = frame_of(k, m).with_(K=mf.affine([1, spring], [k, np.diag(np.eye(12)[4])]))
    frame = rayleigh(frame, alpha=2, beta=beta)
    centre, corner = {"spring": 10, "beta": 0.5}, {"spring": 20, "beta": 0.1}
    reduced = reduce(frame, 2)
    assert reduced.parameters == frame.parameters
    close(reduced.output(centre), frame.output(centre))
    close(reduce(frame, 2, mu=corner).output(corner), frame.output(corner))
    mass, damping, stiffness, *_ = reduced.matrices(corner)
    close(damping, 2 * mass + 0.1 * stiffness)
    assert_symmetric(reduced, corner)


@settings(max_examples=6)
@given(SEEDS, st.permutations(range(9)), st.integers(0, 3), st.booleans())
def test_craig_bampton_frequencies_fall_to_the_true_ones(seed, order, rigid, complex_):
    k, m = random_matrices(seed, 9, rigid=rigid, complex_=complex_)
    truth, former, interface = exact(k, m), np.full(4, np.inf), order[:4]
    frame = frame_of(*rescaled(k, m, seed)[:2])
    for size in (0, 2, 5):
        assert_symmetric(reduced := craig_bampton(frame, interface, size))
        assert np.array_equal(reduced.basis.dofs(interface), np.eye(4, 4 + size))
        found = modes(reduced, 4).frequencies
        assert not found[:rigid].any()
        assert (truth[:4] * (1 - 1e-9) <= found)[rigid:].all()
        assert (found <= former * (1 + 1e-9)).all()
        former = found
    close(found[rigid:], truth[rigid:4], 1e-8)


@pytest.mark.parametrize("cells", [10, slow(150)])
def test_guyans_method_makes_one_element_of_a_beam(cells):
    frame = frame_of(*beam(cells, clamped=False))
    mass, _, stiffness, *_ = (guyan := craig_bampton(frame, [0, 1, -2, -1], 0)).matrices()
    for found, element in zip((stiffness, mass), beam(1, clamped=False), strict=True):
        close(found, dense(element), 1e-6)
    assert (modes(guyan, 4).frequencies == 0).sum() == 2
    # An interface that only just holds the beam has no stiffness at all.
    reduced = craig_bampton(frame, np.arange(frame.size) < 2, 3)
    assert not reduced.matrices()[2][:2].any()
    close(
        reduced.matrices()[2].diagonal()[2:] ** 0.5,
        modes(frame_of(*beam(cells)), 3).frequencies,
        1e-8,
    )


@pytest.mark.parametrize("digits", [slow(6), 7, slow(12)])
def test_a_rounded_free_body_keeps_its_rigid_modes(digits):
    k, m = (1.2345678912 * part for part in truss(4, 3, 2))
    frame = frame_of(rounded(k, digits), m)
    assert not craig_bampton(frame, [0, 1, 2, 3, 4, 6], 1).matrices()[2][:6].any()
    for reduced in (craig_bampton(frame, range(18), 12), modal_truncation(frame, 8)):
        found = modes(reduced, 7).frequencies
        assert not found[:6].any()
        close(found[6], exact(k, m)[6], 1e-2)


def test_a_buckled_structure_is_refused_though_its_interface_holds_it():
    k, m = beam(6)
    with pytest.raises(InputError, match="past buckling"):
        craig_bampton(frame_of(k - 20 * m, m), [-2, -1], 2)


def test_the_interface_may_be_everything_or_nothing():
    frame = frame_of(*beam(2))
    close(craig_bampton(frame, [3, 2, 1, 0], 0).matrices()[2], dense(beam(2)[0])[::-1, ::-1])
    close(modes(craig_bampton(frame, [], 2), 2).frequencies, exact(*beam(2), 2))


@pytest.mark.parametrize("cells", [4, slow(130)])
def test_a_bad_interface_is_named(cells):
    frame = frame_of(*beam(cells, clamped=False))
    for interface, size, message in [
        ([0], 0, "does not hold the interior"),
        ([1, 3], 2, "does not hold the interior"),
        ([0, 1, 1 - frame.size], 1, "unknown 1 more than once"),
        ([0, frame.size], 1, "out of range"),
        ([0, 1], frame.size - 1, "the interior has only"),
        ([True, False], 1, "mask of length"),
    ]:
        with pytest.raises(mf.MorfuncError, match=message):
            craig_bampton(frame, interface, size)


def test_rayleigh_damping_has_the_ratios_that_were_asked_for():
    k, m = beam(3)
    omega = exact(k, m)[[0, 2]]
    frame = rayleigh(frame_of(k, m), ratios=[0.02, 0.05], frequencies=omega)
    a, *_, e = frame.first_order().matrices()
    poles = scipy.linalg.eigvals(dense(a), dense(e))
    poles = poles[abs(abs(poles) - omega[:, None]).argmin(axis=1)]
    close(-poles.real / abs(poles), [0.02, 0.05], 1e-8)
    stiff = rayleigh(frame, ratios=1e-3 * omega, frequencies=omega)
    close(dense(stiff.matrices()[1]), 2e-3 * dense(k))


def test_bad_damping_is_named():
    frame = frame_of(*beam(1))
    for options, message in [
        ({}, "either"),
        ({"ratios": 0.1}, "either"),
        ({"alpha": 1, "ratios": 0.1, "frequencies": [1, 2]}, "either"),
        ({"ratios": 0.1, "frequencies": [0, 2]}, "two positive"),
        ({"ratios": 0.1, "frequencies": [2, 2]}, "differ"),
        ({"ratios": -0.1, "frequencies": [1, 2]}, "not negative"),
    ]:
        with pytest.raises(InputError, match=message):
            rayleigh(frame, **options)
    with pytest.warns(MorfuncWarning, match="beta is negative"):
        rayleigh(frame, ratios=[0.1, 0.01], frequencies=[1, 2])


@pytest.mark.slow
def test_an_elastic_solid_keeps_its_parameters_and_its_supports():
    stiffness = mf.Parameter("stiffness", 1e10, 1e11)
    problem = mf.discretize.Elasticity(
        mf.discretize.Mesh.box((10, 3, 2), [(0, 1), (0, 0.2), (0, 0.1)]),
        lame_lambda=1.5 * stiffness,
        lame_mu=stiffness,
        density=7850,
        dirichlet={"left": [0, 0, 0]},
        neumann={"right": [0, 0, 1e3]},
        outputs=[mf.discretize.Integral([0, 0, 1])],
    )
    frame = mf.systems.convert(problem)
    reduced = modal_truncation(frame, 4)
    close(reduced.output(2e10), frame.output(2e10), 1e-8)
    close(modes(reduced, 4, mu=2e10).frequencies, modes(frame, 4, mu=8e10).frequencies / 2)


@pytest.mark.slow
def test_the_example_prints_frequencies_just_above_the_true_ones(monkeypatch, capsys, data_folder):
    script = str(Path(__file__).resolve().parents[2] / "examples" / "craig_bampton.py")
    monkeypatch.setattr(sys, "argv", [script, str(data_folder / "systems" / "ansys_beam.mat")])
    found = runpy.run_path(script, run_name="__main__")
    assert "1283.20037" in capsys.readouterr().out
    errors = found["reduced"] / found["full"] - 1
    assert -1e-9 < errors.min() <= errors.max() < 1e-2
