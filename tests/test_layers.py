"""No import points up the layers, and the upper packages are loaded only when they are used."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "pyomo_lpcc"
# From the bottom. A module may import from its own layer and from those before it.
LAYERS = [
    "clock matrices problem chain ranges levels terms scaled optional tolerances version",
    "linalg",
    "judge",
    "engines",
    "homotopy",
    "options option_names result",
    "report",
    "reductions",
    "pieces",
    "tree",
    "search",
    "verdict",
    "nonlinear",
    "solve",
    "modelling",
    "studies",
    "comparison",
    "benchmark",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}


def imported_names(source, package):
    """Yield the full name of all that the source imports, also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def upward_imports(source, package, layer):
    """Return the imports from above that layer. The package's ``__init__`` is above them all."""
    upward = []
    for name in imported_names(source, package):
        top, _, rest = name.partition(".")
        height = HEIGHT.get(rest.partition(".")[0], len(LAYERS))
        if top == "pyomo_lpcc" and height > HEIGHT[layer]:
            upward.append(name)
    return upward


def test_no_import_points_up_the_layers():
    found = {}
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        if layer != "__init__":
            assert layer in HEIGHT, f"{layer} needs a place in LAYERS"
            package = ".".join(path.parent.relative_to(ROOT).parts)
            found[path] = upward_imports(path.read_text(encoding="utf-8"), package, layer)
    assert {path.stem for path in found} >= {"solve", "scheduler"}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "import pyomo_lpcc.search.pool",
        "from pyomo_lpcc import search",
        "from pyomo_lpcc import LPCC",
        "from ..search.pool import Pool",
        "def later():\n    from pyomo_lpcc.search import pool",
    ],
)
def test_an_upward_import_is_seen_however_it_is_written(source):
    assert len(upward_imports(source, "pyomo_lpcc.tree", "tree")) == 1


PROGRAM = """
import pydoc, runpy, sys
import pyomo.environ as pyo
from pyomo_lpcc import *

def report(moment):
    watched = ["casadi", "pyomo_lpcc.nonlinear", "pyomo_lpcc.comparison"]
    print("Loaded", moment, [name for name in watched if name in sys.modules])

runpy.run_path("examples/stackelberg.py", run_name="__main__")
solve(LPCC([-1, -2], upper=3, left=[[1, 0]], right=[[0, 1]]))
pydoc.render_doc(compare)
report("by linear solves:")

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(2, 3))
m.cost = pyo.Objective(expr=pyo.exp(m.x))
pyo.SolverFactory("lpcc_homotopy").solve(m)
report("by a nonlinear solve:")

assert round(compare(m, "homotopy").rows[0].objective, 3) == 7.389
report("by compare:")
"""


def test_nonlinear_and_comparison_are_loaded_only_when_they_are_used():
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert [line for line in done.stdout.splitlines() if line.startswith("Loaded")] == [
        "Loaded by linear solves: []",
        "Loaded by a nonlinear solve: ['casadi', 'pyomo_lpcc.nonlinear']",
        "Loaded by compare: ['casadi', 'pyomo_lpcc.nonlinear', 'pyomo_lpcc.comparison']",
    ], done.stderr
