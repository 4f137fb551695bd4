"""What is particular to deal.II, DUNE and NGSolve, against answers from elsewhere."""

import numpy as np
import pytest
from support import close

import morfunc as mf
from morfunc import testing


@pytest.mark.dealii
@pytest.mark.parametrize("solver", ["umfpack", "cg"])
def test_dealii_solves_the_built_in_elasticity_problem(solver):
    from solvers import dealii_square

    expected = mf.problems.elasticity(40, degree=2).output([7, 2])
    close(dealii_square.model(80, solver).output([7, 2]), expected, 0.02)


@pytest.mark.dune
@pytest.mark.parametrize("solver", ["umfpack", "cg"])
def test_dune_gives_the_pressure_drop_of_layers_in_series(solver, tmp_path):
    from solvers import dune_reservoir

    along = 1.0 + np.arange(100)
    values = " ".join(map(str, np.tile(along, 20)))
    (tmp_path / "field").write_text(f"PERMX {values} / PERMY 2000*5 / PERMZ 2000*7 /")
    fom = dune_reservoir.model(files=[tmp_path / "field"], solver=solver)
    along[49:51] *= 0.01
    close(fom.output([0.01, 0]), [0.5 * (0.05 / along).sum()], 1e-8)


@pytest.mark.dune
def test_dune_reduces_the_flow_through_spe10(data_folder):
    from solvers import dune_reservoir

    fom = dune_reservoir.model(files=[data_folder / "spe10_model1.inc"])
    found = mf.error_analysis(mf.adaptive_greedy(fom, size=12), fom, fom.parameters.random(5))
    assert found.relative_errors[-1].max() < 1e-4
    assert found.effectivities.min() >= 1


@pytest.mark.ngsolve
def test_ngsolve_solves_the_built_in_thermal_block():
    from solvers import ngsolve_block

    mu = [0.1, 0.4, 1, 0.7]
    expected = mf.problems.thermal_block((2, 2), 32, 2).output(mu)
    close(ngsolve_block.model(32).output(mu), expected, 1e-3)


@pytest.mark.ngsolve
@pytest.mark.parametrize("complex_", [False, True])
def test_ngsolve_forms_that_are_unsymmetric_or_complex(complex_):
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    from morfunc.adapters import ngsolve as adapter

    space = ng.H1(MakeStructured2DMesh(nx=3, ny=3), order=2, dirichlet="left", complex=complex_)
    (u, v), c = space.TnT(), 2j if complex_ else 2
    operator = adapter.operator(
        ng.BilinearForm((ng.grad(u) * ng.grad(v) + c * ng.grad(u)[0] * v) * ng.dx)
    )
    assert ("complex_data" in testing.check_space(operator.source)) == complex_
    assert {"inverse", "adjoint", "assembly"} < set(testing.check_operator(operator))
    # The solution is x.
    load = adapter.vector(ng.LinearForm(c * v * ng.dx + v * ng.ds("right")))
    (function,) = adapter.functions(operator.apply_inverse(load), space)
    assert function(space.mesh(0.3, 0.8)) == pytest.approx(0.3)
    close(operator.apply(adapter.vectors(function)), load)


@pytest.mark.ngsolve
@pytest.mark.parametrize("storage", [False, True])
def test_ngsolve_dofs_that_are_fixed_or_unused_get_unit_rows_and_columns(storage):
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    from morfunc.adapters import ngsolve as adapter

    space = ng.H1(MakeStructured2DMesh(nx=2, ny=2), order=2, dirichlet="left")
    space.SetCouplingType(space.ndof - 1, ng.COUPLING_TYPE.UNUSED_DOF)
    space.FreeDofs()[space.ndof - 1] = False
    u, v = space.TnT()
    form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric_storage=storage)
    operator, free = adapter.operator(form), np.array(list(space.FreeDofs()))
    units = mf.VectorArray(operator.source, operator.source.from_numpy(np.eye(space.ndof)))
    plain = np.array([(form.mat * x).Evaluate().FV().NumPy().copy() for x in units.data]).T
    close(operator.apply(units).to_numpy(), plain * np.outer(free, free) + np.diag(~free))
    close(operator.apply_inverse(operator.apply(units)), units)


@pytest.mark.ngsolve
@pytest.mark.parametrize("reaction", [0, 1])
def test_dirichlet_values_in_kelvin_are_lifted_inside_ngsolve(reaction):
    import ngsolve as ng
    from ngsolve.meshes import MakeStructured2DMesh

    from morfunc.adapters import ngsolve as adapter

    mesh, k = MakeStructured2DMesh(nx=8, ny=3), mf.Parameter("k", 1, 50)
    space, x = ng.H1(mesh), np.array([vertex.point[0] for vertex in mesh.vertices])
    (u, v), ends = space.TnT(), np.flatnonzero((x == 0) | (x == 1))
    halves = [ng.IfPos(sign * (ng.x - 0.5), 1, 0) * ng.grad(u) * ng.grad(v) for sign in (-1, 1)]
    halves[1] += reaction * 1e-9 * u * v  # With this, NGSolve can factorize the matrix.
    terms = [adapter.operator(ng.BilinearForm(half * ng.dx)) for half in halves]
    walls = mf.Dirichlet(ends, 350 - 50 * x[ends])
    fom = mf.certify(mf.StationaryModel(mf.affine([k, 1], terms), None, dirichlet=walls))
    rom = mf.greedy(fom, fom.parameters.grid(9))
    exact = np.interp(x, [0, 0.5, 1], [350, (350 * 7 + 300) / 8, 300])[:, None]
    found = rom.reconstruct(rom.solve(7))
    close(fom.solve(7), exact, 1e-9)
    close(found, exact, 1e-8)
    close(found.dofs(ends), exact[ends], 1e-14)
    assert (found - fom.solve(7)).norm(fom.product) <= rom.estimate(7)
