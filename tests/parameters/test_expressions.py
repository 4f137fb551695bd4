import functools
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

import morfunc as mf
from morfunc.parameters.coefficients import Coefficients

k = mf.Parameter("k", 0.5, 2, size=3)
w = mf.Parameter("w", -1, 1)
SPACE = mf.ParameterSpace([k, w])

# Formulas that mean the same for expressions and for floats.
leaves = st.sampled_from(
    [lambda k, w: k[0], lambda k, w: k[-1], lambda k, w: w, lambda k, w: k.min() + 2.5]
)
unary = st.sampled_from(
    [np.sin, np.tanh, abs, lambda x: -x, lambda x: x**2, lambda x: 3 * x, lambda x: x / 4]
)
binary = st.sampled_from(
    [np.add, lambda x, y: x - y, lambda x, y: x * y, lambda x, y: x / (1 + y * y), np.maximum]
)
formulas = st.recursive(
    leaves,
    lambda inner: (
        st.builds(lambda f, a: lambda k, w: f(a(k, w)), unary, inner)
        | st.builds(lambda f, a, b: lambda k, w: f(a(k, w), b(k, w)), binary, inner, inner)
    ),
    max_leaves=6,
)


@given(formulas)
def test_a_tree_computes_what_its_formula_does_alone_in_batches_and_from_its_text(formula):
    samples = SPACE.random(5)
    expected = np.array([formula(row[:3], row[3]) for row in samples.to_numpy()])
    tree = 1 * formula(k, w)
    stacked = Coefficients([tree], SPACE)
    for actual in (
        tree(samples),
        [tree(mu) for mu in samples],
        mf.expression(repr(tree), k, w)(samples),
        pickle.loads(pickle.dumps(tree))(samples),
        stacked.batch(samples)[0],
        [stacked.single(row)[0] for row in samples.to_numpy()],
    ):
        np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("tree", "value"),
    [
        (k.sum(), 3.5),
        (sum(k), 3.5),
        (np.sum(k), 3.5),
        (np.prod(k), 1),
        (np.min(k), 0.5),
        (k.max(), 2),
        (sum(k[1:]), 3),
        (2 ** k[2], 4),
        (np.float64(2) * k[1] - 1, 1),
        ((w > 0) + (w >= 0.25) + (w < 0), 2),
        (1j * w + 1, 1 + 0.25j),
        (np.exp(1j * w).imag, math.sin(0.25)),
        (mf.expression("max(k, 3) * cos(pi) + abs(k[-1])", k), -1),
        (mf.expression(lambda mu: mu["k"] @ mu["k"] + mu["w"], k, w), 5.5),
        (mf.expression(lambda mu: mu["k"][2] * mu["w"], k, w, vectorized=True), 0.5),
    ],
)
def test_known_values(tree, value):
    assert tree({"k": [0.5, 1, 2], "w": 0.25}) == pytest.approx(value)


def test_time_is_a_coefficient():
    assert (np.sin(mf.time) * w)({"time": 1, "w": 0.5}) == pytest.approx(0.5 * math.sin(1))
    assert mf.expression("2 * time")(3) == 6


def test_a_sum_of_thousands_of_terms_needs_no_deep_recursion():
    many = mf.Parameter("many", 0, 1, size=1500)
    assert sum(many)(np.ones(1500)) == 1500


def test_a_vectorized_function_is_called_once_per_batch():
    shapes = []
    tree = mf.expression(lambda mu: shapes.append(mu["k"].shape) or mu["k"][1], k, vectorized=True)
    samples = k.parameters.random(7)
    close(tree(samples), samples.to_numpy()[:, 1])
    assert shapes == [(3, 7)]


def test_text_is_never_executed(tmp_path):
    with pytest.raises(mf.InputError, match="not allowed"):
        mf.expression(f"open({str(tmp_path / 'x')!r}, 'w').close()", k)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("q + 1", "unknown name 'q'.*k"),
        ("k[3]", "out of range"),
        ("k[0.5]", "integer"),
        ("k + 1", "3 components"),
        ("k[0] ^ 2", r"\*\*"),
        ("k.min()", "not allowed"),
        ("eval(k)", "unknown function"),
        ("sin(1, 2)", "1 argument"),
        ("k[0] +", "syntax"),
        ("9**9**9**9", "finite"),
        ("1 / 0", "finite"),
        ("-" * 500 + "1", "nested"),
        ("1+" * 5000 + "1", "2000 characters"),
    ],
    ids=lambda text: text[:12],
)
def test_bad_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(mf.InputError, match=cause):
        mf.expression(text, k)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: 2 * k, r"k\[0\]"),
        (lambda: functools.reduce(lambda e, _: (e + 1) / 2, range(600), w), "nested 100"),
        (lambda: min(k), r"k\.min\(\)"),
        (lambda: math.sin(w), "np.sin"),
        (lambda: np.isnan(w), "morfunc.expression"),
        (lambda: w + math.nan, "NaN"),
        (lambda: np.sqrt(w)(-0.5), r"sqrt\(w\) is nan at mu = .*-0.5"),
        (lambda: w + mf.Parameter("w", 0, 1), "two different parameters"),
        (lambda: mf.expression(lambda mu: mu["k"], k)([1, 1, 1]), "one number"),
        (lambda: mf.expression(lambda mu: 1), "list the parameters"),
        (lambda: mf.Parameter("a", 2, 1), "low <= high"),
        (lambda: mf.Parameter("a", 0, 1, scale="log"), "low > 0"),
        (lambda: mf.Parameter("a", 0, math.inf), "finite"),
        (lambda: mf.Parameter("a", [0, 0], 1, size=3), "one number or 3"),
        (lambda: mf.Parameter("a", 0, 1, size=0), "at least 1"),
        (lambda: mf.Parameter("a", 0, 1, scale="cubic"), "'linear' or 'log'"),
    ],
)
def test_mistakes_are_explained(action, cause):
    with pytest.raises(mf.MorfuncError, match=cause):
        action()
