import pickle

import numpy as np
import pytest
import skfem
from support import K, S, close

import morfunc as mf
from morfunc.discretize import (
    Diffusion,
    Elasticity,
    Integral,
    Mesh,
    Point,
    finite_elements,
    spatial,
)

SIDES = [("left", "right"), ("bottom", "top"), ("front", "back")]
WAVE = np.array([0.9, -0.6, 0.4])
TENSOR = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 1.5]])


def wave(*x):
    """Its gradient is WAVE times itself."""
    return np.exp(sum(w * xi for w, xi in zip(WAVE, x, strict=False)))


def conditions(kind, d, exact, flux):
    """Boundary data of one kind, from the solution and its flux along each axis."""
    fluxes = {n: s * flux(i) for i in range(d) for n, s in zip(SIDES[i], (-1, 1), strict=True)}
    if kind == "dirichlet":
        return {"dirichlet": exact}
    if kind == "neumann":
        return {"dirichlet": {"left": exact}, "neumann": fluxes}
    return {"robin": 3, "neumann": {name: f + 3 * exact for name, f in fluxes.items()}}


def basis_of(geometry, order):
    mesh = geometry.mesh
    name = ("Line", "Tri", "Tet")[mesh.dimension - 1]
    element = getattr(skfem, f"Element{name}P{geometry.degree}")()
    element = skfem.ElementVector(element) if geometry.components > 1 else element
    made = getattr(skfem, f"Mesh{name}1")(mesh.points.copy(), mesh.cells.copy())
    return skfem.Basis(made, element, intorder=order)


def orders(build, exact, d, degree):
    """Of the errors in L² and H¹, against the exact solution at the points of a fine quadrature."""
    errors = []
    for n in (3, 6) if (d, degree) == (3, 2) else (5, 10):
        model = finite_elements(build(Mesh.box([n] * d)), degree=degree)
        basis = basis_of(model.geometry, 6)
        field = basis.interpolate(model.solve().to_numpy()[:, 0])
        u = wave(*np.asarray(basis.global_coordinates()))
        value = np.multiply.outer(exact, u)
        gradient = np.multiply.outer(np.multiply.outer(exact, WAVE[:d]), u)
        pairs = ((np.asarray(field), value), (field.grad, gradient))
        errors.append([np.sqrt(((a - b) ** 2 * basis.dx).sum()) for a, b in pairs])
    return np.log2(np.divide(*errors))


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_diffusion_advection_and_reaction_converge_at_their_order(d, degree, kind):
    w, k, u = WAVE[:d], TENSOR[:d, :d], spatial(wave)

    def build(mesh):
        return Diffusion(
            mesh,
            diffusion=k,
            advection=np.ones(d),
            reaction=lambda x, *_: 1 + x,
            source=lambda *x: (w.sum() - w @ k @ w + 1 + x[0]) * wave(*x),
            **conditions(kind, d, u, lambda axis: (k @ w)[axis] * u),
        )

    assert orders(build, 1, d, degree) == pytest.approx([degree + 1, degree], abs=0.25)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann", "robin"])
@pytest.mark.parametrize(("d", "degree"), [(1, 1), (2, 1), (2, 2), (3, 1)])
def test_elasticity_converges_at_its_order(d, degree, kind):
    w, a = WAVE[:d], np.array([1, 2, -1])[:d]
    stress = 0.5 * (a @ w) * np.eye(d) + 1.5 * (np.outer(a, w) + np.outer(w, a))

    def along(vector):
        return spatial([c * spatial(wave) for c in vector])

    def build(mesh):
        data = conditions(kind, d, along(a), lambda axis: along(stress[axis]))
        return Elasticity(mesh, lame_lambda=0.5, lame_mu=1.5, source=along(-stress @ w), **data)

    assert orders(build, a, d, degree) == pytest.approx([degree + 1, degree], abs=0.35)


@pytest.mark.parametrize("degree", [1, 2])
def test_zero_dirichlet_data_gives_plain_matrices_and_the_same_solution(degree):
    problem = Diffusion(Mesh.box((5, 4)), advection=[S, 1], reaction=-1, source=wave, robin=K[0])
    plain, lifted = (
        finite_elements(problem.with_(dirichlet={"left": g}), degree=degree) for g in (0, 1e-300)
    )
    assert plain.dirichlet is None
    assert lifted.dirichlet is not None
    close(plain.solve([2, 1, 0.5]), lifted.solve([2, 1, 0.5]))


def test_a_heat_equation_with_moving_boundary_values_is_certified_and_reduced():
    # u = s sin(t) (1 + x²), which quadratic elements hold exactly.
    shape, t = spatial(lambda x, y: 1 + x * x), mf.time
    problem = Diffusion(
        Mesh.box((4, 3)),
        diffusion=K[0],
        capacity=K[1],
        source=K[1] * S * np.cos(t) * shape - 2 * K[0] * S * np.sin(t),
        dirichlet=S * np.sin(t) * shape,
        end_time=1,
    )
    mu, errors = [0.3, 2, 0.7], []
    for steps in (10, 20):
        fom = finite_elements(problem, degree=2, stepper=mf.ImplicitEuler(steps))
        exact = 0.7 * np.outer(fom.geometry.interpolate(shape), np.sin(fom.times))
        errors.append(abs(fom.solve(mu).to_numpy() - exact).max())
    assert errors[0] / errors[1] == pytest.approx(2, abs=0.15)
    rom = mf.greedy(mf.certify(fom), fom.parameters.random(30), size=6)
    u, dofs = rom.reconstruct(rom.solve(mu)), fom.dirichlet.dofs
    close(u.dofs(dofs), exact[dofs], 1e-13)
    assert np.linalg.norm((u - fom.solve(mu)).norm(fom.product)) <= rom.estimate(mu)


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0, 1])
def test_a_rod_vibrates_at_its_frequency_and_reduced_models_keep_their_energy(shift):
    problem = Elasticity(
        Mesh.box(20),
        lame_lambda=K[0],
        lame_mu=1,
        density=4,
        dirichlet=shift,
        initial=lambda x: shift + np.sin(np.pi * x),
        velocity=lambda x: np.sin(2 * np.pi * x),
        outputs=Point(0.5),
        end_time=2,
    )
    fom = finite_elements(problem, degree=2, stepper=mf.CrankNicolson(200))
    close(fom.output([7, 1]), [shift + np.cos(1.5 * np.pi * fom.times)], 2e-3)
    rom = mf.pod(fom, fom.parameters.grid([3, 1]), size=9)
    close(rom.output([7, 1]), fom.output([7, 1]), 1e-4)
    if not shift:
        u = rom.truncate(3).reconstruct(rom.truncate(3).solve([7, 1]))
        energy = u.pairwise_inner(fom.mass.apply(u, [7, 1]))
        close(energy, np.full(201, energy[0]))


def test_rollers_tractions_and_materials():
    mesh = Mesh.box((4, 2), regions={"soft": lambda x, y: x < 0.5, "hard": lambda x, y: x > 0.5})
    problem = Elasticity(
        mesh,
        lame_lambda=0,
        lame_mu={"soft": K[0], "hard": K[1]},
        dirichlet={"left": [0, None], "bottom": [None, S]},
        neumann={"right": [1, 0]},
        outputs=[Integral({"right": [1, 0]}, mean=True), Point((0.3, 0.9), component=1)],
    )
    close(finite_elements(problem).output([1, 4, 0.25]), [1 / 4 + 1 / 16, 0.25])


def test_of_two_dirichlet_boundaries_the_later_has_the_corner():
    for names, corner in ((("left", "bottom"), 2), (("bottom", "left"), 1)):
        values = {name: {"left": 1, "bottom": 2}[name] for name in names}
        problem = Diffusion(Mesh.box((2, 2)), dirichlet=values, outputs=Point((0, 0)))
        close(finite_elements(problem).output(), [corner])


def test_products_and_outputs_are_their_integrals():
    mesh = Mesh.box((2, 2), [(0, 2), (0, 1)], regions={"half": lambda x, y: x < 1})
    outputs = [Integral(), Integral({"half": S}, mean=True), Integral({"top": lambda x, y: x})]
    problem = Diffusion(mesh, diffusion=K[0], reaction=2, advection=[1, 1], outputs=outputs)
    model = finite_elements(problem, degree=2, reference={"k": [3, 1]})
    u = mf.vectors(model.geometry.interpolate(lambda x, y: x * x))
    squares = {name: u.norm(product)[0] ** 2 for name, product in model.products.items()}
    assert squares == pytest.approx({"l2": 6.4, "h1": 6.4 + 32 / 3, "energy": 12.8 + 32})
    close(model.outputs.apply(u, 0.5), [[8 / 3], [0.5 / 3], [4]])
    assert pickle.loads(pickle.dumps(model)) == model


def test_complex_data():
    problem = Diffusion(
        Mesh.box(50), reaction=lambda x: 2j + 0 * x, dirichlet=lambda x: np.exp((1 + 1j) * x)
    )
    model = finite_elements(problem, degree=2)
    close(model.solve(), np.exp((1 + 1j) * model.geometry.points.T), 1e-7)


def test_the_papers_elasticity_problem():
    fom = mf.problems.elasticity(40)
    # The largest displacement in the paper's figure.
    lengths = np.linalg.norm(fom.solve([1, 1]).to_numpy().reshape(-1, 2), axis=1)
    assert lengths.max() == pytest.approx(0.033, abs=1e-3)
    rom = mf.greedy(fom, fom.parameters.grid(10), size=8)
    found = mf.error_analysis(rom, fom, fom.parameters.random(3), sizes=[8])
    assert found.relative_errors.max() < 1e-6
    assert found.effectivities.min() >= 1


MESH = Mesh.box((2, 2), regions={"a": lambda x, y: x < 0.5, "b": lambda x, y: x > 0.5})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"source": {"c": 1}}, "no region 'c'; it has regions a, b; boundaries left"),
        ({"source": {"left": 1}}, "no region 'left'"),
        ({"dirichlet": {"a": 1}}, "no boundary 'a'"),
        ({"diffusion": {"a": 1}}, r"diffusion gives no value for 4 cells.*\['b'\]"),
        ({"diffusion": np.eye(3)}, r"diffusion must have the shape \(2, 2\)"),
        ({"advection": 1}, r"advection must have the shape \(2,\)"),
        ({"source": [1, 2]}, "source must be a scalar"),
        ({"dirichlet": [1, 2]}, "dirichlet must have 1 components"),
        ({"source": "x + y"}, "source must be a number"),
        ({"source": lambda x: x}, "source must take 2 arrays"),
        ({"source": lambda x, y: x * np.nan}, "source must be finite"),
        ({"outputs": [1]}, "Integral and Point"),
        ({"outputs": Point((2, 0))}, "outside the mesh"),
        ({"outputs": Point(0.5)}, "needs 2 coordinates"),
        ({"end_time": 1}, "stepper="),
        ({"initial": 1}, "needs an end_time"),
    ],
)
def test_mistakes_are_named(data, message):
    with pytest.raises(mf.MorfuncError, match=message):
        finite_elements(Diffusion(MESH, **data))


def test_a_vibrating_body_refuses_a_moving_support():
    problem = Elasticity(MESH, lame_lambda=1, lame_mu=1, dirichlet=[mf.time, 0], end_time=1)
    with pytest.raises(mf.InputError, match="only source and neumann may depend on time"):
        finite_elements(problem, stepper=mf.CrankNicolson(2))


@pytest.mark.parametrize("dirichlet", [0, {"left": lambda x, y: y}, None])
@pytest.mark.parametrize("degree", [1, 2])
def test_data_that_is_not_affine_equals_the_same_data_at_a_fixed_parameter(dirichlet, degree):
    c, k = mf.Parameter("c", 0, 1), mf.Parameter("k", 1, 2)

    def bump(x, mu):
        return np.exp(-4 * (x[0] - mu["c"]) ** 2) + x[1]

    def model(data):
        parts = {"source": k * data + 1, "neumann": {"top": data}, "advection": [data, 0]}
        problem = Diffusion(Mesh.box((4, 3)), diffusion=data, reaction=k + data, **parts)
        return finite_elements(problem.with_(dirichlet=dirichlet), degree=degree)

    fom, mu = model(spatial(bump, parameters=c)), {"c": 0.3, "k": 1.5}
    expected = model(spatial(lambda *x: bump(x, mu))).solve(1.5)
    close(fom.solve(mu), expected)
    training = fom.parameters.grid(7)
    rom = mf.pod(mf.deim(fom, training), training)
    close(rom.reconstruct(rom.solve(mu)), expected, 1e-3)
    with pytest.raises(mf.InputError, match="dirichlet must be affine"):
        finite_elements(Diffusion(Mesh.box(2), dirichlet=spatial(bump, parameters=c)))
