"""Natural frequencies, against LAPACK and formulas. Over 250 unknowns they come by iteration."""

import numpy as np
import outside
import pytest
import scipy.linalg
import scipy.sparse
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
from support import close

import morfunc as mf
from morfunc.errors import AbilityError, InputError, InputTypeError, MorfuncWarning, SolverError
from morfunc.systems import SecondOrderSystem, modal_truncation, modes
from morfunc.systems.structures import eigenpairs

CANTILEVER = np.array([1.875104068712, 4.694091132974, 7.854757438238]) ** 2
FREE_BEAM = np.array([0, 0, 4.730040744863, 7.853204624096]) ** 2
BLOCKS = [(3, 3, 4), slow((4, 4, 6))]


def frequencies(k, m, size):
    return modes(frame_of(k, m), size).frequencies


def assert_modes(k, m, found, tol=1e-8):
    x = found.shapes.to_numpy()
    close(x.conj().T @ m @ x, np.eye(x.shape[1]), tol)
    close(k @ x, m @ x * found.frequencies**2, tol)


@settings(max_examples=12)
@given(st.integers(0, 999), st.integers(4, 12), st.integers(0, 3), st.booleans())
def test_all_frequencies_are_lapacks_in_any_units(seed, size, rigid, complex_):
    k, m = random_matrices(seed, size, rigid=rigid, complex_=complex_)
    found = modes(frame_of(k, m), size)
    assert not found.frequencies[:rigid].any()
    close(found.frequencies[rigid:], exact(k, m)[rigid:])
    assert_modes(k, m, found)
    assert np.iscomplexobj(found.shapes.to_numpy()) == complex_
    k, m, _ = rescaled(k, m, seed)
    close(frequencies(1e12 * k, m, size), 1e6 * found.frequencies)


@pytest.mark.parametrize(("cells", "tol"), [(60, 1e-6), (150, 1e-6), slow(1000, 1e-4)])
def test_beams_have_the_frequencies_of_the_theory(cells, tol):
    close(frequencies(*beam(cells), 3) / CANTILEVER, np.ones(3), tol)
    free = frequencies(*beam(cells, clamped=False), 4)
    assert not free[:2].any()
    close(free, FREE_BEAM, tol)


@pytest.mark.parametrize("cells", [20, slow(140)])
def test_metres_and_kilograms_agree_with_millimetres_and_tonnes(cells):
    si = beam(cells, length=2, bending=2.1e11 * 1e-8, density=7850 * 4e-4)
    mm = beam(cells, length=2000, bending=2.1e5 * 1e4, density=7.85e-9 * 400)
    close(frequencies(*mm, 5), frequencies(*si, 5), 1e-8)


@pytest.mark.parametrize("shape", [(3, 3, 3), slow((5, 5, 5))])
def test_a_free_cube_has_six_rigid_modes_and_all_its_triple_ones(shape):
    k, m = truss(*shape)
    found = modes(frame_of(k, m), 20)
    assert not found.frequencies[:6].any()
    close(found.frequencies[6:], exact(k, m, 20)[6:])
    assert_modes(k, m, found)
    assert "6 rigid" in repr(found)
    close(frequencies(*rescaled(k, m, 0)[:2], 8), found.frequencies[:8])


def test_no_member_of_a_twelvefold_frequency_is_missed():
    parts = beam(12)
    k, m = (scipy.sparse.block_diag([part] * 12, format="csr") for part in parts)
    close(frequencies(k, m, 13), np.repeat(exact(*parts), 12)[:13], 1e-9)


def test_a_hermitian_ring_has_the_frequencies_of_its_waves():
    n, phase = 300, 0.003
    step = np.exp(1j * phase) * scipy.sparse.csr_array(np.roll(np.eye(n), 1, axis=0))
    m = scipy.sparse.eye_array(n)
    found = modes(frame_of(k := 2 * m - step - step.conj().T, m), 5)
    close(found.frequencies, np.sort(2 * abs(np.sin(np.pi * np.arange(n) / n + phase / 2)))[:5])
    assert_modes(k, m, found, 1e-7)


@pytest.mark.slow
def test_a_cluster_far_from_zero_is_resolved():
    n = 3000
    k = scipy.sparse.diags_array([-1.0, 12, -1], offsets=[-1, 0, 1], shape=(n, n))
    found = frequencies(k, scipy.sparse.eye_array(n), 4)
    close(found**2 - 10, 4 * np.sin(np.pi * np.arange(1, 5) / (2 * n + 2)) ** 2, 1e-7)


@pytest.mark.parametrize(("cells", "every"), [(10, 1), slow(150, 1), slow(150, 30)])
def test_a_lumped_mass_leaves_the_modes_of_the_condensed_beam(cells, every):
    k, m = map(dense, beam(cells, lumped=True))
    heavy = np.arange(2 * cells) % (2 * every) == 2 * every - 2
    m, count = m * heavy, min(heavy.sum(), 10)
    flexibility = np.linalg.inv(k)[heavy][:, heavy]
    found = modes(frame_of(k, m), count)
    periods = np.sort(np.linalg.eigvals(flexibility @ m[heavy][:, heavy]).real)[::-1] ** 0.5
    close(1 / found.frequencies, periods[:count], 1e-7)
    assert_modes(k, m, found, 1e-5)
    with pytest.warns(MorfuncWarning, match=f"only {heavy.sum()} modes"):
        assert len(frequencies(k, m, heavy.sum() + 2)) == heavy.sum()


@pytest.mark.parametrize("cells", [8, slow(130)])
@pytest.mark.parametrize("kind", SUPPORTS)
def test_supports_give_no_modes(kind, cells):
    found = modes(frame_of(*supported(*beam(cells, clamped=False), 2, kind)), 3)
    close(found.frequencies, frequencies(*beam(cells), 3), 1e-8)
    assert not found.shapes.dofs([0, 1]).any()


@pytest.mark.parametrize("kind", ["kept columns", "penalty in both"])
def test_a_clamped_region_gives_no_modes(kind):
    k, m = truss(4, 2, 2)
    close(frequencies(*supported(k, m, 24, kind), 24), exact(k[24:, 24:], m[24:, 24:]))


def test_a_diagonal_system_has_no_supports():
    close(frequencies(np.diag([4, 1, 0, 10**12]), np.eye(4, dtype=int), 4), [0, 1, 2, 1e6])
    assert frequencies(np.diag([1, 1]), np.eye(2), 2).tolist() == [1, 1]


def test_an_uncoupled_oscillator_counts_if_it_is_loaded():
    k, m = scipy.linalg.block_diag([[10, -6], [-6, 10]], 9), np.eye(3)
    close(modes(frame_of(k, m, np.ones((3, 1))), 3).frequencies, [2.0, 3, 4])
    with pytest.warns(MorfuncWarning, match="taken for supports"):
        close(frequencies(k, m, 2), [2.0, 4])


@pytest.mark.parametrize("shape", BLOCKS)
def test_an_export_with_seven_digits_keeps_its_rigid_modes(shape):
    k, m = truss(*shape)
    blurred = k.copy()
    blurred.data *= 1 + 1e-7 * np.random.default_rng(0).uniform(-1, 1, k.nnz)
    for export in (blurred, rounded(blurred, 7)):
        found = frequencies(export, m, 9)
        assert not found[:6].any()
        close(found[6:], exact(k, m, 9)[6:], 1e-5)


def test_a_frequency_that_rounding_has_blurred_gets_a_warning():
    with pytest.warns(MorfuncWarning, match="rounding errors of K"):
        frequencies(*beam(2000), 1)


def test_a_soft_mount_is_no_rigid_mode():
    k = np.array([[1000001, -1000000], [-1000000, 1000000]])
    close(frequencies(k, np.eye(2), 1), [0.5**0.5], 1e-6)


@pytest.mark.parametrize("cells", [8, slow(130)])
def test_bad_matrices_are_named(cells):
    k, m = beam(cells)
    for stiffness, mass, message in [
        (scipy.sparse.triu(k), m, "K holds only its upper triangle"),
        (k, scipy.sparse.tril(m), "M holds only its lower triangle"),
        (k + 0.01 * scipy.sparse.triu(k), m, "symmetric"),
        (k + 0.02j * scipy.sparse.triu(k), m, "follower forces"),
        (k - 20 * m, m, "positive semidefinite"),
        (-k, m, "positive semidefinite"),
        (k, -m, r"M\[0, 0\] is negative"),
        (beam(cells, clamped=False)[0], scipy.sparse.csr_array((2 * cells + 2,) * 2), "mechanism"),
    ]:
        with pytest.raises(InputError, match=message):
            frequencies(stiffness, mass, 2)


def test_bad_arguments_are_named():
    frame = frame_of(*beam(2))
    with pytest.raises(InputError, match="only 4 unknowns"):
        modes(frame, 5)
    with pytest.raises(InputError, match="size"):
        modes(frame, 0)
    with pytest.raises(InputTypeError, match="SecondOrderSystem"):
        modes(frame.first_order(), 1)
    varied = frame.with_(K=mf.Parameter("e", 1, 9) * frame.K)
    with pytest.raises(InputError, match="mu="):
        modes(varied, 1)
    close(modes(varied, 2, mu=4).frequencies, 2 * modes(frame, 2).frequencies)


def test_an_iteration_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(eigenpairs, "_STEPS", 2)
    with pytest.raises(SolverError, match="not converged"):
        frequencies(*beam(130), 2)


def foreign(k, m):
    load = outside.seal(np.eye(k.shape[0])[-1])
    return SecondOrderSystem(outside.Native(dense(m)), None, outside.Native(dense(k)), load, load)


@pytest.mark.parametrize("kind", [None, slow("unit rows"), "kept columns", slow("penalty")])
def test_a_solvers_own_operators_give_the_same_modes(kind, monkeypatch):
    k, m = truss(5, 2, 2)
    k, m = supported(k, m, 12, kind) if kind else (k, m)
    with pytest.raises(AbilityError, match="from_numpy"):
        modes(foreign(k, m), 8)
    monkeypatch.setattr(outside.Space, "from_numpy", lambda _, x: outside.Sealed(x), raising=False)
    found = modes(frame := foreign(k, m), 8)
    close(found.frequencies, frequencies(k, m, 8))
    assert found.shapes.space == frame.space
    reduced = modal_truncation(frame, 6)
    close(modes(reduced, 6).frequencies, found.frequencies[:6])
    if kind:
        close(reduced.output(), frame.output())


def test_the_ansys_beam_has_its_published_frequencies(data_folder):
    k, m = (mf.io.read_matrix(data_folder / "systems" / "ansys_beam.mat", name) for name in "KM")
    hertz = [1283.20037, 1283.20037, 5781.97486, 6919.39888, 6919.39888, 10172.61498]
    assert abs(frequencies(k, m, 6) / (2 * np.pi) - hertz).max() < 1e-5
