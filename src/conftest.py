"""What the examples in the docstrings need."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def _in_the_repository(request, monkeypatch):
    monkeypatch.chdir(request.config.rootpath)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
