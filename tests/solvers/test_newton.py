import numpy as np
import pytest
import scipy.optimize
from support import close, laplacian, reaction_diffusion

import morfunc as mf
from morfunc.errors import ConvergenceError


def scalar(function, rhs, **options):
    return mf.StationaryModel(mf.NonlinearOperator(lambda u, mu: function(u), 1), [rhs], **options)


def test_it_finds_what_minpack_finds():
    model, n = reaction_diffusion(), 40
    load = model.rhs.apply([1]).to_numpy()[:, 0]
    expected = scipy.optimize.fsolve(
        lambda u: (n + 1) ** 2 * (laplacian(n) @ u) + 9 * np.expm1(8 * u / 5) - load, np.zeros(n)
    )
    close(model.solve([9, 8]), expected[:, None], 1e-9)


def test_the_line_search_converges_where_full_steps_diverge():
    assert abs(scalar(np.arctan, 0).solve(guess=[10]).to_numpy()) < 1e-12


def test_the_line_search_steps_back_from_overflow_and_nan():
    close(scalar(np.exp, 1e4).solve(), [[np.log(1e4)]])
    close(scalar(np.log, -5).solve(guess=[1]), [[np.exp(-5)]])


def test_a_residual_of_exactly_zero_is_a_solution():
    assert scalar(lambda u: u**3, 0).solve().to_numpy() == 0


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_the_default_tolerance_is_reached_on_a_fine_mesh_at_any_scale(scale):
    model = reaction_diffusion(20_000)
    u = model.with_(operator=scale * model.operator, rhs=scale * model.rhs).solve([5, 5])
    close(u.amax()[1], reaction_diffusion(999).solve([5, 5]).amax()[1], 1e-4)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (scalar(lambda u: u**2 + 1, 0), "no part of its step|singular|breakdown|converge"),
        (scalar(np.exp, 1e-30, solver=mf.solvers.Newton(max_iterations=3)), "after 3 steps"),
        (scalar(lambda u: u**2, 2, solver=mf.solvers.Newton(atol=0)), "no part of its step"),
    ],
)
def test_failure_is_an_error_with_the_residuals(model, reason):
    with pytest.raises(ConvergenceError, match=reason) as caught:
        model.solve(guess=[3])
    residuals = caught.value.residuals
    assert len(residuals) > 1
    assert (np.diff(residuals) < 0).all()
    assert f"{residuals[-1]:.2e}" in str(caught.value)


def test_failure_in_a_time_step_names_it():
    # v - v² / 10 = u has no real root once u is above 2.5.
    square = mf.NonlinearOperator(lambda u, mu: -(u**2), 1, stencil=[0])
    model = mf.InstationaryModel(
        square, None, initial=[2], end_time=1, stepper=mf.ImplicitEuler(10)
    )
    with pytest.raises(ConvergenceError, match="step 2 of 10"):
        model.solve()


def test_a_loose_tolerance_stops_early():
    model = scalar(lambda u: u + u**3, 10, solver=mf.solvers.Newton(rtol=0.1))
    u = model.solve().to_numpy().item()
    assert 1e-6 < abs(u + u**3 - 10) <= 1


def test_a_front_is_solved_row_by_row_in_few_steps():
    # Upwind Burgers: v[i] + (v[i]² - v[i - 1]²) / 4 = b[i], so the rows are solved one by one.
    n, solver = 60, mf.solvers.Newton(max_iterations=12)
    stencil = [np.arange(n), np.maximum(np.arange(n) - 1, 0)]
    flux = mf.NonlinearOperator(lambda u, mu: (u[0] ** 2 - u[1] ** 2) / 4, n, stencil=stencil)
    b, expected = 1.0 * (np.arange(n) < 9), np.ones(n)
    for i in range(9, n):
        inflow = expected[i - 1] ** 2 / 4
        expected[i] = 2 * inflow / (1 + np.sqrt(1 + inflow))
    u = mf.StationaryModel(np.eye(n) + flux, b, solver=solver).solve(guess=b).to_numpy()[:, 0]
    np.testing.assert_allclose(u, expected, rtol=1e-10, atol=1e-90)
