"""Each adapter here has one subtle fault, and the law kit must blame the right law for it."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.linalg
from outside import Native, Sealed, Space, seal
from support import K, laplacian, normal, spd

import morfunc as mf
from morfunc.testing import check_model, check_operator, check_space

# Shrinking some eighty counterexamples takes its time.
pytestmark = pytest.mark.slow

DIM = 6
MATRIX = spd(np.random.default_rng(0), DIM, True) + normal(np.random.default_rng(1), DIM, DIM) / 4


def variant(base, **members):
    return type(f"Broken{base.__name__}", (base,), members)


def single(array):
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float32).astype(array.dtype)


def axpy_in_place(self, a, x, y):
    y.entries = y.entries + a * x.entries
    return y


def scale_into_buffer(self, a, x):
    self.buffer = getattr(self, "buffer", Sealed(None))
    self.buffer.entries = a * x.entries
    return self.buffer


def lincomb_of_own_type(self, x, c):
    result = np.zeros((self.dim, c.shape[1]), x.entries.dtype)
    result[:] = x.entries @ c
    return Sealed(result)


def sorting_take(self, x, indices):
    result = Sealed(x.entries[:, indices])
    indices.sort()
    return result


def real_amax(self, x):
    return abs(x.entries.real).argmax(axis=0), abs(x.entries.real).max(axis=0)


SPACE_FAULTS = {
    "no amax": ("members", {"amax": property(lambda self: self.missing)}),
    "equal to anything": ("equality", {"__eq__": lambda self, other: True}),
    "counts rows": ("count", {"count": lambda self, x: len(x.entries)}),
    "dofs transposed": ("dofs", {"dofs": lambda self, x, i: x.entries[i].T}),
    "zeros nearly": ("zeros", {"zeros": lambda s, n: Sealed(np.full((s.dim, n), 1e-300))}),
    "joins two parts": ("concat", {"concat": lambda s, parts: Space.concat(s, parts[:2])}),
    "first factor for all": (
        "scale",
        {"scale": lambda s, a, x: Space.scale(s, np.ravel(a)[0] if np.size(a) else a, x)},
    ),
    "flushes small entries": (
        "scale",
        {"scale": lambda s, a, x: Sealed(a * np.where(abs(x.entries) < 1e-14, 0, x.entries))},
    ),
    "x + a y": ("axpy", {"axpy": lambda s, a, x, y: Space.axpy(s, a, y, x)}),
    "at most 32 vectors": (
        "lincomb",
        {"lincomb": lambda s, x, c: Sealed(x.entries[:, :32] @ c[:32])},
    ),
    "reads c in Fortran order": (
        "lincomb",
        {"lincomb": lambda s, x, c: Sealed(x.entries @ c.ravel("K").reshape(c.shape, order="F"))},
    ),
    "skips the last entry": (
        "inner",
        {"inner": lambda s, x, y: x.entries[:-1].conj().T @ y.entries[:-1]},
    ),
    "a matrix of products": ("pairwise_inner", {"pairwise_inner": Space.inner}),
    "largest signed entry": (
        "amax",
        {"amax": lambda s, x: (x.entries.argmax(axis=0), abs(x.entries.max(axis=0)))},
    ),
    "sorts dofs": (
        "unsorted_and_repeated_indices",
        {"dofs": lambda s, x, i: x.entries[np.sort(i)]},
    ),
    "takes by mask": (
        "unsorted_and_repeated_indices",
        {"take": lambda s, x, i: Sealed(x.entries[:, np.unique(i)])},
    ),
    "stacks no columns": (
        "empty_arrays",
        {"take": lambda s, x, i: Sealed(np.column_stack([x.entries[:, j] for j in i]))},
    ),
    "no conjugate": ("complex_data", {"inner": lambda s, x, y: x.entries.T @ y.entries}),
    "wrong conjugate": (
        "complex_data",
        {"pairwise_inner": lambda s, x, y: Space.pairwise_inner(s, y, x)},
    ),
    "amax of the real part": ("complex_data", {"amax": real_amax}),
    "stays real": ("imaginary_parts_are_never_dropped", {"lincomb": lincomb_of_own_type}),
    "axpy in place": ("inputs_unchanged", {"axpy": axpy_in_place}),
    "sorts the caller's indices": ("inputs_unchanged", {"take": sorting_take}),
    "one buffer": ("results_are_not_overwritten", {"scale": scale_into_buffer}),
    "single-precision products": (
        "double_precision",
        {"inner": lambda s, x, y: Space.inner(s, Sealed(single(x.entries)), y)},
    ),
    "single-precision factors": (
        "double_precision",
        {"axpy": lambda s, a, x, y: Space.axpy(s, single(np.asarray(a)), x, y)},
    ),
    "joins three parts": ("concat", {"concat": lambda s, parts: Space.concat(s, parts[:3])}),
    "a factor near one is one": (
        "double_precision",
        {"scale": lambda s, a, x: x if np.allclose(a, 1) else Space.scale(s, a, x)},
    ),
    "skips tiny coefficients": (
        "tiny_and_huge_numbers",
        {"lincomb": lambda s, x, c: Space.lincomb(s, x, np.where(abs(c) < 1e-14, 0, c))},
    ),
    "amax through squares": (
        "tiny_and_huge_numbers",
        {"amax": lambda s, x: (Space.amax(s, x)[0], (abs(x.entries) ** 2).max(0) ** 0.5)},
    ),
    "rows for columns": ("numpy_conversion", {"to_numpy": lambda s, x: x.entries.T}),
}


@pytest.mark.parametrize("fault", SPACE_FAULTS)
def test_a_broken_space_is_caught_by_the_right_law(fault):
    law, members = SPACE_FAULTS[fault]
    with pytest.raises(AssertionError, match=f"^the law '{law}' is broken"):
        check_space(variant(Space, **members)(DIM), Sealed)


@pytest.mark.parametrize(
    "fault", ["skips the last entry", "no conjugate", "axpy in place", "at most 32 vectors"]
)
def test_faults_are_found_in_a_large_space_too(fault):
    law, members = SPACE_FAULTS[fault]
    # One entry in 20,000 changes an inner product too little for the rough tolerance.
    with pytest.raises(AssertionError, match=f"^the law '({law}|double_precision)'") as caught:
        check_space(variant(Space, **members)(20_000), Sealed)
    assert len(str(caught.value)) < 3000


def test_a_space_that_stores_single_precision_is_told_so():
    with pytest.raises(AssertionError, match=r"^the law 'double_precision'"):
        check_space(Space(DIM), lambda array: Sealed(single(array)))


def test_the_counterexample_is_shrunk_and_readable():
    with pytest.raises(AssertionError) as caught:
        check_space(variant(Space, **SPACE_FAULTS["x + a y"][1])(1), Sealed)
    report = str(caught.value)
    assert "axpy(a, x, y) is a x + y" in report
    counterexample = report.split("Shrunk counterexample:")[1]
    assert "x = array([[1.]])" in counterexample
    assert len(counterexample) < 120


def apply_in_place(self, u, mu=None):
    u.data.entries = self._matrix @ u.data.entries
    return u


def apply_into_buffer(self, u, mu=None):
    self.buffer = getattr(self, "buffer", Sealed(None))
    self.buffer.entries = self._matrix @ u.data.entries
    return mf.VectorArray(self.range, self.buffer)


def assemble_in_place(self, coefficients, operators):
    self._matrix = Native.assemble_lincomb(self, coefficients, operators)._matrix
    return self


def assemble_with_old_factors(self, coefficients, operators):
    total = Native.assemble_lincomb(self, coefficients, operators)
    if total is not None:
        total.apply_inverse = self.apply_inverse
    return total


def assemble_anything(self, coefficients, operators):
    return Native(np.tensordot(coefficients, [op._matrix for op in operators], 1))


def mapping(function):
    return lambda self, u, mu=None: seal(function(self._matrix, u.data.entries)) if len(u) else u


LINEAR_FAULTS = {
    "linear is a method": ("members", {"linear": lambda self: True}),
    "bare data": ("apply", {"apply": lambda s, u, mu=None: Native.apply(s, u).data}),
    "first vector only": ("apply", {"apply": lambda s, u, mu=None: Native.apply(s, u[:1])}),
    "in place": ("inputs_unchanged", {"apply": apply_in_place}),
    "one buffer": ("results_are_not_overwritten", {"apply": apply_into_buffer}),
    "peeks at a vector": (
        "empty_arrays",
        {"apply_adjoint": lambda s, v, mu=None: v[0] and Native.apply_adjoint(s, v)},
    ),
    "accumulates": ("batch_equals_single", {"apply": mapping(lambda a, x: (a @ x).cumsum(1))}),
    "adds a boundary value": ("linearity", {"apply": mapping(lambda a, x: a @ x + np.eye(DIM, 1))}),
    "keeps the type": (
        "imaginary_parts_are_never_dropped",
        {"apply": mapping(lambda a, x: a @ x if np.iscomplexobj(x) else (a @ x).real)},
    ),
    "transpose for adjoint": ("adjoint", {"apply_adjoint": mapping(lambda a, x: a.T @ x)}),
    "single precision": ("double_precision", {"apply": mapping(lambda a, x: single(a @ x))}),
    "inverts the adjoint": (
        "inverse",
        {"apply_inverse": mapping(lambda a, x: np.linalg.solve(a.conj().T, x))},
    ),
    "stops early": (
        "inverse",
        {"apply_inverse": mapping(lambda a, x: np.linalg.solve(a, x) * (1 + 1e-6))},
    ),
    "coefficients reversed": (
        "assembly",
        {"assemble_lincomb": lambda s, c, ops: Native.assemble_lincomb(s, c[::-1], ops)},
    ),
    "real part of the argument": (
        "imaginary_parts_are_never_dropped",
        {"apply_inverse": mapping(lambda a, x: np.linalg.solve(a, x.real))},
    ),
    "two terms only": (
        "assembly",
        {"assemble_lincomb": lambda s, c, ops: Native.assemble_lincomb(s, c[:2], ops[:2])},
    ),
    "takes itself for the first term": (
        "assembly",
        {"assemble_lincomb": lambda s, c, ops: Native.assemble_lincomb(s, c, [s, *ops[1:]])},
    ),
    "keeps its factorization": ("assembly", {"assemble_lincomb": assemble_with_old_factors}),
    "trips over a foreign term": ("assembly", {"assemble_lincomb": assemble_anything}),
    "assembles into itself": ("assembly", {"assemble_lincomb": assemble_in_place}),
}


@pytest.mark.parametrize("fault", LINEAR_FAULTS)
def test_a_broken_linear_operator_is_caught_by_the_right_law(fault):
    law, members = LINEAR_FAULTS[fault]
    with pytest.raises(AssertionError, match=f"^the law '{law}' is broken"):
        check_operator(variant(Native, **members)(MATRIX), Sealed)


@pytest.mark.parametrize("fault", ["transpose for adjoint", "inverts the adjoint"])
def test_a_penalty_row_hides_no_fault(fault):
    law, members = LINEAR_FAULTS[fault]
    penalized = MATRIX + np.diag([1e30, 0, 0, 0, 0, 0])
    assert law in check_operator(Native(penalized), Sealed)
    with pytest.raises(AssertionError, match=f"^the law '{law}' is broken"):
        check_operator(variant(Native, **members)(penalized), Sealed)


class Cubic:
    """k₀ uᵢ³ - k₁ uᵢ₊₁, on a ring."""

    source = range = mf.NumpySpace(DIM)
    parameters = K.parameters
    linear = False

    def apply(self, u, mu=None):
        x = u.to_numpy()
        return mf.vectors(mu["k"][0] * x**3 - mu["k"][1] * np.roll(x, -1, axis=0))

    def jacobian(self, u, mu=None, factor=3):
        diagonal = factor * mu["k"][0] * u.to_numpy()[:, 0] ** 2
        return mf.MatrixOperator(np.diag(diagonal) - mu["k"][1] * np.roll(np.eye(DIM), 1, axis=1))

    def restricted(self, dofs, wrap=lambda i: i % DIM):
        n = len(dofs)

        class Rows(Cubic):
            source, range = mf.NumpySpace(2 * n), mf.NumpySpace(n)

            def apply(self, u, mu=None):
                x = u.to_numpy()
                return mf.vectors(mu["k"][0] * x[:n] ** 3 - mu["k"][1] * x[n:])

        return Rows(), np.concatenate([dofs, wrap(dofs + 1)])


def cached_on_first_component(method):
    def stale(self, *arguments):
        *rest, mu = arguments
        if getattr(self, "mu", None) is None or self.mu["k"][0] != mu["k"][0]:
            self.mu = mu
        return method(self, *rest, self.mu)

    return stale


def remembered_by_first_component(method):
    def stale(self, *arguments):
        *rest, mu = arguments
        return method(self, *rest, vars(self).setdefault(mu["k"][0], mu))

    return stale


def inverse_in_place(self, v, mu=None):
    v.data.setflags(write=True)
    v.data[:] = 0
    return v


NONLINEAR_FAULTS = {
    "a table with half a key": (
        "depends_on_mu_alone",
        {"apply": remembered_by_first_component(Cubic.apply)},
    ),
    "solves in place": ("inputs_unchanged", {"apply_inverse": inverse_in_place}),
    "claims to be linear": ("linearity", {"linear": True}),
    "stale cache": ("depends_on_mu_alone", {"apply": cached_on_first_component(Cubic.apply)}),
    "single precision": (
        "double_precision",
        {"apply": lambda s, u, mu=None: mf.vectors(single(Cubic.apply(s, u, mu).to_numpy()))},
    ),
    "a factor off by 1 %": (
        "jacobian",
        {"jacobian": lambda s, u, mu: Cubic.jacobian(s, u, mu, 2.97)},
    ),
    "transposed": ("jacobian", {"jacobian": lambda s, u, mu: Cubic.jacobian(s, u, mu).H}),
    "sorts dofs": ("restriction", {"restricted": lambda s, i: Cubic.restricted(s, np.sort(i))}),
    "forgets the ring": (
        "restriction",
        {"restricted": lambda s, i: Cubic.restricted(s, i, lambda j: np.minimum(j, DIM - 1))},
    ),
}


@pytest.mark.parametrize("fault", NONLINEAR_FAULTS)
def test_a_broken_nonlinear_operator_is_caught_by_the_right_law(fault):
    law, members = NONLINEAR_FAULTS[fault]
    with pytest.raises(AssertionError, match=f"^the law '{law}' is broken"):
        check_operator(variant(Cubic, **members)())


class Box:
    space = Space(2)
    parameters = K.parameters

    def solve(self, mu):
        return seal(mu["k"] ** 2)

    def output(self, mu):
        return np.array([mu["k"].sum()])


def solve_into_buffer(self, mu):
    self.buffer = getattr(self, "buffer", Sealed(None))
    self.buffer.entries = Box.solve(self, mu).data.entries
    return mf.VectorArray(self.space, self.buffer)


def remembered_output(self, mu):
    return vars(self).setdefault(str(mu), Box.output(self, mu))


def solve_and_keep(self, mu):
    self.last = mu
    return Box.solve(self, mu)


MODEL_FAULTS = {
    "a table with half a key": (
        "depends_on_mu_alone",
        {"solve": remembered_by_first_component(Box.solve)},
    ),
    "the output of the last solve": (
        "output",
        {"solve": solve_and_keep, "output": lambda s, mu: Box.output(s, s.last)},
    ),
    "another space": ("solve", {"space": Space(3)}),
    "NaN at the boundary": (
        "solve",
        {"solve": lambda s, mu: seal(np.where(mu["k"] > 0.1, 1, np.nan))},
    ),
    "one buffer": ("results_are_not_overwritten", {"solve": solve_into_buffer}),
    "stale cache": ("depends_on_mu_alone", {"solve": cached_on_first_component(Box.solve)}),
    "a scalar output": ("output", {"output": lambda s, mu: 1.0}),
    "hands out its cache": ("output", {"output": remembered_output}),
}


@pytest.mark.parametrize("fault", MODEL_FAULTS)
def test_a_broken_model_is_caught_by_the_right_law(fault):
    law, members = MODEL_FAULTS[fault]
    with pytest.raises(AssertionError, match=f"^the law '{law}' is broken"):
        check_model(variant(Box, **members)())


def test_a_wrong_coercivity_bound_or_solver_is_caught(block):
    k = block.parameters["diffusion"]
    with pytest.raises(AssertionError, match=r"^the law 'coercivity'"):
        check_model(block.with_(coercivity=k.sum() / 4))
    with pytest.raises(AssertionError, match=r"^the law 'equations'"):
        check_model(block.with_(solver=mf.solvers.CG(rtol=1e-3)))


def test_the_adapters_are_right_without_their_faults():
    assert "complex_data" in check_space(Space(DIM), Sealed)
    assert {"adjoint", "inverse", "assembly"} < set(check_operator(Native(MATRIX), Sealed))
    assert {"jacobian", "restriction", "depends_on_mu_alone"} < set(check_operator(Cubic()))
    assert "output" in check_model(Box())


def test_a_real_solver_on_numpy_vectors_may_refuse_complex_ones():
    matrix = scipy.sparse.csc_array(MATRIX.real)
    factors = scipy.sparse.linalg.splu(matrix)
    real = SimpleNamespace(
        source=mf.NumpySpace(DIM),
        range=mf.NumpySpace(DIM),
        parameters=mf.ParameterSpace(),
        linear=True,
        apply=lambda u, mu=None: mf.vectors(matrix @ u.to_numpy()),
        apply_inverse=lambda v, mu=None: mf.vectors(factors.solve(v.to_numpy())),
    )
    assert {"inverse", "imaginary_parts_are_never_dropped"} < set(check_operator(real))
    applied = check_operator(real, lambda array: array.astype(float, casting="safe"))
    assert "inverse" in applied
    assert "imaginary_parts_are_never_dropped" not in applied


def test_a_nonlinear_operator_may_be_steep_or_need_positive_entries():
    def pointwise(f, derivative):
        return mf.NonlinearOperator(
            lambda u, mu: f(u), DIM, jacobian=lambda u, mu: derivative(u), stencil=np.arange(DIM)
        )

    steep = pointwise(lambda u: np.sin(200 * u), lambda u: 200 * np.cos(200 * u))
    assert "jacobian" in check_operator(steep)
    root = pointwise(np.sqrt, lambda u: 0.5 / np.sqrt(u))
    assert "jacobian" in check_operator(root, entries=(300, 400))
    with pytest.raises(AssertionError, match=r"^the law 'apply'.*entries="):
        check_operator(root)
    with pytest.raises(mf.errors.InputError, match="low < high"):
        check_operator(root, entries=(1, 0))


def test_a_direct_solve_of_an_ill_conditioned_model_satisfies_its_equations():
    beam = laplacian(400) @ laplacian(400)
    assert "equations" in check_model(
        mf.StationaryModel(K[0] * mf.MatrixOperator(beam), np.ones(400))
    )
