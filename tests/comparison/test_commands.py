"""The commands that print the manual's figures, on tiny data with known answers."""

import json
import runpy
import sys

import pytest

from pyomo_lpcc.comparison import benchmark, macmpec, speed, survey
from pyomo_lpcc.comparison.case import read_case
from pyomo_lpcc.comparison.compare import Row
from pyomo_lpcc.comparison.summary import Record, summary_table
from tests.comparison.test_compare import INSTANCE

# max log(1 + x) + 2 y over 0 <= x perp y >= 0 and y <= 1, with x <= 1. It is 2, at (0, 1).
TREES = {
    "sense": "maximize",
    "variables": {"lower": [0, 0], "upper": [1, None], "initial": [0, 0.9]},
    "expressions": [["log", ["+", 1, ["x", 0]]]],
    "objective": ["+", ["e", 0], ["*", 2, ["x", 1]]],
    "constraints": [{"lower": None, "body": ["x", 1], "upper": 1}],
    "pairs": [{"left": ["x", 0], "right": ["x", 1]}],
    "reference": {"objective": 2},
}


def cells(line):
    return [cell.strip() for cell in line.strip("|").split("|")]


def test_the_macmpec_table_counts_feasible_and_best_answers(tmp_path, capsys):
    pytest.importorskip("pympcc")
    out_of_reach = INSTANCE | {"reference": {"objective": 16}}
    for folder, data in zip(macmpec.FOLDERS.values(), (INSTANCE, out_of_reach, TREES), strict=True):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.json").write_text(json.dumps(data))
    macmpec.main([str(tmp_path)])
    lines = [cells(line) for line in capsys.readouterr().out.splitlines()[2:]]
    assert [(line[0], line[1][:4]) for line in lines] == [
        ("1 linear", "1, 1"),
        ("1 quadratic", "1, 0"),
        ("1 nonlinear", "1, 1"),
        ("3 in all", "3, 2"),
    ]


def test_the_survey_counts_the_optima(tmp_path, capsys):
    cases = []
    for reference in (15, 15.1, 15.5, 20):
        path = tmp_path / "a.json"
        path.write_text(json.dumps(INSTANCE | {"reference": {"objective": reference}}))
        cases.append(read_case(path))
    survey.print_quality("default", cases)
    line = capsys.readouterr().out
    assert line.startswith("default: 4 of 4 solved, 1 at the optimum")
    assert line.endswith("2 within 1%, 3 within 5%, 4 proved\n")
    survey.print_maps(cases, ["tailored, jump"])
    assert cells(capsys.readouterr().out.splitlines()[-1])[:4] == ["tailored, jump", "4", "0", "4"]


def test_the_summary_grades_each_run_against_the_best_on_its_problem():
    records = [
        Record(0, Row("a", "feasible", 100.0, 0.0, 1.0, ""), 50.0, None),
        Record(0, Row("b", "feasible", 100.5, 0.0, 2.0, ""), 70.0, None),
        Record(1, Row("a", "feasible", 10.0, 0.0, 4.0, ""), 60.0, 9.0),
        Record(1, Row("b", "violated", 0.0, 1.0, 8.0, ""), None, 9.0),
    ]
    assert [cells(line) for line in summary_table(records).splitlines()[2:]] == [
        ["a", "2 of 2", "1", "1", "2", "4", "60"],
        ["b", "1 of 2", "0", "1", "4", "8", "70"],
    ]


@pytest.mark.parametrize(
    ("command", "arguments", "complaint"),
    [
        (macmpec, ["."], "macmpec is not a folder with .json files"),
        (survey, ["."], "generated is not a folder with .json files"),
        (speed, ["size", "reading"], "'reading' needs --data"),
        (benchmark, ["--match", "tolls("], "is not a regular expression"),
    ],
)
def test_a_bad_argument_stops_a_command_before_it_runs(
    command, arguments, complaint, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert complaint in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(
    "module", ["benchmark", "comparison.macmpec", "comparison.speed", "comparison.survey"]
)
def test_each_command_runs_as_a_module(module, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--help"])
    with pytest.raises(SystemExit):
        runpy.run_module(f"pyomo_lpcc.{module}", run_name="__main__")
    assert capsys.readouterr().out.startswith(f"usage: python -m pyomo_lpcc.{module}")
