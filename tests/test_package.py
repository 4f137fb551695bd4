import ast
import subprocess
import sys
from pathlib import Path

import morfunc as mf

SOURCE = Path(mf.__file__).parent
#: A layer may import from itself and from those before it.
LAYERS = [
    "errors",
    "protocols",
    "_base",
    "parameters",
    "vectors",
    "linalg",
    "solvers",
    "operators",
    "formulation",
    "models",
    "estimators",
    "parallel",
    "reduction",
    "comparison",
    "analysis",
    "discretize",
    "systems",
    "learn",
    "plot",
    "problems",
    "io",
    "adapters",
    "testing",
]


def test_importing_loads_only_the_required_packages():
    script = "import sys, morfunc; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    late = {
        "skfem",
        "matplotlib",
        "meshio",
        "tqdm",
        "hypothesis",
        "scipy.stats",
        "morfunc.problems",
        "morfunc.io",
        "mpi4py",
    }
    assert "morfunc.reduction.greedy" in loaded
    assert not late & set(loaded)


def test_imports_point_up_the_layers():
    wrong = []
    for path in SOURCE.rglob("*.py"):
        layer = path.relative_to(SOURCE).parts[0].removesuffix(".py")
        # The protocols name later types in their annotations only.
        if layer in ("__init__", "protocols"):
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("morfunc."):
                other = node.module.split(".")[1]
                if LAYERS.index(other) > LAYERS.index(layer):
                    wrong.append(f"{path.name} imports {node.module}")
    assert wrong == []


def test_every_error_is_also_a_builtin():
    for name in set(mf.errors.__all__) - {"MorfuncError", "MorfuncWarning"}:
        error = getattr(mf.errors, name)
        assert issubclass(error, mf.MorfuncError)
        assert issubclass(error, ValueError | TypeError | OSError | ImportError | RuntimeError)
