"""Every key of a JSON instance is used, refused or named in a warning."""

import json

import pytest

from pyomo_lpcc import ModelError
from pyomo_lpcc.comparison.case import read_case

TEXT = """{"sense": "max", "cost": [1, 2],
"lower": [0, null], "upper": [3, 4], "integer": [1],
"rows": {"shape": [1, 2], "row": [0], "col": [1], "value": [7], "lower": [null], "upper": [5]},
"left": {"matrix": {"shape": [1, 2], "row": [0], "col": [0], "value": [1]}, "offset": [0]},
"right": {"matrix": {"shape": [1, 2], "row": [0], "col": [1], "value": [1]}, "offset": [6]},
"hessian": {"shape": [2, 2], "row": [0], "col": [0], "value": [-8]},
"note": "a \\"{[\\": here", "reference": {"objective": 9, "published": 9}}
"""


def read(folder, text):
    (folder / "a.json").write_text(text, encoding="utf-8")
    return read_case(folder / "a.json")


@pytest.mark.parametrize(
    "text", [TEXT, TEXT.title().replace("Null", "null"), TEXT.upper().replace("NULL", "null")]
)
def test_keys_are_used_in_any_letter_case(tmp_path, caplog, text):
    case = read(tmp_path, text)
    p = case.problem
    assert (p.hessian[0, 0], p.rows[0, 1], p.right_offset[0], list(p.integer)) == (8, 7, 6, [1])
    assert (case.objective, caplog.records) == (-9, [])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"hessian"', '"hesian"', "6: .*Did you mean 'hessian'"),
        ('"integer"', '"integers"', "2: .*Did you mean 'integer'"),
        ('"objective"', '"objectve"', "7: .*Did you mean 'objective'"),
        ('"note"', '"Cost"', "7: 'Cost' was already given on line 1"),
        ('"offset": [6]', '"offset": [6], "offset": [0]', "5: 'offset' was already given"),
        ('"offset": [6]', '"offset": [6], "upper": [9]', "5: the key 'upper' does not belong"),
        (', "offset": [6]', "", "5: .*lacks the field 'offset'"),
        ('"integer": [1]', '"integer": [false, true]', "2: 'integer' must be a list of whole"),
        ('"integer": [1]', '"integer": [1, 1]', "2: 'integer' must list indices"),
        ('"integer": [1]', '"integer": [2]', "2: 'integer' holds 2"),
        ('"max"', '"most"', "1: sense is 'most'"),
        ("[3, 4]", "[3, 4, 5]", "2: upper has 3 entries"),
        ("[3, 4]", '[3, "4,5"]', "2: 'upper' must hold numbers"),
        ("[3, 4]", "[3, 4,]", "2: invalid JSON"),
        ("[7]", "[7, 7]", "3: .*one length"),
        ("[2, 2]", "[1e12, 2]", "6: 'shape' holds 1e\\+12"),
        ('"cost": [1', '"cost": [1' + "0" * 5000, "1: cost.0. is not a finite"),
        ("[-8]", "[" * 100_000 + "]" * 100_000, "6: it nests deeper than the limit of 100"),
        (TEXT, "[]", "1: it must hold one JSON object"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_refused_with_its_line_and_cause(tmp_path, old, new, message):
    with pytest.raises(ModelError, match=f"a.json is not an instance file, line {message}"):
        read(tmp_path, TEXT.replace(old, new))


@pytest.mark.parametrize("extra", [{"author": {"id": 1}}, {"Q": [1]}, {"integers": "none"}])
def test_any_other_key_is_named_in_a_warning(tmp_path, caplog, extra):
    data = json.loads(TEXT.replace('"integer": [1],', ""))
    assert read(tmp_path, json.dumps(data | extra)).objective == -9
    assert caplog.messages == [f"a.json, line 1: the unknown key {[*extra][0]!r} is not used."]
