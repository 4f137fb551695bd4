from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from support import close

import morfunc as mf
from morfunc.discretize import Diffusion, Grid, Mesh, finite_elements
from morfunc.io import write_fields


def slope(*x):
    return sum((n + 1) * coordinate for n, coordinate in enumerate(x))


@pytest.mark.parametrize("shape", [(3,), (3, 2), (3, 2, 4)])
def test_each_cell_of_a_grid_has_the_value_at_its_centre(tmp_path, shape):
    grid = Grid(shape, [(1, 4), (0, 1), (-1, 1)][: len(shape)])
    write_fields(tmp_path / "u.vtu", grid.sample(slope), grid)
    mesh = meshio.read(tmp_path / "u.vtu")
    corners = mesh.points[mesh.cells[0].data]
    close(mesh.cell_data["u"][0].ravel(), slope(*corners.mean(axis=1).T))
    edges = corners[0, [1, 3, 4][: len(shape)]] - corners[0, 0]
    close(edges[:, : len(shape)], np.diag(grid.widths))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_each_node_has_its_value_and_the_cells_fill_the_box(tmp_path, dimension, degree):
    fom = finite_elements(Diffusion(Mesh.box([2] * dimension), dirichlet=0), degree=degree)
    name = 'T<a> & "ü"'
    write_fields(tmp_path / "u.vtu", {name: 1j * fom.geometry.interpolate(slope) + 1}, fom)
    mesh = meshio.read(tmp_path / "u.vtu")
    close(mesh.point_data[f"{name} imag"].ravel(), slope(*mesh.points.T))
    assert (mesh.point_data[f"{name} real"] == 1).all()
    corners = mesh.points[mesh.cells[0].data][:, :, :dimension]
    close(np.linalg.det(corners[:, 1:] - corners[:, :1]).sum(), [1, 2, 6][dimension - 1])


def test_a_displacement_is_a_vector_of_three_components(tmp_path):
    fom = mf.problems.elasticity(resolution=3)
    u = fom.solve([2, 3]).to_numpy()
    write_fields(tmp_path / "u.vtu", np.vstack([u, 2 * u]), fom)
    data = meshio.read(tmp_path / "u.vtu").point_data
    close(data["u"], np.pad(u.reshape(-1, 2), ((0, 0), (0, 1))))
    close(data["u velocity"], 2 * data["u"])


def test_a_series_lists_its_frames_with_the_times_of_the_model(tmp_path):
    fom = mf.problems.burgers((6, 3), 4)
    u = fom.solve(1.5)
    write_fields(tmp_path / "a&b.pvd", {"u": u, "twice": 2 * u}, fom)
    frames = list(ElementTree.parse(tmp_path / "a&b.pvd").iter("DataSet"))
    assert [float(frame.get("timestep")) for frame in frames] == fom.times.tolist()
    states = [meshio.read(tmp_path / f.get("file")).cell_data["twice"][0].ravel() for f in frames]
    close(np.transpose(states), 2 * u)


def test_mistakes_are_named_before_anything_is_written(tmp_path):
    grid, one = Grid(3), np.ones(3)
    for name, fields, model, options, cause in [
        ("u.vtu", np.ones((3, 2)), grid, {}, "takes one vector"),
        ("u.txt", one, grid, {}, "suffix"),
        ("u.pvd", np.ones(2), grid, {}, "reconstruct a reduced solution"),
        ("u.pvd", one, grid, {"times": [0, 1]}, "must be 1 times"),
        ("u.vtu", {"a\0": one}, grid, {}, "printable"),
        ("u.vtu", one, None, {}, "full model with a geometry"),
    ]:
        with pytest.raises(mf.MorfuncError, match=cause):
            write_fields(tmp_path / name, fields, model, **options)
    assert list(tmp_path.iterdir()) == []
