"""The pictures of systems show the numbers that they should."""

import subprocess
import sys

import numpy as np
import pytest
from frames import beam, frame_of
from plants import plate, random_plant, response
from support import close

import morfunc as mf
from morfunc.errors import InputError
from morfunc.systems import LinearSystem, SecondOrderSystem

plt = pytest.importorskip("matplotlib.pyplot")
LAG = LinearSystem([[-2e6]], [[4e6]], [[1]])


@pytest.fixture(autouse=True)
def _closing():
    yield
    plt.close("all")


@pytest.mark.parametrize("beta", [0, 0.003])
def test_bode_starts_below_the_first_elastic_mode_of_a_free_body(beta):
    frame = mf.systems.rayleigh(frame_of(*beam(10, clamped=False)), beta=beta)
    for plant in (frame, frame.first_order()):
        assert 0.5 < mf.plot.bode(plant)[0].lines[0].get_xdata()[0] < 22.37


def test_bode_spans_the_poles_and_shares_its_axes():
    axes = mf.plot.bode(LAG, label="$5 or $6")
    w, size = axes[0].lines[0].get_data()
    assert 1e5 < w[0] < 2e5 < 1e7 < w[-1] < 3e7
    close(size, 4e6 / np.hypot(w, 2e6))
    close(axes[1].lines[0].get_ydata(), -np.degrees(np.arctan(w / 2e6)))
    assert mf.plot.bode(LAG - LAG.with_(A=[[-1]]), ax=axes, bound=3) == axes
    close(axes[0].lines[1].get_xdata(), w)
    assert list(axes[0].lines[2].get_ydata()) == [3, 3]
    assert [t.get_text() for t in axes[0].get_legend().texts] == [r"\$5 or \$6", "error bound"]


@pytest.mark.parametrize("dt", [None, 0.1])
def test_bode_draws_the_largest_singular_value_or_an_entry(dt):
    plant = random_plant(0, dt=dt)
    w, size = mf.plot.bode(plant).lines[0].get_data()
    values = response(plant, np.exp(1j * w * dt) if dt else 1j * w)
    assert dt is None or w[-1] < np.pi / dt
    close(size, np.linalg.svd(values, compute_uv=False)[:, 0])
    one = mf.plot.bode(plant, w, entry=(2, 1), ax=plt.subplots()[1])
    close(one.lines[0].get_ydata(), abs(values[:, 2, 1]))


def test_bode_finds_a_sharp_peak():
    spring = SecondOrderSystem([[1]], [[2e-3]], [[9]], [[1]], [[1]])
    close(mf.plot.bode(spring)[0].lines[0].get_ydata().max(), 1 / 6e-3, 0.05)


def test_the_band_of_a_large_system_starts_below_its_slowest_pole(monkeypatch):
    monkeypatch.setattr("morfunc.systems.balance.rates._SMALL", 0)
    slowest = abs(mf.systems.poles(plate(5))).min()
    close(mf.plot.bode(plate(5)).lines[0].get_xdata()[0], slowest / 10, 0.05)


@pytest.mark.parametrize("options", [{"frequencies": [1j]}, {"entry": 0}, {"entry": (0, 1)}])
def test_bode_refuses_bad_options(options):
    with pytest.raises(InputError):
        mf.plot.bode(LAG, **options)


def test_time_response_draws_chosen_outputs():
    plant, times = random_plant(0), np.linspace(0, 1, 4)
    ax = mf.plot.time_response(plant, None, times, output=[0, 2], label="full")
    close([line.get_ydata() for line in ax.lines], plant.simulate(np.ones((2, 4)), times)[::2])
    assert [line.get_label() for line in ax.lines] == ["full: output 0", "full: output 2"]


def test_discrete_poles_come_with_the_unit_circle():
    marks, edge = mf.plot.poles(LinearSystem([[0.5]], [[1]], [[1]], dt=1)).lines
    close(marks.get_xydata(), [[0.5, 0]])
    close(np.hypot(*edge.get_data()).min(), 1.0)


@pytest.mark.slow
def test_importing_the_plots_does_not_load_the_systems():
    code = "import sys, morfunc.plot; assert 'morfunc.systems' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_hankel_values_are_those_of_the_system():
    plant = random_plant(0)
    close(mf.plot.hankel_values(plant).lines[0].get_ydata(), mf.systems.hankel_values(plant))
