"""Systems go to and from python-control, and respond as they do there. Run it with pytest."""

import control
import numpy as np
import pytest

from morfunc.errors import InputError
from morfunc.systems import LinearSystem, SecondOrderSystem, convert, to_control

S = np.array([0.3j, 1 + 2j, 7j])


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10 * abs(expected).max())


def response(theirs):
    return theirs(S, squeeze=False).transpose(2, 0, 1)


def random_system(seed, dt):
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.normal(size=shape) for shape in [(6, 6), (6, 2), (3, 6), (3, 2)])
    return control.ss(a / 4 - (0 if dt else np.eye(6)), b, c, d, dt)


@pytest.mark.parametrize(("dt", "ours"), [(0, None), (None, None), (True, 1), (0.1, 0.1)])
def test_a_state_space_goes_there_and_back(dt, ours):
    theirs = random_system(0, dt)
    plant = convert(theirs)
    assert (plant.dt, to_control(plant).dt) == (ours, ours or 0)
    assert_close(plant.transfer(S), response(theirs))
    assert_close(response(to_control(plant)), response(theirs))


@pytest.mark.parametrize(
    "theirs",
    [
        control.tf([1, 2], [1, 3, 5]),
        control.tf(4, 1),
        control.ss([], [], [], [[1, 2]]),
        control.zpk([-1], [-2, -1 + 3j, -1 - 3j], 5),
        control.tf([[[1], [1, 0]], [[2, 1], [0]]], [[[1, 1], [1, 2]], [[1, 1, 4], [1]]], 0.5),
    ],
)
def test_transfer_functions_and_gains_convert(theirs):
    assert_close(convert(theirs).transfer(S), response(theirs))
    assert_close(response(to_control(convert(theirs))), response(theirs))


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_simulations_agree(seed, dt):
    theirs, rng, times = random_system(seed, dt), np.random.default_rng(seed), 0.1 * np.arange(50)
    u, x = rng.normal(size=(2, 50)), rng.normal(size=6)
    expected = control.forced_response(theirs, times, u, x).outputs
    assert_close(convert(theirs).simulate(u, times, initial=x), expected)


def test_a_structure_with_a_massless_unknown_is_handed_over():
    frame = SecondOrderSystem(np.diag([0, 1]), None, [[4, -2], [-2, 2]], [2, 0], np.eye(2))
    assert to_control(frame).nstates == 2
    assert_close(response(to_control(frame)), frame.transfer(S))


def test_a_complex_system_is_refused():
    with pytest.raises(InputError, match="only real systems"):
        to_control(LinearSystem([[1j]], [[1]], [[1]]))
