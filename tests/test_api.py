"""Public names are kept for good: a line in `tests/api` may gain keyword arguments, and no more."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest
import surface

import morfunc as mf

ADAPTERS = {"petsc": "fenicsx"} | {name: name for name in ("fenicsx", "dealii", "dune", "ngsolve")}
CORE = ["morfunc", "morfunc.testing"] + [
    f"morfunc.{name}" for name in mf.__all__ if inspect.ismodule(getattr(mf, name))
]
OUTSIDE = [
    pytest.param(f"morfunc.adapters.{name}", marks=getattr(pytest.mark, marker))
    for name, marker in ADAPTERS.items()
]


@pytest.mark.parametrize("module", CORE + OUTSIDE)
def test_names_and_signatures_are_the_pinned_ones(module):
    assert surface.lines(module) == (surface.PINS / f"{module}.txt").read_text("utf-8").splitlines()


@pytest.mark.parametrize("module", CORE + OUTSIDE)
def test_every_name_is_documented_and_every_function_has_an_example(module):
    module = importlib.import_module(module)
    items = {name: getattr(module, name) for name in module.__all__}
    assert [name for name, item in items.items() if not item.__doc__] == []
    functions = {name: f for name, f in items.items() if inspect.isfunction(f)}
    assert [name for name, f in functions.items() if ">>>" not in f.__doc__] == []


@pytest.mark.current
@pytest.mark.parametrize("module", OUTSIDE)
def test_the_examples_of_an_adapter_run(module, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[1])
    module, runner = importlib.import_module(module), doctest.DocTestRunner(verbose=False)
    # DUNE shares `vectors` with deal.II, whose example it has.
    for name in set(module.__all__) - ({"vectors"} if "dune" in module.__name__ else set()):
        for test in doctest.DocTestFinder(recurse=False).find(getattr(module, name), name):
            test.globs |= vars(module)
            runner.run(test)
    assert runner.failures == 0 < runner.tries


@pytest.mark.parametrize(
    "name", ["size", "rtol", "atol", "product", "progress", "pool", "checkpoint", "seed", "ax"]
)
def test_an_option_has_the_same_form_in_every_function(name):
    modules = [mf, mf.linalg, mf.plot, mf.io]
    functions = [f for m in modules for n, f in surface.public(m) if inspect.isfunction(f)]
    options = [
        (f.__name__, option.default)
        for f in functions
        if (option := inspect.signature(f).parameters.get(name)) and option.default != option.empty
    ]
    usual = 0 if name == "seed" else None
    # That of `certify` is how sharp its bound must be, and has no neutral value.
    assert [f for f, default in options if default != usual] == ["certify"] * (name == "rtol")
    assert len(options) > 1
