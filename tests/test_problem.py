import doctest
import importlib
import re

import numpy as np
import pytest

import pyomo_lpcc
from pyomo_lpcc import LPCC, ModelError, solve
from pyomo_lpcc.comparison.folders import recipes_in
from pyomo_lpcc.judge import dual_residual
from pyomo_lpcc.options import OPTION_FIELDS
from pyomo_lpcc.problem import Multipliers
from tests.support import ROOT

PAIR = {"left": [[1, 0]], "right": [[0, 1]]}


@pytest.mark.parametrize(
    ("z", "breach"),
    [
        ([0, 1], 0),
        ([0.5, 1], 0.5),
        ([-0.25, 1], 0.25),
        ([0, 3.5], 0.5),
        ([0, 0], 0.75),
        ([np.nan, 1], np.inf),
    ],
)
def test_violation_is_the_largest_breach(z, breach):
    problem = LPCC([1, 1], upper=3, rows=[[1, 1]], row_lower=[0.75], **PAIR)
    assert problem.violation(z) == breach


@pytest.mark.parametrize(
    ("parts", "named"),
    [
        ({"lower": [0]}, "lower has 1 entries"),
        ({"upper": [1, np.nan]}, r"upper\[1\]"),
        ({"lower": [np.inf, 0]}, r"lower\[0\]"),
        ({"rows": [[1, 2, 3]]}, "rows has shape"),
        ({"rows": [[1, np.inf]]}, "rows holds"),
        ({"left": [[1, 0]]}, "same number of rows"),
        ({"integer": [2]}, "integer"),
    ],
)
def test_bad_arrays_are_named(parts, named):
    with pytest.raises(ModelError, match=named):
        LPCC([1, 1], **parts)


def test_standard_form_without_x_or_rows_is_an_lcp():
    problem = LPCC.from_standard_form([], [0, 0], [], [], [], [], [[2, 1], [1, 2]], [-5, -6])
    assert solve(problem).z == pytest.approx([4 / 3, 7 / 3])


@pytest.mark.parametrize(
    ("row", "bound", "is_right"),
    [(1, [0, 1], True), (0.5, [0, 1], False), (0, [1, 2], False), (3, [-2, -1], False)],
)
def test_dual_residual_sees_each_kind_of_error(row, bound, is_right):
    problem = LPCC([1, 2], lower=0, rows=[[1, 1]], row_lower=[1])
    duals = Multipliers(np.array([row]), np.empty(0), np.empty(0), np.array(bound, float))
    assert (dual_residual(problem, np.array([1.0, 0.0]), duals) < 1e-3) == is_right


def test_the_reference_lists_every_public_name_and_option():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert [name for name in [*pyomo_lpcc.__all__, *OPTION_FIELDS] if f"`{name}" not in text] == []


@pytest.mark.parametrize("page", ["files.md", "reference.md"])
def test_the_code_in_the_reference_pages_prints_what_it_says(page, capsys):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))
    exec(code, {})
    promised = re.findall(r"print\(.*\)  # (.*)", code)
    assert promised
    assert capsys.readouterr().out.splitlines() == promised


def test_the_json_instance_in_the_docs_is_read(tmp_path):
    text = (ROOT / "docs" / "files.md").read_text(encoding="utf-8")
    (tmp_path / "small.json").write_text(re.search(r"```json\n(.*?)```", text, re.S)[1])
    (recipe,) = recipes_in(tmp_path)
    assert solve(recipe().problem).z.tolist() == [0, 3]


@pytest.mark.parametrize(
    "name",
    [
        "problem",
        "result",
        "report.plot",
        "modelling.solver",
        "modelling.classic",
        "modelling.diagnose",
        "modelling.files.bilevel",
    ],
)
def test_the_examples_in_the_docstrings_run(name):
    if name == "report.plot":
        pytest.importorskip("matplotlib")
    outcome = doctest.testmod(importlib.import_module(f"pyomo_lpcc.{name}"))
    assert outcome.attempted > 0
    assert outcome.failed == 0
