"""The comparison package is loaded only when it is used."""

import inspect
import subprocess
import sys

from pyomo_lpcc import compare
from tests.support import ROOT

PROGRAM = """
import pydoc, sys
import pyomo.environ as pyo
import pyomo_lpcc
from pyomo_lpcc import compare
from pyomo_lpcc import *

def is_loaded():
    return any(name.startswith("pyomo_lpcc.comparison") for name in sys.modules)

m = pyo.ConcreteModel()
m.x = pyo.Var(bounds=(2, 3))
m.cost = pyo.Objective(expr=m.x)
pyo.SolverFactory("lpcc_homotopy").solve(m)
pydoc.render_doc(compare)
print(is_loaded(), compare(m, "homotopy").rows[0].objective, is_loaded())
"""


def test_nothing_of_comparison_is_loaded_until_compare_is_called():
    done = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert done.stdout.split() == ["False", "2.0", "True"], done.stderr


def test_help_shows_and_explains_every_argument_of_compare():
    names = list(inspect.signature(compare).parameters)
    assert names == ["model", "methods", "time_limit", "big_m", "options"]
    assert set(names) <= set(inspect.getdoc(compare).splitlines())
