import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import close, laplacian

import morfunc as mf
from morfunc.discretize import Diffusion, Elasticity, Grid, Mesh, finite_elements
from morfunc.plot.views import view_of


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def ramp(*x):
    return sum(10**i * xi for i, xi in enumerate(x))


def elements(d, degree):
    return finite_elements(Diffusion(Mesh.box([2] * d)), degree=degree).geometry


def test_a_line_is_drawn_in_order_on_the_given_axes():
    space, ax = elements(1, 2), plt.subplots()[1]
    assert mf.plot.field(space.interpolate(np.square), space, ax=ax, label="u") is ax
    x = np.linspace(0, 1, 5)
    close(ax.lines[0].get_xydata(), np.transpose([x, x**2]))
    assert ax.lines[0].get_label() == "u"


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("d", "axis", "position"), [(2, 2, 0), (3, 0, 0.3), (3, 1, 1), (3, 2, 0)])
def test_triangles_cover_the_domain_or_its_slice_with_the_right_values(d, axis, position, degree):
    space = elements(d, degree)
    u = space.interpolate(ramp)
    view = view_of(space, u[:, None], None, axis, position)
    corners = view.points.T[view.triangles]
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)
    close(view.values[:, 0], ramp(*np.insert(view.points, axis, position, axis=0)))
    ax = mf.plot.field(u, space, axis=axis, position=position)
    assert ax.get_xlabel() + ax.get_ylabel() == "xyz".replace("xyz"[axis], "")


def test_a_grid_is_sliced_with_x_to_the_right():
    grid = Grid((4, 3, 2))
    ax = mf.plot.field(grid.sample(ramp), grid, axis=1, position=0.9)
    expected = ramp(np.array([1, 3, 5, 7]) / 8, 5 / 6, np.array([[0.25], [0.75]]))
    close(ax.collections[0].get_array(), expected)


def test_a_vector_field_shows_its_magnitude_or_a_component():
    model = finite_elements(Elasticity(Mesh.box((1, 1)), lame_lambda=1, lame_mu=1))
    u = model.geometry.interpolate([3, -4])
    for component, value in ((None, 5), (1, -4)):
        close(mf.plot.field(u, model, component=component).collections[0].get_array(), [value] * 4)


@pytest.mark.parametrize("shape", [(8,), (8, 4)])
def test_an_animation_ends_with_the_last_state(shape, tmp_path):
    fom, ax = mf.problems.burgers(shape, 3), plt.subplots()[1]
    u = fom.solve(2)
    mf.plot.animate(u, fom, ax=ax).save(tmp_path / "film.gif", writer="pillow", dpi=30)
    shown = ax.lines[0].get_ydata() if len(shape) == 1 else ax.collections[0].get_array().T
    close(shown.ravel(), u.to_numpy()[:, -1])
    assert ax.get_title() == "time 0.3"


def test_curves_show_the_history_and_the_analysis(block):
    rom = mf.adaptive_greedy(block, size=5)
    history, found = rom.history, mf.error_analysis(rom, block, block.parameters.random(3))
    curves = [line.get_ydata() for line in mf.plot.convergence(rom).lines]
    close(curves, [history.errors, history.validation_errors])
    close(mf.plot.convergence(found).lines[0].get_ydata(), found.errors.max(axis=1))
    ax = mf.plot.training_set(rom, components=(3, 1))
    close(ax.collections[0].get_offsets(), history.training.to_numpy()[:, [3, 1]])
    assert ax.get_xlabel() == "diffusion[3]"
    close(mf.plot.singular_values(mf.linalg.pod(np.diag([2, 3]))).lines[0].get_ydata(), [3, 2])


def test_a_name_stays_text():
    k = mf.Parameter(r"$\cost$", 1, 9, scale="log")
    model = mf.StationaryModel(laplacian(5) + k * np.eye(5), np.ones(5), coercivity=1)
    ax = mf.plot.training_set(mf.greedy(model, model.parameters.grid(5)))
    assert (ax.get_xlabel(), ax.get_xscale()) == (r"\$\cost\$", "log")


def test_mistakes_are_named(block, block_rom):
    grid = Grid((2, 2, 2))
    for action, message in [
        (lambda: mf.plot.field(block_rom.solve([1] * 4), block), "reconstruct"),
        (lambda: mf.plot.field(np.ones(8), grid, position=2), r"lie in \[0, 1\]"),
        (lambda: mf.plot.field(np.ones(8), grid, component=1), "below 1"),
        (lambda: mf.plot.field(np.ones(8), block_rom), "expected the full model"),
        (lambda: mf.plot.singular_values(block_rom), "come from pod"),
        (lambda: mf.plot.convergence(block), "greedy search"),
    ]:
        with pytest.raises(mf.MorfuncError, match=message):
            action()
