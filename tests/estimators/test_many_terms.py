"""The successive constraint method with a dozen parameters, and after `deim`."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from outside import Applied, Native, seal
from support import error, normal, spd

import morfunc as mf
from morfunc.discretize import Diffusion, Elasticity, Mesh, finite_elements, spatial
from morfunc.estimators.edges import graph_of, splitting
from morfunc.estimators.enclosure import enclose

slow = pytest.mark.slow
Z = mf.Parameter("z", -1, 1, size=12)
P = mf.Parameter("p", 0, 1, size=2)
WAVES = [(i, j) for i in range(4) for j in range(4) if 0 < i + j < 5]


def mesh(*shape, jitter=0.0, side=1.0):
    """A square or a cube. With `jitter`, some of its angles are obtuse."""
    box = Mesh.box(shape)
    x = np.array(box.points)
    shift = np.random.default_rng(0).uniform(-jitter, jitter, x.shape) / shape[0]
    return box.with_(points=side * (x + shift * ((x > 0) & (x < 1)).all(axis=0)))


def waves(count=12, side=1.0):
    """A field whose terms and coefficients all change sign. It stays above 0.1."""

    def wave(i, j):
        return lambda x, y, *_: np.sin(3 * i * x / side + j) * np.cos(3 * j * y / side + i)

    z = mf.Parameter("z", -1, 1, size=count)
    return sum((0.9 / count * z[q] * spatial(wave(*WAVES[q])) for q in range(count)), spatial(1))


def bump(contrast):
    def gaussian(x, mu):
        squares = sum((x[i] - 0.3 - 0.4 * mu["p"][i]) ** 2 for i in range(2))
        return (contrast - 1) * np.exp(-squares / 0.09)

    return 1 + spatial(gaussian, parameters=P)


def heat(mesh, conductivity, degree=1, dirichlet=0):
    problem = Diffusion(mesh, diffusion=conductivity, source=1, dirichlet=dirichlet)
    return finite_elements(problem, degree=degree)


def solid(mesh, lame_lambda, lame_mu):
    data = {"lame_lambda": lame_lambda, "lame_mu": lame_mu, "source": [0, 1], "dirichlet": [0, 0]}
    return finite_elements(Elasticity(mesh, **data))


def interpolated(model, size=24):
    return mf.deim(model, model.parameters.grid(9), size=size)


def inner(model):
    x = np.asarray(model.geometry.points)
    inside = ((x > 1e-9 * x.max()) & (x < (1 - 1e-9) * x.max())).all(axis=0)
    return np.flatnonzero(np.repeat(inside, model.space.dim // len(inside)))


def dense(operator):
    return scipy.sparse.csr_array(operator.matrix).toarray()


def true_constants(model, samples, free=None):
    keep = np.ix_(*[np.arange(model.space.dim) if free is None else free] * 2)
    matrices = (dense(model.operator.assemble(mu))[keep] for mu in samples)
    product = dense(model.product)[keep]
    return np.array([scipy.linalg.eigvalsh((a + a.conj().T) / 2, product)[0] for a in matrices])


def check(fom, free=None, sharpness=0.7, reference=None):
    """It is positive at fresh parameters and sharp, and never too large, even far outside."""
    space, reference = fom.parameters, reference or fom
    fresh = space.random(400, seed=7)
    bounds = fom.coercivity(fresh)
    assert bounds.min() > 0
    ratios = bounds[:12] / true_constants(reference, fresh[:12], free)
    assert sharpness <= ratios.min() <= ratios.max() <= 1
    middle, signs = (space.low + space.high) / 2, np.sign(normal(np.random.default_rng(1), 12, 12))
    reach = np.repeat([0.5, 0.8, 2], 4)[:, None] * (space.high - space.low)
    far = space.samples(middle + signs[:, : space.dimension] * reach)
    assert (fom.coercivity(far) <= true_constants(reference, far, free)).all()


MODELS = {
    "9 waves": lambda: heat(mesh(8, 8), waves(9)),
    "12 waves, obtuse": lambda: heat(mesh(9, 9, jitter=0.25), waves()),
    "12 waves, 3-D": lambda: heat(mesh(5, 5, 5), waves()),
    "deim": lambda: interpolated(heat(mesh(10, 10), bump(20))),
}
SLOW_MODELS = {
    "12 waves, quadratic": lambda: heat(mesh(6, 6), waves(), degree=2),
    "12 waves, obtuse, 3-D": lambda: heat(mesh(6, 6, 6, jitter=0.25), waves()),
    "12 waves, elasticity": lambda: solid(mesh(8, 8), 1.5 * waves(), waves()),
    "deim, quadratic": lambda: interpolated(heat(mesh(6, 6), bump(10), degree=2)),
    "deim, obtuse, 3-D": lambda: interpolated(heat(mesh(6, 6, 6, jitter=0.25), bump(10))),
    "deim, elasticity": lambda: interpolated(solid(mesh(8, 8), 1.5, bump(10))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*MODELS, *(pytest.param(n, marks=slow) for n in SLOW_MODELS)])
def test_every_fresh_parameter_has_a_sharp_bound_below_the_eigenvalue(name):
    fom = mf.certify((MODELS | SLOW_MODELS)[name](), method="scm")
    check(fom, inner(fom))


def test_a_small_training_set_leaves_no_parameter_without_a_bound():
    model = interpolated(solid(mesh(4, 4), 1.5, bump(4)), size=8)
    fom = mf.certify(model, method="scm", training=[[0, 0], [1, 1]])
    check(fom, inner(fom), sharpness=0.4)


def test_a_training_set_may_avoid_where_the_operator_is_not_coercive():
    model = heat(mesh(5, 5), 4 * waves(2) - spatial(3))
    with pytest.raises(mf.CertificationError, match="not coercive"):
        mf.certify(model)
    training = model.parameters.samples(0.1 * model.parameters.random(9).to_numpy())
    fom = mf.certify(model, training=training)
    ratios = fom.coercivity(training) / true_constants(fom, training, inner(fom))
    assert 0.8 <= ratios.min() <= ratios.max() <= 1
    corners = model.parameters.grid(2)
    assert (fom.coercivity(corners) <= true_constants(fom, corners, inner(fom))).all()


def test_a_field_takes_few_factorizations_and_certifies_a_reduction_in_si_units(factorizations):
    model = heat(mesh(8, 8, side=1e-3), 400 * waves(side=1e-3), dirichlet=293.15)
    fom = mf.certify(model.with_(product=None))
    assert len(factorizations) < 20
    check(fom, inner(fom))
    rom, fresh = mf.greedy(fom, fom.parameters.random(20), size=3), fom.parameters.random(4, 1)
    assert (mf.sweep(rom, fresh).estimates >= [error(fom, rom, mu) for mu in fresh]).all()


def rod(count=12, cells=24):
    """Return the coefficients and the terms of a rod with free ends and a wavy conductivity."""
    x, difference = np.linspace(0, 1, cells), np.diff(np.eye(cells + 1), axis=0)
    fields = [x * 0 + 1, *(0.9 / count * np.cos(3 * q * x + q) for q in range(1, count + 1))]
    return [1, *list(Z)[:count]], [difference.T @ np.diag(f) @ difference for f in fields]


def test_a_few_parameters_take_about_a_constraint_per_corner():
    thetas, terms = rod(5)
    operator = mf.affine(thetas, [term[1:, 1:] for term in terms])
    model, steps = mf.StationaryModel(operator, np.ones(24), product=np.eye(24)), []
    check(mf.certify(model, progress=lambda state: steps.append(state.done)))
    assert max(steps) <= 1.5 * 2**5


@pytest.mark.parametrize("penalty", [False, True])
def test_exported_boundary_rows_are_left_out_of_the_proof(penalty):
    thetas, terms = rod()
    terms, ends = [2e11 * term for term in terms], [0, -1]
    for term in terms:
        term[ends] *= penalty
    terms[0][ends, ends] += 1e36 if penalty else 1
    operator = mf.affine(thetas, map(scipy.sparse.csr_array, terms))
    check(mf.certify(mf.StationaryModel(operator, np.ones(25))), np.arange(1, 24))


def test_skew_terms_real_or_imaginary_do_not_count():
    thetas, terms = rod(10)
    terms = [term[1:, 1:] + np.eye(24, k=1) - np.eye(24, k=-1) for term in terms]
    operator = mf.affine([*thetas, 1j * Z[11]], [*terms, 9 * np.eye(24)])
    check(mf.certify(mf.StationaryModel(operator, np.ones(24))))


@pytest.mark.parametrize("complex_", [True, pytest.param(False, marks=slow)])
def test_matrices_need_no_structure(complex_):
    rng = np.random.default_rng(0)
    terms = [spd(rng, 8, complex_), *(normal(rng, 8, 8, complex_=complex_) / 45 for _ in Z)]
    model = mf.StationaryModel(mf.affine([1, *Z], terms), np.ones(8))
    check(mf.certify(model, rtol=0.5, training=model.parameters.random(200)), sharpness=0.4)


@slow
@pytest.mark.parametrize("kind", [Applied, Native])
def test_operators_need_no_matrices(kind):
    thetas, terms = rod()
    terms = [term[1:, 1:] for term in terms]
    plain = mf.StationaryModel(mf.affine(thetas, terms), np.ones(24), product=terms[0])
    operator = mf.affine(thetas, map(kind, terms))
    opaque = mf.StationaryModel(operator, seal(np.ones(24)), product=kind(terms[0]))
    check(mf.certify(opaque), reference=plain)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_least_ratio_of_a_splitting_is_below_the_eigenvalue_for_any_coefficients(degree):
    model = heat(mesh(*[8 // degree] * 2, jitter=0.25 * (degree == 1)), waves(3), degree)
    free, rng = np.ix_(inner(model), inner(model)), np.random.default_rng(0)
    mean, *rest = (dense(model.operator.assemble(z))[free] for z in np.eye(4, 3, -1))
    terms, anchor = np.array([mean, *(term - mean for term in rest)]), np.eye(4)[0]
    graph = graph_of(terms)
    assert (graph.weights @ anchor).min() < 0
    ratios, errors = splitting(graph, anchor, anchor + rng.uniform(-1, 1, (9, 4)) * (1 - anchor))
    assert errors.max() < 1e-11
    for theta in anchor + normal(rng, 40, 4) * np.geomspace(1e-3, 10, 40)[:, None]:
        least = scipy.linalg.eigvalsh(np.tensordot(theta, terms, 1), mean)[0]
        assert (ratios @ theta).min() <= least


@pytest.mark.parametrize("terms", [1, 3, 30])
def test_an_enclosure_is_below_all_its_points_in_any_direction_and_any_units(terms):
    rng = np.random.default_rng(terms)
    units, first = 10.0 ** rng.uniform(-12, 12, terms), np.eye(terms)[0]
    points = (first + np.cos(rng.random((500, 2)) @ normal(rng, 2, terms) * 4) / 3) * units
    thetas = (first + normal(rng, 50, terms) / 3 / terms) / units
    minima = (thetas @ points.T).min(axis=1)
    thetas, minima = thetas[minima > 0], minima[minima > 0]
    boxes = enclose(points, thetas, minima, np.full(len(minima), 0.9))
    assert (boxes.lower(thetas) >= 0.9 * minima).all()
    thetas = np.vstack([thetas, normal(rng, 500, terms) / units])
    assert (boxes.lower(thetas) - abs(thetas) @ boxes.rounding() <= (points @ thetas.T)).all()
