"""Systems from models, problems and SciPy, against the models' own steps and closed forms."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse
from outside import Native, Space, seal
from plants import dense, random_plant, response
from support import close, laplacian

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
from morfunc.errors import InputError, InputTypeError, MissingPackageError, MorfuncWarning
from morfunc.systems import LinearSystem, SecondOrderSystem, convert, to_control, to_scipy

K = mf.Parameter("k", 0.5, 2)
S = np.array([0.3j, 1 + 2j, 7j])


def heated(**changes):
    """Has the signals sin(3 t), 1 and t², and Dirichlet values that do not start at zero."""
    return Diffusion(
        Mesh.box((4, 3)),
        diffusion=K,
        source=-2 * np.sin(3 * mf.time) / K,
        neumann={"top": K},
        dirichlet={"left": 1, "right": 3 * K * mf.time**2},
        outputs=[Integral(), Point([0.9, 0.4])],
        end_time=0.25,
    ).with_(**changes)


def signals(t):
    return [np.sin(3 * t), 1, t**2]


def small_model(operator=((2, -1), (-1, 2)), rhs=(1, 0), **options):
    defaults = {"initial": None, "end_time": 1, "stepper": mf.BDF2(4), "outputs": [1, 1]}
    return mf.InstationaryModel(operator, rhs, **defaults | options)


@pytest.mark.parametrize("reduced", [pytest.param(False, marks=pytest.mark.slow), True])
def test_the_signals_reproduce_the_outputs_of_a_model(reduced):
    model = finite_elements(heated(), stepper=mf.CrankNicolson(200))
    if reduced:
        coarse = model.with_(stepper=mf.CrankNicolson(8))
        model = mf.pod(coarse, model.parameters.grid(2), size=6).with_(stepper=model.stepper)
    # A reduced model starts from a lifting, less the part of that inside the domain.
    with pytest.warns(MorfuncWarning, match="initial="):
        plant = convert(model)
    assert plant.parameters == model.parameters
    assert (plant.basis is not None) == reduced
    y = plant.simulate(signals, model.times[::40], 1.3, initial=model.solve(1.3, keep=0))
    close(y, model.output(1.3)[:, ::40], 2e-5)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_problem_gives_the_system_of_its_model(degree):
    model = finite_elements(heated(), degree=degree, stepper=mf.BDF2(2))
    plant = convert(heated(end_time=None), degree=degree)
    with pytest.warns(MorfuncWarning, match="not zero at time 0"):
        close(plant.transfer(S, 0.7), convert(model).transfer(S, 0.7))


def test_values_that_start_at_zero_need_no_warning():
    model = finite_elements(heated(dirichlet={"left": mf.time}), stepper=mf.CrankNicolson(50))
    y = convert(model).simulate(lambda t: [np.sin(3 * t), 1, t], model.times[::10], 1)
    close(y, model.output(1)[:, ::10], 1e-2)


def test_sums_are_multiplied_out():
    wall = K * (350 + 10 * np.sin(mf.time)) / 2 - (mf.time - K)
    plant = convert(Diffusion(Mesh.box(2), dirichlet=wall, outputs=[Point(0.5)]))
    close(plant.output(2), [[352, 10, -1]])


def test_unit_rows_leave_no_poles_and_keep_the_symmetry():
    problem = Diffusion(Mesh.box(5), source=1, dirichlet=0, outputs=[Integral()], end_time=1)
    cosines = np.cos(np.pi * np.arange(1, 5) / 5)
    for source in (problem, finite_elements(problem, stepper=mf.BDF2(2))):
        plant = convert(source)
        a, _, _, _, e = map(dense, plant.matrices())
        close([a, e], [a.T, e.T], 0)
        rates = np.sort(-np.linalg.eigvals(to_scipy(plant).A))
        close(rates, 150 * (1 - cosines) / (2 + cosines))


def test_a_loaded_unit_row_keeps_the_lag_that_the_model_has():
    plant = convert(small_model([[1, 0, 0], [-1, 2, -1], [0, -1, 2]], [1, 0, 0], outputs=[1, 0, 0]))
    close(plant.transfer(S).ravel(), 1 / (S + 1))


@pytest.mark.parametrize("stepper", [mf.BDF2(4), mf.CrankNicolson(4)])
@pytest.mark.parametrize("mass", [0, 1])
def test_a_reduced_model_with_loaded_unit_rows_has_the_inputs_of_the_full_one(mass, stepper):
    rhs = mf.affine([K * mf.time, 1], [[1, 0, 0], [0, 1, 1]])
    rows = [[2, 0, 0], [-1, 2, -1], [0, -1, 2]]
    model = small_model(rows, rhs, mass=np.diag([mass, 1, 1]), outputs=[1, 2, 3], stepper=stepper)
    reduced = mf.pod(model, model.parameters.grid(2), size=3)
    if mass:
        with pytest.raises(InputError, match="convert the full model"):
            convert(reduced)
    else:
        close(convert(reduced).transfer(S, 1.5), convert(model).transfer(S, 1.5))


def test_inputs_and_outputs_may_be_given():
    plant = convert(small_model(), inputs=np.eye(2), outputs=[[0, 1]])
    close(plant.transfer(S), [np.linalg.inv(s * np.eye(2) + [[2, -1], [-1, 2]])[1:] for s in S])


def test_a_parameter_may_stay_in_a_signal():
    rhs = mf.affine([np.sin(K * mf.time), 2 * np.sin(K * mf.time), 1], [[1, 0], [0, 1], [0, 0]])
    close(dense(convert(small_model(rhs=rhs)).matrices()[1]), [[1], [2]])


@pytest.mark.parametrize("dirichlet", [None, mf.Dirichlet([0], mf.time)])
def test_the_model_of_a_solver_converts(dirichlet, monkeypatch):
    monkeypatch.setattr(Space, "from_numpy", lambda _, array: seal(array).data, raising=False)
    a, ones = dense(laplacian(4)), np.ones(4)
    sealed = small_model(Native(a), seal(ones), outputs=seal(ones), dirichlet=dirichlet)
    plain = small_model(a, ones, outputs=ones, dirichlet=dirichlet)
    close(convert(sealed).transfer(S), convert(plain).transfer(S), 1e-8)


def test_an_initial_value_is_not_dropped_in_silence():
    with pytest.warns(MorfuncWarning, match="initial="):
        convert(small_model(initial=[0, 1]))
    with pytest.warns(MorfuncWarning, match="initial="):
        convert(Elasticity(Mesh.box(2), lame_lambda=1, lame_mu=1, velocity=[1], end_time=1))


def test_a_free_body_has_its_mass_and_its_rigid_modes():
    steel = {"lame_lambda": 1.2e11, "lame_mu": 8e10 * K, "density": 7800}
    frame = convert(Elasticity(Mesh.box((2, 2, 2)), **steel))
    m, _, k, _, _ = map(dense, frame.matrices(1))
    assert isinstance(frame, SecondOrderSystem)
    close(m.sum(), 3 * 7800.0)
    assert (abs(scipy.linalg.eigvalsh(k, m)) < 1).sum() == 6


@pytest.mark.slow
def test_a_held_body_moves_as_its_model_does():
    loads = {"dirichlet": {"left": [0, 0]}, "neumann": {"right": [0, np.sin(mf.time)]}}
    body = Elasticity(
        Mesh.box((3, 2)), lame_lambda=1, lame_mu=2, outputs=[Point([1, 1], 1)], end_time=1, **loads
    )
    model, frame = finite_elements(body, stepper=mf.CrankNicolson(200)), convert(body)
    m, _, k, _, _ = map(dense, frame.matrices())
    close([m, k], [m.T, k.T], 1e-14)
    close(frame.simulate(np.sin, model.times[::50]), model.output()[:, ::50], 2e-4)
    close(convert(model).transfer(S), frame.transfer(S))


def test_a_moved_support_drags_the_mass_beside_it():
    bar = Elasticity(
        Mesh.box(1), lame_lambda=0, lame_mu=0.5, dirichlet={"left": [1]}, outputs=[Point(1)]
    )
    exact = (1 - S**2 / 6) / (1 + S**2 / 3)
    close(convert(bar).transfer(S).ravel(), exact)
    close(convert(to_scipy(convert(bar))).transfer(S).ravel(), exact)


def test_a_large_shaken_body_is_simulated_in_a_small_space(monkeypatch):
    shaken = {"dirichlet": {"left": [0, mf.time]}, "outputs": [Point([1, 0.5], component=1)]}
    body = convert(Elasticity(Mesh.box((12, 6)), lame_lambda=1, lame_mu=1, **shaken))
    body, times = mf.systems.rayleigh(body, alpha=0.1, beta=0.05), np.linspace(0, 2, 5)
    exact = scipy.signal.lsim(to_scipy(body), times, times)[1]
    monkeypatch.setattr("morfunc.systems.transient.simulation.explicit", None)
    close(body.simulate([times], times)[0], exact, 1e-6)


def test_data_that_is_not_affine_stays_parametric():
    wavy = spatial(lambda x, mu: 2 + np.sin(mu["k"] * x[0]), parameters=K)
    problem = Diffusion(Mesh.box(6), diffusion=wavy, source=wavy, dirichlet=1, outputs=[Integral()])
    close(convert(problem).output(1.5)[:, 0], finite_elements(problem).output(1.5))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda: small_model(mf.affine([1 + mf.time], [np.eye(2)])), "`operator` depends on"),
        (lambda: small_model(outputs=mf.affine([mf.time], [np.eye(2)])), "`outputs` depends on"),
        (lambda: mf.problems.burgers((8,), 2), "nonlinear"),
        (lambda: small_model(rhs=None), "pass inputs="),
        (lambda: small_model(outputs=None), "pass outputs="),
        (lambda: mf.StationaryModel([[1]], [1]), "no mass"),
        (lambda: scipy.signal.lti([1, 0, 0], [1, 1]), "improper"),
    ],
)
def test_what_is_no_system_is_refused_by_name(source, message):
    with pytest.raises(InputError, match=message):
        convert(source())


def test_other_objects_and_idle_options_are_refused():
    with pytest.raises(InputTypeError, match="pass matrices to LinearSystem"):
        convert(np.eye(2))
    with pytest.raises(InputError, match="degree= has no meaning"):
        convert(small_model(), degree=2)


@pytest.mark.parametrize("dt", [None, True, 0.1])
@pytest.mark.parametrize("kind", ["to_ss", "to_tf", "to_zpk"])
def test_the_systems_of_scipy_convert(kind, dt):
    top, bottom = [2, 1, 0, 3], [4, 1, 5, 0]
    given = scipy.signal.dlti(top, bottom, dt=dt) if dt else scipy.signal.lti(top, bottom)
    plant = convert(getattr(given, kind)())
    assert plant.dt == dt
    assert not np.iscomplexobj(plant.matrices()[0])
    close(plant.transfer(S).ravel(), np.polyval(top, S) / np.polyval(bottom, S))


@pytest.mark.parametrize(
    "roots",
    [
        scipy.signal.butter(25, 1e9, analog=True, output="zpk"),
        scipy.signal.ellip(9, 1, 60, 1e9, analog=True, output="zpk"),
        ([1e9j], [-1e9 + 2e9j, -3e9], 1e9),
        ([], [], 3),
    ],
)
def test_a_filter_keeps_its_roots(roots):
    (zeros, poles, gain), s = roots, 1e9j * np.array([[0.1], [0.99], [1.2]])
    exact = gain * np.prod(s - zeros, axis=1) / np.prod(s - poles, axis=1)
    close(convert(scipy.signal.ZerosPolesGain(*roots)).transfer(s[:, 0]).ravel(), exact)


def test_a_table_of_quotients_shares_the_states_of_equal_denominators():
    num, den = [[[1], [3]], [[2, 0], [0]]], [[[1, 1], [2]], [[2, 2], [1, 5]]]
    plant = convert(SimpleNamespace(num=num, den=den, dt=0))
    assert (plant.size, plant.dt) == (1, None)
    close(plant.transfer(S), [[[1 / (s + 1), 1.5], [s / (s + 1), 0]] for s in S])


@pytest.mark.parametrize("dt", [None, 0.5])
@pytest.mark.parametrize("complex_", [False, True])
def test_scipy_gets_the_same_transfer_function(complex_, dt):
    plant = random_plant(0, mass=True, complex_=complex_, dt=dt)
    plant = plant.with_(E=plant.matrices()[4] * (np.arange(8) > 1)[:, None], B=K * plant.B)
    given = to_scipy(plant, 2)
    assert (given.dt, given.A.shape) == (dt, (6, 6))
    close(response(convert(given), S), response(plant, S, 2))


def test_a_large_system_is_not_made_dense():
    one = scipy.sparse.eye_array(6000)
    with pytest.raises(InputError, match="reduce the system first"):
        to_scipy(LinearSystem(-one, np.ones(6000), np.ones(6000)))


def test_python_control_is_named_if_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(MissingPackageError, match="pip install control"):
        to_control(random_plant(0))
