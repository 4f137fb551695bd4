import numpy as np
import pytest
from support import K, close, laplacian

import morfunc as mf
from morfunc import testing

N = 6
RING = [np.arange(N), np.roll(np.arange(N), 1)]
X = np.linspace(0, 1, N)


def local(u, mu, x):
    return mu["k"][0] * x * u[0] * np.sin(u[1])


def derivative(u, mu, x):
    return mu["k"][0] * x * np.array([np.sin(u[1]), u[0] * np.cos(u[1])])


def whole(u, mu):
    return local([u, np.roll(u, 1)], mu, X)


OPERATORS = {
    "whole": mf.NonlinearOperator(whole, N, parameters=K),
    "local": mf.NonlinearOperator(local, N, parameters=K, stencil=RING, data=X),
    "with a Jacobian": mf.NonlinearOperator(
        local, N, parameters=K, stencil=RING, data=X, jacobian=derivative
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_values_and_derivatives_are_those_of_the_formula(name):
    u = np.arange(N) - 2.0
    close(OPERATORS[name].apply(u, [2, 1]), (2 * X * u * np.sin(np.roll(u, 1)))[:, None])
    expected = np.zeros((N, N))
    expected[RING[0], RING] = derivative(u[RING], {"k": [2]}, X)
    close(OPERATORS[name].jacobian(u, [2, 1]).apply(np.eye(N)), expected, 1e-8)


@pytest.mark.parametrize(
    "operator",
    [
        OPERATORS["local"],
        K[1] * laplacian(N) + laplacian(N) @ OPERATORS["with a Jacobian"] @ laplacian(N),
    ],
)
def test_they_pass_the_law_kit(operator):
    assert {"jacobian", "restriction"} < set(testing.check_operator(operator))


def test_a_field_passes_the_law_kit():
    operator = mf.field(lambda x, mu: 2 + np.sin(x * mu["k"][0]), X, K, assemble=np.diag)
    assert {"linearity", "inverse", "adjoint"} < set(testing.check_operator(operator))


def test_a_function_may_write_to_its_argument():
    def in_place(u, mu):
        u *= u
        return u

    u = mf.vectors([1, 2, 3])
    close(mf.NonlinearOperator(in_place, 3).apply(u), [[1], [4], [9]])
    close(u, [[1], [2], [3]])


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda u, mu: u[:2], {}, r"must return the shape \(3,\)"),
        (lambda u, mu: u * np.nan, {}, "NaN"),
        (lambda u, mu: u * mu["k"], {}, "parameters="),
        (lambda u, mu: u, {"stencil": [0, 1, 3]}, "out of range"),
        (lambda u, mu: u, {"stencil": [[0], [1, 2]]}, "a stencil is an array"),
        (lambda u, mu, x: u, {"data": [1, 2]}, "3 entries on its last axis"),
        (lambda u, mu: u, {"jacobian": lambda u, mu: np.eye(2)}, "jacobian must return"),
        ("u ** 2", {}, "must be functions"),
    ],
)
def test_bad_functions_are_named(function, options, message):
    with pytest.raises(mf.MorfuncError, match=message):
        mf.NonlinearOperator(function, 3, **options).apply_inverse([1, 2, 3])


@pytest.mark.parametrize("local", [True, False])
@pytest.mark.parametrize(
    ("function", "slope", "u"),
    [
        (np.log, lambda u: 1 / u, [1e-20, 1, 1e20]),
        (lambda u: 1 / u, lambda u: -(u**-2), [1e-12, -1e-3, 1e9]),
        (lambda u: np.sqrt(u - 293), lambda u: 0.5 / np.sqrt(u - 293), [293.0001, 293.1, 400]),
        (lambda u: np.sin(1e3 * (u - 293)), lambda u: 1e3 * np.cos(1e3 * (u - 293)), [293.001] * 3),
        (lambda u: np.exp(u) - 1, np.exp, [1e-300, 1e-11, 1]),
        (lambda u: np.exp(1e15 * u), lambda u: 1e15 * np.exp(1e15 * u), [0, 0, 0]),
        (lambda u: np.exp(1e-15 * u), lambda u: 1e-15 * np.exp(1e-15 * u), [0, 0, 0]),
    ],
)
def test_each_entry_is_differenced_on_its_own_scale(function, slope, u, local):
    u = np.array(u, float)
    operator = mf.NonlinearOperator(
        lambda u, mu: function(u), 3, stencil=np.arange(3) if local else None
    )
    assert np.allclose(operator.jacobian(u).apply(np.eye(3)), np.diag(slope(u)), 1e-6, 0)


def test_a_large_function_without_a_stencil_is_differenced_on_each_scale():
    u = np.repeat([1e-10, 1e10], 300) * np.linspace(1, 2, 600)
    direction = np.cos(np.arange(600))
    image = mf.NonlinearOperator(lambda u, mu: np.log(u), 600).jacobian(u).apply(direction)
    assert np.allclose(image.to_numpy()[:, 0], direction / u, 1e-6, 0)


def test_the_jacobian_of_a_term_that_is_not_holomorphic_is_right_in_every_direction():
    u, direction = X + 1j * X[::-1], np.exp(1j * np.arange(N))
    kerr = mf.NonlinearOperator(lambda u, mu: abs(u) ** 2 * u, N, stencil=np.arange(N))
    expected = 2 * abs(u) ** 2 * direction + u**2 * direction.conj()
    close(kerr.jacobian(u).apply(direction), expected[:, None], 1e-8)
