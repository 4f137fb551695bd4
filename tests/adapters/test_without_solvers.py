"""What needs no solver: the advice on a missing one, the SPE10 reader and the built-in model."""

import importlib
import sys

import any_solver
import numpy as np
import pytest
from solvers import spe10

import morfunc as mf
from morfunc.adapters import dealii, dune


@pytest.mark.parametrize(
    ("adapter", "package"), [("petsc", "petsc4py"), ("fenicsx", "mpi4py"), ("ngsolve", "ngsolve")]
)
def test_a_missing_package_comes_with_the_command_that_installs_it(adapter, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"morfunc.adapters.{adapter}", raising=False)
    with pytest.raises(mf.errors.MissingPackageError, match=r"`(pip|conda) install"):
        importlib.import_module(f"morfunc.adapters.{adapter}")


@pytest.mark.parametrize("adapter", [dealii, dune])
def test_a_missing_module_comes_with_the_command_that_builds_it(adapter, tmp_path):
    with pytest.raises(mf.errors.MissingPackageError, match=r"apt-get install.*build\.py"):
        adapter.load("problem", tmp_path)


@pytest.mark.parametrize("method", any_solver.METHODS)
def test_the_script_prints_an_analysis_of_the_built_in_model(method, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "builtin", method, "--resolution", "8", "--tests", "3"])
    any_solver.main()
    errors = np.loadtxt(capsys.readouterr().out.splitlines()[5:])[:, 1]
    assert errors[-1] < errors[0] / 10


def test_both_layouts_of_spe10_are_read(data_folder):
    first = spe10.read(data_folder / "spe10_model1.inc")
    assert first.shape == (20, 100, 1, 3)
    assert first[0, :2, 0, 1].tolist() == [69.449, 84.4631]
    paths = [data_folder / f"spe10_model2_layers_perm{axis}.txt" for axis in "xyz"]
    second = spe10.read(*paths)
    assert second.shape == (2, 220, 60, 3)
    assert ([np.loadtxt(path) for path in paths] == second.reshape(-1, 3).T).all()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_keywords_may_come_in_any_order_with_repeats_and_comments(encoding, tmp_path):
    text = "-- PERMX é\r\nPERMZ\r\n13200*3 /\r\npermx 13199*1 1e0/\r\nPERMY\t13200*2 -- 5\r\n/"
    (tmp_path / "a").write_bytes(text.encode(encoding))
    assert (spe10.read(tmp_path / "a") == np.broadcast_to([1, 2, 3], (1, 220, 60, 3))).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3", r"hold \[1, 1, 1\]"),
        ("1 2,5", "value 2 must be a positive number, got '2,5'"),
        ("PERMX 1 2", "end with /"),
        ("99999999999*1", "more than"),
    ],
)
def test_a_bad_field_is_named_with_the_cause(text, cause, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(mf.errors.FileFormatError, match=cause):
        spe10.read(tmp_path / "a")


def test_the_synthetic_field_is_seeded_and_says_what_it_is(capsys):
    assert (spe10.synthetic((2, 9, 4)) == spe10.synthetic((2, 9, 4))).all()
    assert "synthetic" in capsys.readouterr().err
