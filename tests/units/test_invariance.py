"""Units do not matter: they change the units of an answer, and nothing else."""

import functools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from rods import ENDS, NODES, Units, factors, rods, units

import morfunc as mf
from morfunc.discretize import Diffusion, Elasticity, Integral, Mesh, Point, finite_elements

#: Where the coefficients of the rods vanish or change sign, and somewhere else.
SPECIAL = [[0.5, -1], [20, 1], [10**0.5, 0], [3, 0.3]]


def require_bounds(fom, rom, mu, exact, outputs):
    error = mf.vectors(exact) - rom.reconstruct(rom.solve(mu))
    assert np.linalg.norm(error.norm(fom.product)) <= rom.estimate(mu)
    assert (abs(outputs - rom.output(mu)) <= rom.estimate_output(mu)).all()


@pytest.mark.slow
@settings(max_examples=25)
@given(rods(), units)
def test_linear_models_have_the_same_answers_and_true_bounds_in_any_units(p, units):
    fom = mf.certify(p.model(units))
    rom = mf.greedy(fom, np.vstack([SPECIAL, fom.parameters.random(30, 1)]), modes=3)
    roms = [rom.truncate(size) for size in {min(6, rom.size), rom.size}]
    for mu in [p.mu, *SPECIAL]:
        exact = p.solution(mu)
        assert abs(units.revert(fom.solve(mu)) - exact).max() < 1e-9
        found = units.revert(rom.reconstruct(rom.solve(mu)))
        assert abs(found - exact).max() < 1e-4
        assert abs(found - exact)[ENDS].max() < 1e-11
        outputs = exact[[0, 3, NODES + 5]].squeeze() + units.zero
        for cut in roms:
            require_bounds(fom, cut, mu, units.convert(exact), outputs)


@pytest.mark.slow
@settings(max_examples=10)
@given(rods(cubic=True), units)
def test_nonlinear_models_have_the_same_answers_in_any_units(p, units):
    weights = scipy.linalg.block_diag(*(np.eye(NODES) / scale**2 for scale in units.fields))
    fom = p.model(units).with_(product=weights)
    data = mf.snapshots(fom, np.vstack([SPECIAL, fom.parameters.random(16, 1)]))
    rom, exact = mf.pod(mf.deim(fom, data), data), p.solution(p.mu)
    assert abs(units.revert(fom.solve(p.mu)) - exact).max() < 1e-9
    assert abs(units.revert(rom.reconstruct(rom.solve(p.mu))) - exact).max() < 1e-5


@pytest.mark.slow
@settings(max_examples=20)
@given(rods(), units, factors)
def test_the_unit_of_one_equation_does_not_matter(p, units, factor):
    plain = p.model(units)
    rows = np.diag(np.repeat([1, factor], NODES))
    scaled = {
        name: rows @ getattr(plain, name) for name in ("operator", "rhs", "mass")[: 2 + p.in_time]
    }
    fom = plain.with_(**scaled, product=np.diag(units.scales**-2.0))
    rom, exact = mf.pod(fom, np.vstack([SPECIAL, fom.parameters.random(30, 1)])), p.solution(p.mu)
    assert abs(units.revert(fom.solve(p.mu)) - exact).max() < 1e-9
    assert abs(units.revert(rom.reconstruct(rom.solve(p.mu))) - exact).max() < 1e-5


def plate(kind, units):
    """A plate with an insert. Conductivities are in units of power per length and temperature."""
    length, (kelvin, _), power = units.length, units.fields, units.equations
    k, h = mf.Parameter("k", 0.1, 10, scale="log"), mf.Parameter("h", 0, 5)
    regions = {"insert": lambda x, y: x < 0.75 * length, "rest": lambda x, y: x > 0.75 * length}
    mesh = Mesh.box((8, 5), [(0, 1.5 * length), (0, length)], regions=regions)
    if kind == "solid":
        stress = power / kelvin
        problem = Elasticity(
            mesh,
            lame_lambda=h * stress,
            lame_mu={"insert": k * stress, "rest": stress},
            neumann={"right": [0, power / length]},
            dirichlet={"left": [kelvin * units.zero, 0]},
            outputs=[Point((1.5 * length, length), component=0)],
        )
        return finite_elements(problem)
    conductivity = power / kelvin
    cooling = (h + (kind == "cooled") / 10) * conductivity / length
    problem = Diffusion(
        mesh,
        diffusion={"insert": k * conductivity, "rest": conductivity},
        source={"insert": power / length**2},
        robin={"top": cooling},
        neumann={"top": cooling * kelvin * units.zero},
        dirichlet={"right": kelvin * (1 + units.zero)} if kind == "held" else None,
        outputs=[Integral({"insert": 1}, mean=True)],
    )
    if kind != "warming":
        return finite_elements(problem)
    capacity = conductivity * units.time / length**2
    problem = problem.with_(capacity=capacity, initial=kelvin * units.zero, end_time=units.time)
    return finite_elements(problem, stepper=mf.ImplicitEuler(8))


@functools.cache
def in_plain_units(kind):
    fom = mf.certify(plate(kind, Units()))
    return fom, searched(fom)


def searched(fom):
    return mf.greedy(fom, fom.parameters.grid(4 if hasattr(fom, "times") else 9), modes=2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["held", "cooled", "warming", "solid"])
@settings(max_examples=6)
@given(units=units, h=st.sampled_from([0, 0.7]))
def test_default_searches_on_the_toolkit_end_at_about_the_same_size(kind, units, h):
    (plain, expected), fom = in_plain_units(kind), mf.certify(plate(kind, units))
    rom = searched(fom)
    slack = 2 + 0.15 * expected.size * (units.zero > 0)
    assert abs(rom.size - expected.size) <= slack
    mu, kelvin = [h, 0.3], units.fields[0]
    shift = np.resize([units.zero, 0 if kind == "solid" else units.zero], fom.space.dim)[:, None]
    exact, outputs = kelvin * (plain.solve(mu).to_numpy() + shift), plain.output(mu) + units.zero
    assert abs(fom.output(mu) / kelvin - outputs).max() < 1e-9
    assert abs(rom.output(mu) / kelvin - outputs).max() < 1e-4
    require_bounds(fom, rom, mu, exact, kelvin * outputs)
