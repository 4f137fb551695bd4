"""Norms, Hankel values and reduced systems agree with those of pyMOR and python-control."""

import control
import numpy as np
import pytest
from peer import system as theirs
from plants import plate, random_plant
from pymor.reductors.bt import BTReductor
from pymor.reductors.h2 import IRKAReductor
from support import close

from morfunc import systems

W = np.geomspace(1e-2, 1e3, 20)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("dt", [None, 0.1])
def test_small_systems_agree_with_both(seed, dt):
    plant = random_plant(seed, 12, mass=seed % 2 == 0, dt=dt)
    model, other = theirs(plant, sampling_time=dt or 0), systems.to_control(plant)
    close(systems.hankel_values(plant), model.hsv(), 1e-7)
    close(np.sort(abs(systems.poles(plant))), np.sort(abs(other.poles())))
    for norm in (model.h2_norm(), control.norm(other, 2)):
        assert systems.h2_norm(plant) == pytest.approx(norm, rel=1e-9)
    for norm in (model.hinf_norm(), control.linfnorm(other)[0]):
        assert systems.hinf_norm(plant) == pytest.approx(norm, rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["truncate", "matchdc"])
def test_balanced_truncation_with_an_unstable_part_agrees_with_python_control(seed, method):
    plant = random_plant(seed, 12)
    plant = plant.with_(A=plant.A + seed / 2 * np.eye(12))
    rom = systems.balanced_truncation(plant, size=8, match_dc=method == "matchdc")
    other = control.balred(systems.to_control(plant), 8, method)
    close(rom.transfer(1j * W), np.moveaxis(other(1j * W), -1, 0), 1e-8)


def test_large_reductions_agree_with_pymor():
    plant = plate(45, 20)
    reductor, rom = BTReductor(theirs(plant)), systems.balanced_truncation(plant, size=6)
    close(rom.transfer(1j * W), reductor.reduce(6).transfer_function.freq_resp(W), 1e-6)
    assert rom.error_bound == pytest.approx(reductor.error_bounds()[5], rel=2e-3)

    error = theirs(plant) - theirs(systems.irka(plant, 6))
    assert (
        error.h2_norm() <= 1.001 * (theirs(plant) - IRKAReductor(theirs(plant)).reduce(6)).h2_norm()
    )
