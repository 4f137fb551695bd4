"""The same reductions inside each solver. A nox session per solver selects its marker."""

import functools
import multiprocessing
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import any_solver
import numpy as np
import pytest
from support import close

import morfunc as mf
from morfunc import testing

RESOLUTIONS = {"fenicsx": 12, "dealii": 16, "dune": 6, "ngsolve": 8}
PACKAGES = "dolfinx petsc4py mpi4py ngsolve netgen dealii_elasticity dune_flow morfunc.adapters"


@functools.cache
def built(solver):
    return any_solver.build(solver, resolution=RESOLUTIONS[solver])


@pytest.fixture(params=[pytest.param(s, marks=getattr(pytest.mark, s)) for s in RESOLUTIONS])
def fom(request):
    return built(request.param)


def test_the_native_objects_pass_the_law_kit(fom):
    assert "numpy_conversion" in testing.check_space(fom.space)
    assert {"inverse", "adjoint", "assembly"} < set(testing.check_operator(fom.product))
    assert {"equations", "coercivity"} < set(testing.check_model(fom))


@pytest.mark.parametrize("method", any_solver.METHODS)
def test_the_error_falls_and_the_bound_holds_while_vectors_stay_inside(fom, method, monkeypatch):
    def refuse(*_):
        raise AssertionError("a whole vector left the solver")

    dofs = type(fom.space).dofs

    def few(space, x, indices):
        return dofs(space, x, indices) if len(indices) < space.dim // 10 else refuse()

    monkeypatch.setattr(type(fom.space), "dofs", few)
    if "to_numpy" in vars(type(fom.space)):
        monkeypatch.setattr(type(fom.space), "to_numpy", refuse)
    else:
        monkeypatch.setitem(vars(fom.space), "to_numpy", refuse)
    size = {12: 36, 4: 11, 2: 7}[fom.parameters.dimension]
    rom = any_solver.METHODS[method](fom, size)
    found = mf.error_analysis(rom, fom, fom.parameters.random(4, seed=1), sizes=[1, rom.size])
    assert found.errors[1].max() < found.errors[0].max() / 10
    assert found.effectivities.min() >= 1
    assert (
        found.output_errors <= found.output_estimates + 1e-11 * abs(rom.output(found.samples[0]))
    ).all()
    with pytest.raises(AssertionError, match="left the solver"):
        rom.basis.to_numpy()


def test_the_reduced_model_works_where_the_solver_cannot_be_imported(fom):
    rom = any_solver.greedy(fom, 4)
    script = f"""
import pickle, sys
sys.modules.update(dict.fromkeys({PACKAGES.split()}))
rom = pickle.load(sys.stdin.buffer)
print(*rom.output(rom.parameters.low), rom.estimate(rom.parameters.low))
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps(rom.with_(basis=None))
    )
    mu = rom.parameters.low
    close(np.array(printed.split(), float), [*rom.output(mu), rom.estimate(mu)])


def test_certify_finds_a_bound_as_good_as_the_known_one(fom):
    derived = mf.certify(fom.with_(coercivity=None), reference=fom.parameters.low)
    samples = fom.parameters.random(5)
    ratios = derived.coercivity(samples) / fom.coercivity(samples)
    assert 0.9 < ratios.min() <= ratios.max() <= 1


def test_a_singular_matrix_is_an_error_that_names_the_parameter(fom):
    k = mf.Parameter("k", 0, 1)
    with pytest.raises(mf.SolverError, match=r"'k': 0\.5"):
        mf.StationaryModel((k - 0.5) * fom.product, fom.solve(fom.parameters.low)).solve(0.5)


def test_it_steps_in_time(fom):
    model = mf.InstationaryModel(
        fom.operator,
        fom.rhs,
        initial=None,
        end_time=400,
        stepper=mf.ImplicitEuler(20),
        mass=fom.product,
    )
    mu = fom.parameters.high
    close(model.solve(mu, keep=-1), fom.solve(mu), 1e-7)


def test_a_model_in_time_is_reduced_with_a_pool_and_saved(fom, tmp_path):
    parts = {"initial": None, "end_time": 1, "stepper": mf.ImplicitEuler(4), "mass": fom.product}
    parts |= {name: getattr(fom, name) for name in ("outputs", "product", "coercivity")}
    model = mf.InstationaryModel(fom.operator, fom.rhs, **parts)
    training, mu = model.parameters.random(20), model.parameters.random(1, seed=1)[0]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rom = mf.greedy(model, training, size=6, pool=pool, checkpoint=tmp_path / "search")
        with warnings.catch_warnings(action="ignore", category=mf.MorfuncWarning):
            data = mf.snapshots(model, [mu], pool=pool)  # Most solvers cannot be pickled.
    close(rom.history.errors, mf.greedy(model, training, size=6).history.errors, 1e-8)
    error = np.linalg.norm((data.vectors - rom.reconstruct(rom.solve(mu))).norm(model.product))
    assert error <= rom.estimate(mu) < rom.history.errors[0]

    mf.save(rom, tmp_path / "rom.npz")
    loaded = mf.load(tmp_path / "rom.npz")
    assert loaded.estimate(mu) == rom.estimate(mu)
    close(mf.error_analysis(loaded, model, [mu], sizes=[6]).errors, [[error]], 1e-8)


def test_a_system_inside_the_solver_has_the_responses_of_its_matrices(fom):
    # The operator at another parameter stands in for a mass.
    centre = fom.parameters.grid(1)[0]
    operator, load = fom.operator.assemble(centre), fom.rhs.apply([1], centre)
    other = fom.operator.assemble(fom.parameters.random(1)[0])
    plant = mf.systems.LinearSystem(mf.affine([-1], [other]), load, load, E=operator)
    identity = mf.VectorArray(fom.space, fom.space.from_numpy(np.eye(fom.space.dim)))
    a, e = (part.apply(identity).to_numpy() for part in (other, operator))
    b, s = load.to_numpy(), np.array([0, 0.5j, 3j])
    exact = np.array([b.T @ np.linalg.solve(point * e + a, b) for point in s])
    close(plant.transfer(s), exact, 1e-7)
    close(mf.systems.moment_matching(plant, s).transfer(s), exact, 1e-7)
    rom = mf.systems.balanced_truncation(plant, size=2)
    assert abs(rom.transfer(s) - exact).max() <= rom.error_bound < 0.1 * abs(exact).max()
    close(mf.systems.irka(plant, 2).transfer(s), exact, 0.1)
