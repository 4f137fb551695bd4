"""The code in the README, the manual and the examples runs."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from launching import launch
from support import close

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def scripts():
    """Yield each page's code as one script; that of a solver needs the solver, and stands alone."""
    for page in PAGES:
        if page.stem == "solvers":
            for code in code_of(page):
                solver = re.search(r"from morfunc.adapters import (\w+)", code)[1]
                yield pytest.param(code, id=solver, marks=getattr(pytest.mark, solver))
        elif code_of(page) and page.stem != "parallel":
            yield pytest.param("\n".join(code_of(page)), id=page.name)


@pytest.mark.parametrize("code", list(scripts()))
def test_the_code_of_a_page_runs_and_its_assertions_hold(code, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT if "morfunc.adapters" in code else tmp_path)
    script = tmp_path / "page.py"
    script.write_text(code, "utf-8")
    assert "mf" in runpy.run_path(str(script), run_name="page")


@pytest.mark.mpi
@pytest.mark.parametrize("code", code_of(ROOT / "docs/parallel.md"), ids=lambda _: "script")
def test_a_parallel_script_runs_and_its_assertions_hold(code, tmp_path):
    (tmp_path / "script.py").write_text(code, "utf-8")
    status, output = launch(2 if "mpi4py" in code else None, "script.py", cwd=tmp_path)
    assert not status, output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#\s]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


def test_the_main_example_prints_errors_below_their_bounds(monkeypatch, capsys):
    run_example("thermal_block", monkeypatch)
    printed = capsys.readouterr().out
    rows = re.findall(r"\]\s+(\S+e-\d+)\s+(\S+e-\d+)", printed)
    assert len(rows) == 5
    assert all(float(error) <= float(bound) < 1e-5 for error, bound in rows)
    assert "speed-up" in printed


@pytest.mark.slow
def test_the_cookie_example_prints_the_published_outputs(monkeypatch, capsys, data_folder):
    run_example("cookie", monkeypatch, data_folder / "cookie_ABCE.mat")
    printed = capsys.readouterr().out
    assert "[0.7 0.3 0.3 0.7]" in printed
    assert re.search(r"0.7724825\d 0.3221592\d 0.3378453\d 0.740242", printed)
    assert "below it 0 times" in printed


@pytest.mark.slow
def test_the_cookie_bound_holds_in_time(monkeypatch, data_folder):
    found = run_example("cookie_in_time", monkeypatch, data_folder / "cookie_ABCE.mat")
    assert 1 <= found["ratios"].min() <= found["ratios"].max() < 5
    assert (found["errors"] / found["sizes"]).max() < 0.02


@pytest.mark.slow
def test_the_rail_is_reduced(monkeypatch, data_folder):
    found = run_example("rail", monkeypatch, data_folder / "rail_5177_c60")
    assert found["rom"].size < 100
    close(found["reduced"], found["exact"], 1e-3)


@pytest.mark.slow
def test_the_reaction_diffusion_example_converges(monkeypatch):
    assert run_example("reaction_diffusion", monkeypatch)["error"] < 1e-5


@pytest.mark.slow
def test_the_burgers_example_draws_errors_that_fall(monkeypatch, tmp_path):
    picture = tmp_path / "burgers.png"
    errors = run_example("burgers", monkeypatch, "--cells", 10, "--picture", picture)["errors"]
    assert errors[-1, -1] < 1e-2 * min(errors[0, -1], errors[-1, 0])
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_heat_sink_goes_from_a_gmsh_file_to_bounds_that_hold(monkeypatch, tmp_path):
    analysis = run_example("heat_sink", monkeypatch, "--picture", tmp_path / "a.png")["analysis"]
    assert analysis.effectivities.min() >= 1
    assert (analysis.output_errors <= analysis.output_estimates).all()
    assert analysis.output_errors[-1].max() < 1e-6
    assert analysis.output_estimates[-1].max() < 1e-3  # in kelvin


@pytest.mark.slow
def test_corners_overfit_and_the_adaptive_search_does_not(monkeypatch, tmp_path):
    results = run_example("overfitting", monkeypatch, "--picture", tmp_path / "a.png")["results"]
    (promised, found), (bound, error) = results.values()
    assert found > 5 * promised
    assert error < min(bound, found / 2)
