"""A surrogate that samples a black box by itself."""

import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import morfunc as mf
from morfunc.errors import MorfuncWarning
from morfunc.learn import surrogate

X = np.linspace(0, 1, 30)
CALLS = []


class Box:
    space = mf.vectors(X).space
    parameters = mf.ParameterSpace(mf.Parameter("k", 0.1, 100, scale="log"))

    def solve(self, mu):
        CALLS.append(k := self.parameters.parse(mu)["k"][0])
        return mf.vectors(293 + np.exp(-k * X))

    def output(self, mu):
        CALLS.append(k := self.parameters.parse(mu)["k"][0])
        return np.array([1e-9 / (1 + k), 4.0])


def test_the_tolerance_holds_at_fresh_parameters_despite_an_offset():
    box = Box()
    rom = surrogate(box, rtol=1e-3)
    assert rom.history.reason == "rtol"
    assert len(rom.history.training) == len(rom.validation_errors) < 40
    for mu in box.parameters.grid(15):
        assert (rom.reconstruct(rom.solve(mu)) - box.solve(mu)).amax()[1] < 2e-3
        assert abs(rom.output(mu) - box.output(mu))[0] < 1e-12


@pytest.mark.slow
def test_an_interrupted_search_keeps_its_work_and_goes_on_from_the_folder(tmp_path):
    def interrupt(state):
        if state.done > 8:
            raise KeyboardInterrupt

    options = {"rtol": 1e-4, "folder": tmp_path, "key": "box"}
    CALLS.clear()
    with pytest.raises(KeyboardInterrupt) as caught:
        surrogate(Box(), progress=interrupt, **options)
    assert caught.value.rom.history.reason == "interrupt"
    assert len(caught.value.snapshots) == 12
    with ThreadPoolExecutor(2) as pool:
        rom = surrogate(Box(), pool=pool, **options)
    mf.snapshots(Box(), rom.history.training, folder=tmp_path, key="box")
    assert len(CALLS) == 2 * len(rom.history.training)
    assert rom == surrogate(Box(), rtol=1e-4)


@pytest.mark.parametrize("limit", [{"max_samples": 9}, {"size": 1}])
def test_a_limit_that_comes_first_is_named(limit):
    with pytest.warns(MorfuncWarning, match=f"stopped at {next(iter(limit))}="):
        assert surrogate(Box(), rtol=1e-7, **limit).history.reason == "size"


@pytest.mark.slow
def test_a_time_dependent_model_gives_its_times_and_outputs():
    rates = mf.affine([mf.Parameter("k", 1, 2)], [np.diag(1 + X)])
    fom = mf.InstationaryModel(
        rates, X, initial=1 - X, end_time=1, stepper=mf.ImplicitEuler(4), outputs=X[None]
    )
    rom = surrogate(fom, rtol=1e-4)
    np.testing.assert_array_equal(rom.times, fom.times)
    np.testing.assert_allclose(rom.output(1.3), fom.output(1.3), rtol=1e-4)
    np.testing.assert_allclose(rom.reconstruct(rom.solve(1.3)), fom.solve(1.3), atol=1e-4)
    mf.testing.check_model(rom)


@pytest.mark.slow
def test_the_example_goes_from_a_program_to_a_saved_surrogate(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["black_box", "--file", str(tmp_path / "fin.npz")])
    example = Path(__file__).parents[2] / "examples" / "black_box.py"
    assert runpy.run_path(str(example), run_name="__main__")["error"] < 0.02
    assert mf.load(tmp_path / "fin.npz").history.reason == "rtol"
