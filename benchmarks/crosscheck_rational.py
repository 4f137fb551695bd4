"""`rational_fit` against scikit-rf's vector fit, on public Touchstone files. Run it with pytest.

It reads them from the folder that MORFUNC_DATA names, or from shared/data beside the clone.
"""

import os
from pathlib import Path

import numpy as np
import pytest
import skrf

from morfunc import learn, systems

DATA = Path(os.environ.get("MORFUNC_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
AGILENT = "Agilent_E5071B.s4p"

pytestmark = pytest.mark.skipif(
    not DATA.is_dir(), reason="the public files are absent; name their folder in MORFUNC_DATA"
)


def read(name):
    return skrf.Network(str(DATA / "touchstone" / name))


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def error(plant, network):
    return rms(plant.transfer(2j * np.pi * network.f) - network.s)


@pytest.mark.parametrize(
    ("name", "size", "theirs"),
    [
        ("ring_slot.s2p", 3, 1.93e-3),
        (AGILENT, 54, 1.91e-3),
        ("cst_example_4ports.s4p", 13, 3.43e-2),
    ],
)
def test_the_error_is_at_most_that_of_scikit_rf(name, size, theirs):
    plant = learn.rational_fit(network := read(name), size=size)
    assert error(plant, network) <= theirs
    assert plant.size <= size * network.nports
    assert (systems.poles(plant).real < 0).all()


@pytest.mark.parametrize("size", [54, 70])
def test_a_passive_fit_has_at_most_twice_the_error(size):
    network = read(AGILENT)
    free, plant = (learn.rational_fit(network, size=size, passive=p) for p in (False, True))
    assert learn.is_passive(plant)
    assert error(plant, network) <= 2 * error(free, network)
    s = 2j * np.pi * np.r_[np.linspace(0, 6e9, 6000), np.geomspace(6e9, 1e15, 500)]
    assert np.linalg.norm(plant.transfer(s), 2, axis=(1, 2)).max() <= 1


@pytest.mark.parametrize(("name", "size"), [(AGILENT, 54), ("cst_example_4ports.s4p", 13)])
def test_the_validation_error_is_that_of_fresh_frequencies(name, size):
    network = read(name)
    seen, fresh = network[::2], network[1::2]
    plant = learn.rational_fit(seen, size=size)
    assert 1 / 3 < rms(plant.validation_errors) * rms(seen.s) / error(plant, fresh) < 3
