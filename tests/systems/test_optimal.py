"""`irka`, against the interpolation conditions and H2 norms from plain SciPy."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from interpolated import chain, foreign, held_plate, ladder, taylor
from plants import dense, from_file, in_other_units, penzl, plate, random_plant, response

import morfunc as mf
from morfunc.errors import InputError, SolverError
from morfunc.systems import LinearSystem, SecondOrderSystem, irka

seeds = st.integers(0, 10**6)


def standard(system):
    if isinstance(system, SecondOrderSystem):
        system = system.first_order()
    a, b, c, _, e = map(dense, system.matrices())
    return np.linalg.solve(e, a), np.linalg.solve(e, b), c


def relative_error(small, plant):
    def square(a, b, c):
        a, load = a.astype(complex), (b @ b.conj().T).astype(complex)
        return np.trace(c @ scipy.linalg.solve_continuous_lyapunov(a, -load) @ c.conj().T).real

    (a, b, c), (p, q, r) = standard(plant), standard(small)
    error = square(scipy.linalg.block_diag(a, p), np.vstack([b, q]), np.hstack([c, -r]))
    return np.sqrt(error / square(a, b, c))


def by_differences(system, s, count):
    """Take the derivative from Cauchy's formula, for a system that is too large to be dense."""
    turns = 1e-2 * s.real * np.exp(2j * np.pi * np.arange(4) / 4)
    values = system.transfer(s + turns)
    return values.mean(axis=0), (values / turns[:, None, None]).mean(axis=0)


def assert_optimal(small, plant, dt=None, expand=taylor):
    a, b, c = standard(small)
    poles, modes = np.linalg.eig(a)
    assert (abs(poles) < 1 if dt else poles.real < 0).all()
    for pole, r, left in zip(poles, np.linalg.solve(modes, b).conj(), (c @ modes).T, strict=True):
        s, lh = 1 / pole.conj() if dt else -pole.conj(), left.conj()
        (g, dg), (h, dh) = expand(plant, s, 2), taylor(small, s, 2)
        for x, y in ((g @ r, h @ r), (lh @ g, lh @ h), (lh @ dg @ r, lh @ dh @ r)):
            assert np.linalg.norm(x - y) <= 1e-6 * np.linalg.norm(x)


@settings(max_examples=8)
@given(seeds, st.integers(1, 5), st.booleans(), st.sampled_from([None, 0.1]))
def test_the_optimality_conditions_hold(seed, size, complex_, dt):
    """Neither `E` nor `C` is real or symmetric here, so a wrong adjoint would show."""
    plant = random_plant(seed, complex_=complex_, mass=True, dt=dt).with_(D=np.ones((3, 2)))
    small = irka(plant, size)
    assert_optimal(small, plant, dt)
    assert (small.size, small.dt, small.history.method) == (size, dt, "irka")
    assert all(np.iscomplexobj(m) == complex_ for m in small.matrices()[:3])
    if dt is None:
        found = plant.matrices()[2] @ np.asarray(small.basis)
        np.testing.assert_allclose(found, small.matrices()[2], atol=1e-6)


def test_the_better_of_two_minima_is_found():
    plant = LinearSystem([[0, 1], [-25, -5000]], [0, 1], [5000, 10000])
    assert relative_error(irka(plant, 1), plant) == pytest.approx(0.0985, abs=5e-5)
    poor = irka(plant, 1, start=LinearSystem(-0.01, 1, 1))
    assert relative_error(poor, plant) == pytest.approx(0.995, abs=5e-4)
    assert_optimal(poor, plant)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_order_may_split_a_pair_or_a_double_frequency(size):
    a = scipy.linalg.block_diag(*[[[-0.1, 5], [-5, -0.1]]] * 2)
    plant = LinearSystem(a, np.eye(4)[:, ::2], np.eye(4)[::2])
    small = irka(plant, size)
    assert not any(np.iscomplexobj(matrix) for matrix in small.matrices())
    assert relative_error(small, plant) < 1
    assert_optimal(small, plant)


@settings(max_examples=3)
@given(seeds, st.sampled_from([1e-9, 1e9]))
def test_units_change_nothing(seed, unit):
    plant = random_plant(seed)
    other = in_other_units(plant, seed)
    other = other.with_(E=unit * other.E, B=1e-12 * other.B)
    found = 1e12 * irka(other, 3).transfer(1j / unit)
    np.testing.assert_allclose(found, irka(plant, 3).transfer(1j), rtol=1e-5)


def test_a_size_above_the_minimal_order_gives_the_minimal_system():
    plant = LinearSystem(-np.diag([1, 2, 3, 4]), [1, 1, 1, 0], [1, 1, 0, 1])
    for size in (2, 3, 9):
        small = irka(plant, size)
        assert small.size == 2
        np.testing.assert_allclose(small.transfer(1j), response(plant, 1j))
    assert irka(plant.with_(B=np.zeros(4)), 2).size == 0


def test_algebraic_equations_go_into_the_feedthrough():
    plant = ladder(8)
    small = irka(plant, 4)
    assert small.matrices()[3] == pytest.approx(50)
    assert_optimal(small, plant)


@pytest.mark.parametrize("kind", ["penalty", "unit rows"])
def test_boundary_rows_do_no_harm(kind):
    plant, plain = held_plate(kind, driven=True)
    assert_optimal(irka(plant, 3), plain)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_a_structure_stays_second_order(unit):
    frame = chain(12, unit)
    small = irka(frame, 3)
    assert (type(small), small.size, len(small.basis)) == (SecondOrderSystem, 3, 3)
    assert_optimal(small, frame)


def test_a_structure_of_odd_order_is_kept_whole():
    frame = SecondOrderSystem(np.diag([1, 0]), np.eye(2), [[2, -1], [-1, 2]], [1, 0], [0, 1])
    np.testing.assert_allclose(irka(frame, 2).transfer([0, 1j]), frame.transfer([0, 1j]))
    with pytest.raises(InputError, match="each of the 2 independent inputs"):
        irka(chain(8).with_(B=np.eye(8, 2), C=np.eye(2, 8), Cv=None), 1)


def test_a_parameter_is_fixed_and_progress_is_reported():
    plain, seen = plate(4), []
    plant = plain.with_(A=mf.Parameter("k", 1, 10) * plain.A)
    small = irka(plant, 2, mu=3, progress=seen.append)
    assert_optimal(small, plain.with_(A=3 * plain.A))
    assert [step.error for step in seen] == small.history.errors.tolist()


@pytest.mark.parametrize(
    ("pole", "options"),
    [(0, {}), (0.7, {"mass": True}), (0.3j, {"complex_": True}), (1, {"dt": 0.1})],
)
def test_an_unstable_part_is_kept_and_the_rest_is_optimal(pole, options):
    stable, dt = random_plant(3, **options), options.get("dt")
    extra = LinearSystem([[pole]], [[1, 2]], [[1], [0], [3]], dt=dt)
    plant = stable - extra
    small = irka(plant, 4)
    a, b, c, d, _ = map(dense, small.matrices())
    assert small.size == len(small.basis) == 4
    assert np.allclose(c[:, :1] @ b[:1] / (2 - a[0, 0]), -extra.transfer(2)[0])
    assert_optimal(LinearSystem(a[1:, 1:], b[1:], c[:, 1:], d, dt=dt), stable, dt)
    assert np.allclose(irka(plant, 4, start=small).transfer(2), small.transfer(2), rtol=1e-5)
    assert np.allclose(irka(plant, 1).transfer(2), d - extra.transfer(2))


def test_what_has_no_optimum_is_refused():
    with pytest.raises(InputError, match="size must be at least 2"):
        irka(LinearSystem([[0, 1], [-1, 0]], [1, 1], [1, 1]), 1)
    with pytest.raises(InputError, match="needs a stable system"):
        irka(SecondOrderSystem(1, None, 1, 1, 1), 1)
    with pytest.raises(InputError, match="higher index"):
        irka(LinearSystem(np.eye(2), [0, 1], [1, 0], E=np.eye(2, k=1)), 1)
    for bad in ({"size": 0}, {"rtol": 2}, {"max_iterations": 0}, {"start": random_plant(1)}):
        with pytest.raises(InputError, match=next(iter(bad))):
            irka(random_plant(0), **{"size": 2} | bad)


def test_an_iteration_that_does_not_converge_is_an_error():
    with pytest.raises(SolverError, match=r"did not converge.*round-off"):
        irka(random_plant(0), 2, rtol=1e-30)


@pytest.mark.slow
@pytest.mark.parametrize("real_only", [False, True])
def test_a_foreign_solver_gives_the_same(real_only):
    plant = plate(5, wind=20.0)
    small = irka(foreign(plant, real_only), 3)
    assert not any(np.iscomplexobj(matrix) for matrix in small.matrices())
    assert_optimal(small, plant)


@pytest.mark.slow
def test_a_foreign_structure_stays_second_order():
    frame = chain(12)
    assert_optimal(irka(foreign(frame, real_only=False), 2), frame)


@pytest.mark.slow
def test_a_large_system_is_optimal_though_a_surrogate_is_iterated_on():
    plant = in_other_units(plate(36, wind=30.0), 0)
    assert_optimal(irka(plant, 4), plant, expand=by_differences)
    with pytest.raises(SolverError, match="raise max_iterations"):
        irka(plant, 4, rtol=1e-12, max_iterations=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size", "error"), [("build", 10, 0.19), ("iss", 4, 0.611), ("heat-cont", 5, 7.4e-4)]
)
def test_the_benchmarks_converge(data_folder, name, size, error):
    """The errors are no more than those of balanced truncation."""
    plant = from_file(data_folder, name)
    small = irka(plant, size)
    assert_optimal(small, plant)
    assert relative_error(small, plant) < error


@pytest.mark.slow
def test_penzls_model_converges():
    plant = penzl()
    assert_optimal(irka(plant, 10), plant, expand=by_differences)


@pytest.mark.slow
def test_the_power_grid_is_reduced_as_it_comes(data_folder):
    grid = from_file(data_folder, "bips98_606")
    plant = grid.with_(A=grid.A - 0.05 * grid.E)
    small = irka(plant, 2)
    assert_optimal(small, plant, expand=by_differences)
