"""Each form of an MPS or LP file gives the right program, or is refused by line."""

from math import inf

import pytest

from pyomo_lpcc import ModelError
from pyomo_lpcc.modelling.files.bilevel import read_program

MPS = """NAME t
ROWS
 N obj
 L c
 E d
COLUMNS
 x obj 1 c 1
 y obj 2 c 1
 y d 1
RHS
 r c 8 d 1
BOUNDS
 UP b x 4
ENDATA
"""
LP = "Minimize\n obj: x + 2 y\nSubject To\n c: x + y <= 8\n d: y = 1\nBounds\n x <= 4\nEnd\n"
SCIP = "\\ SCIP STATISTICS\n" + LP
# A column has its cost, bounds and integrality, and a row its limits and entries.
PLAIN = {
    "sense": 1,
    "constant": 0,
    "x": (1, 0, 4, False),
    "y": (2, 0, inf, False),
    "c": (-inf, 8, {"x": 1, "y": 1}),
    "d": (1, 1, {"y": 1}),
}
MARKED = MPS.replace(" y obj", " m 'MARKER' 'INTORG'\n y obj")
TWO_GOALS = MPS.replace(" L c", " N alt\n L c").replace("y d 1", "y d 1 alt -7")


def contents(path):
    p = read_program(path)
    found = {"sense": p.sense, "constant": p.constant}
    found |= zip(p.columns, zip(p.cost, p.lower, p.upper, p.integer, strict=True), strict=True)
    for i, name in enumerate(p.rows):
        entries = {x: a for x, a in zip(p.columns, p.matrix.toarray()[i], strict=True) if a}
        found[name] = p.row_lower[i], p.row_upper[i], entries
    return found


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "t").write_text(text, encoding="utf-8")
        return contents(tmp_path / "t")

    return read


def y(low, high, integer=False):
    return {"y": (2, low, high, integer)}


@pytest.mark.parametrize(
    ("text", "old", "new", "changes"),
    [
        (MPS, "\n ", "\n", {}),
        (MPS, "\n", "\n\t", {}),
        (MPS, "NAME t", "NAME\n t", {}),
        (MPS, " r c", " c", {}),
        (MPS, "UP b", "UP", {}),
        (MPS, "c 8", "c 0.8D1", {}),
        (MPS, "y d 1", "y d 1 $ a remark\n* another", {}),
        (MPS, "y d 1", "y d 1 $per unit", {}),
        (MPS, "y d 1", "y d 1 $c 5", {}),
        (MPS, " L c", " L c $capacity", {}),
        (MPS, "8 d 1", "8 d 1 $in tonnes", {}),
        (MPS, "x 4", "x 4 $4 at most", {}),
        (MPS, "UP b", "UP $b", {}),
        (MPS, "ENDATA", "SOS\nENDATA", {}),
        (MPS, " E d", "LAZYCONS 2\n E d", {}),
        (MPS, " E d", "USERCUTS\n E d", {}),
        (MPS, "ROWS", "OBJSENSE MAXIMIZE\nROWS", {"sense": -1}),
        (MPS, "NAME", "OBJSENSE\nMAX\nNAME", {"sense": -1}),
        (MPS, "NAME", "*SENSE:Maximize\nNAME", {"sense": -1}),
        (MPS, "BOUNDS", " r obj 3\nBOUNDS", {"constant": -3}),
        (MPS, "c 8", "c \u22128", {"c": (-inf, -8, {"x": 1, "y": 1})}),
        (MPS, "x obj 1 c 1", "x obj 1 c 1 d 6e-17", {"d": (1, 1, {"x": 6e-17, "y": 1})}),
        (MPS, "BOUNDS", "RANGES\n s c -3\nBOUNDS", {"c": (5, 8, {"x": 1, "y": 1})}),
        (MPS, "BOUNDS", "RANGES\n s d 3\nBOUNDS", {"d": (1, 4, {"y": 1})}),
        (MPS, "RHS", "RANGES\n s d -3\nRHS", {"d": (-2, 1, {"y": 1})}),
        (MPS.replace("E d", "G d"), "RHS", "RANGES\n d -3\nRHS", {"d": (1, 4, {"y": 1})}),
        (MPS, "ENDATA", " UP b y -4\nENDATA", y(-inf, -4)),
        (MPS, "ENDATA", " UP b y -4\n LO b y 0\nENDATA", y(0, -4)),
        (MPS, "ENDATA", " FX b y 3\nENDATA", y(3, 3)),
        (MPS, "ENDATA", " FR y\nENDATA", y(-inf, inf)),
        (MPS, "ENDATA", " MI b y 0\nENDATA", y(-inf, inf)),
        (MPS, "ENDATA", " LI b y -10E20\n UI b y 10E20\nENDATA", y(-inf, inf, True)),
        (MPS, "ENDATA", " BV y 1\nENDATA", y(0, 1, True)),
        (MPS, "ENDATA", " FX b y 1\n BV b y\nENDATA", y(1, 1, True)),
        (MARKED, "", "", y(0, 1, True)),
        (MARKED, "ENDATA", " LO b y 2\nENDATA", y(2, inf, True)),
        (MARKED, "ENDATA", " PL b y\nENDATA", y(0, inf, True)),
        (TWO_GOALS, "BOUNDS", " r alt 5\nBOUNDS", {}),
        (TWO_GOALS, "ROWS", "OBJNAME\n alt\nROWS", {"x": (0, 0, 4, 0), "y": (-7, 0, inf, 0)}),
        (LP, "\n ", "\n", {}),
        (LP, "\n", "\n  ", {}),
        (LP, "Subject To\n", "s.t. ", {}),
        (LP, "Bounds", "   Bounds \\ a remark", {}),
        (LP, " d:", "Lazy Constraints 2\n d:", {}),
        (LP, " d:", "User Cuts\n d:", {}),
        (LP, "2 y", "y + y", {}),
        (LP, "+ 2 y", "\n- -2*y", {}),
        (LP, "x + y <= 8", "x+1y+2=<10", {}),
        (LP, "x <= 4", "4 >= x", {}),
        (LP, "End", "semi\nEnd", {}),
        (LP, "Minimize", "MAX", {"sense": -1}),
        (LP, "2 y", "2 y \u2212 3", {"constant": -3}),
        (LP, "End", " y free\nEnd", y(-inf, inf)),
        (LP, "End", " -infinity <= y <= 1e30\nEnd", y(-inf, inf)),
        (LP, "End", " y <= -1\nEnd", y(0, -1)),
        (LP, "End", " y = 3\nGenerals\n y\nEnd", y(3, 3, True)),
        (LP, "End", " y <= 5\nBinaries\n y\nEnd", y(0, 1, True)),
        (LP, "End", "Binaries\nInt\n y\nEnd", y(0, inf, True)),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
@pytest.mark.parametrize("case", [str, str.lower])
def test_a_form_is_read_as_meant(read, text, old, new, changes, case):
    assert read(case(text.replace(old, new))) == PLAIN | changes


@pytest.mark.parametrize(
    ("text", "name"),
    [(MPS, name) for name in ("name", "RHS", "ROWS", "OBJSENSE", "ENDATA", "7", "*a", "$x")]
    + [(LP, name) for name in ("x[0]", "x[-1,a]", "t[9:30]", "gen", "bin", "end", "st", "free")]
    + [(SCIP, "x_-1"), (SCIP, "a\\b")],
    ids=lambda value: value[:8],
)
def test_a_column_may_have_an_awkward_name(read, text, name):
    text = text.replace("End", "General\n x\nEnd").replace("UP", "UI")
    found = read(text.replace(" x", f" {name}"))
    assert (found[name], found["c"]) == ((1, 0, 4, True), (-inf, 8, {name: 1, "y": 1}))


def test_names_with_spaces_in_fixed_format(read):
    line = " {:2} {:8}  {:8}  {:>12}".format
    lines = ["ROWS", line("N", "obj", "", ""), line("L", "row 1", "", ""), "COLUMNS"]
    lines += [line("", "x 1", "obj", 3) + "   row 1                2", "RHS"]
    lines += [line("", "", "row 1", 5), "BOUNDS", line("UP", "b 1", "x 1", 4), "ENDATA"]
    found = read("\n".join(lines))
    assert (found["x 1"], found["row 1"]) == ((3, 0, 4, False), (-inf, 5, {"x 1": 2}))
    remarked = "\n".join(lines).replace(" 5\n", " 5   $tonnes in each year\n")
    assert read(remarked) == found
    with pytest.raises(ModelError, match="line 9: .*'4,'"):
        read("\n".join(lines).replace(" 4", "4,"))


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (MPS, "c 8", "c 8,5", "11: expected a number"),
        (MPS, "c 8", "c 1_0", "11: expected a number"),
        (MPS, "y d 1", "y d nan", "9: expected a finite number"),
        (MPS, "y d 1", "y d 1e999", "9: expected a finite number"),
        (MPS, "y d 1", "y d", "9: expected rows, each with a value"),
        (MPS, "y d 1", "y D 1", "9: there is no row named 'D'"),
        (MPS, "y d 1", "y c 1", "9: .*two entries in row 'c'"),
        (MPS, "y d 1", "x d 1", "9: two columns are named 'x'"),
        (MPS, " E d", " E c", "5: two rows are named 'c'"),
        (MPS, " E d", " Q d", "5: expected N, L, G or E"),
        (MPS, "8 d 1", "8 c 1", "11: .*two values"),
        (MPS, "8 d 1", "8 d 1e30", "11: .*no value can meet"),
        (MPS, "b x", "b X", "13: there is no column named 'X'"),
        (MPS, "ENDATA", " FR b x\nENDATA", "14: .*already has the upper bound 4"),
        (MPS, "UP", "SC", "13: .*semi-continuous"),
        (MPS, "BOUNDS", "BONDS", "12: 'BONDS' is neither"),
        (MPS, "ROWS", "OBJSENSE\n MOST\nROWS", "3: the sense is 'MOST'"),
        (MPS, "ROWS", "OBJSENS MAX\nROWS", "2: expected a heading"),
        (MPS, "ROWS", "OBJNAME c\nROWS", "7: OBJNAME is 'c'"),
        (MPS, "ENDATA", "QUADOBJ\n x x 1\nENDATA", "15: the section QUADOBJ"),
        (MPS, "ENDATA", "QCMATRIX c\n x x 1\nENDATA", "15: the section QCMATRIX"),
        (MPS, "ENDATA", "INDICATORS\n IF c y 1\nENDATA", "15: the section INDICATORS"),
        (MPS, "ENDATA", "ENDATA\nQUADOBJ\n x x 1", "15: .*after ENDATA"),
        (MPS, "ENDATA", "", "13: .*no ENDATA"),
        (MARKED, "INTORG", "SOSORG", "8: the marker is 'SOSORG'"),
        (LP, "8", "8,5", "4: .*found ',5'"),
        (LP, "<= 8", "<= 8 - y", "4: expected the row to end"),
        (LP, "<= 8", "<= y", "4: expected a number"),
        (LP, "2 y", "2,5 y", "2: .*found ',5'"),
        (LP, "+ 2 y", "2 y", "2: expected \\+"),
        (LP, "2 y", "[ y ^ 2 ] / 2", "2: quadratic"),
        (LP, "2 y", "y * x", "2: quadratic"),
        (LP, "y = 1", "y = 1 -> x <= 1", "5: .*indicator"),
        (LP, " d:", " c:", "5: two rows"),
        (LP, "x <= 4", "X <= 4", "7: 'X' is in no row"),
        (LP, "x <= 4", "1 <= x >= 4", "7: the two bounds"),
        (LP, "End", "SOS\n s: S1:: x:1 y:2\nEnd", "8: the section SOS"),
        (LP, "End", "General Constraints\n x\nEnd", "8: the section General Constraints"),
        (LP, "End", "", "7: expected End"),
        (LP, "End", "End\n y <= 1", "9: expected nothing after End"),
        (SCIP, "2 y", "2nd", "3: .*found '2nd'"),
        ("min\nx + gen\nbinary\ngen\nx\nend", "", "", "4: 'gen' is a column and a heading"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_fault_is_refused_with_its_line_and_cause(read, text, old, new, message):
    with pytest.raises(ModelError, match=f"t, line {message}"):
        read(text.replace(old, new))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MPS.replace("x 4", "x -4"), "line 13: 'x' has only a negative upper bound"),
        (MPS.replace("8 d 1", "8\n s d 1"), "line 12: 's' is a second set of RHS"),
        ("A title\n" + MPS, "line 1: 'A title' is outside every section"),
        (LP.replace("x <= 4", "z <= 4"), "line 7: 'z' is in no row"),
    ],
    ids=["negative", "sets", "title", "unused"],
)
def test_a_doubtful_reading_draws_one_warning(read, caplog, text, message):
    read(text)
    assert [message in record.getMessage() for record in caplog.records] == [True]


def test_a_row_may_start_with_a_dollar(read):
    assert read(MPS.replace(" d", " $d"))["$d"] == PLAIN["d"]


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("2 (x + y)", "no brackets"),
        ("2(x+y)", "no brackets"),
        ("2*(x - y)", "no brackets"),
        ("2 ( x + y )", "no brackets"),
        ("{x + y}", "no brackets"),
        ("(x)", "no brackets"),
        ("(1/2)x", "no brackets"),
        ("z(t+1)", "no brackets"),
        ("x/2 + y", "no division"),
        ("x / 2", "no division"),
        ("x/y", "no division"),
        ("1/2 x", "no division"),
        ("x + 1/2", "no division"),
        ("x\u00f72", "no division"),
        ("2 x + 3 y;", "no semicolons"),
        ("2 x + 3 z;", "no semicolons"),
        ("x + 3;", "no semicolons"),
        ("x, + y", "no commas"),
        ("x,y", "no commas"),
        ("1,000 x", "no commas"),
        ("x\u00b2", "plain signs"),
        ("2\u00b7x", "plain signs"),
        ("2\u00d7x", "plain signs"),
        ("\u00bdx", "plain signs"),
        ("x\u2013y", "plain signs"),
        ("x \u2013 y", "plain signs"),
        ("x\u200b + y", "plain signs"),
        ("x^2", "quadratic"),
        ("x*y", "quadratic"),
    ],
)
def test_typed_arithmetic_is_refused_with_a_remedy(read, typed, advice):
    with pytest.raises(ModelError, match=f"t, line 2: .*{advice}"):
        read(LP.replace("x + 2 y", typed))


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [("<= 8", "<= 8;", 4), ("x + y <= 8", "x + y\u22648", 4), ("End", "General\n x, y\nEnd", 9)],
)
def test_typed_punctuation_is_refused_in_every_section(read, old, new, line):
    with pytest.raises(ModelError, match=f"t, line {line}: "):
        read(LP.replace(old, new))


@pytest.mark.parametrize("name", ["z/2", "km/h", "abs(x)", "|x|", "#note", "y.", "$5", "inf"])
def test_a_name_that_may_be_a_slip_draws_a_warning(read, caplog, name):
    assert read(LP.replace("2 y", f"2 y + 3 {name}"))[name] == (3, 0, inf, False)
    assert [f"line 2: {name!r} is read as the name" in text for text in caplog.messages] == [True]


@pytest.mark.parametrize(
    "name", ["z(1,a)", "z[a/b;c]", "z_('A',_'1')", "z{1}", "x.1", "x#1", "x'", "x\u2081", "\u03bb"]
)
def test_an_ordinary_name_draws_no_warning(read, caplog, name):
    assert read(LP.replace("2 y", f"2 y + 3 {name}"))[name] == (3, 0, inf, False)
    assert not caplog.messages


@pytest.mark.parametrize("opening", ["\\ENCODING=ISO-8859-1\n", "\\ SCIP STATISTICS\n"])
@pytest.mark.parametrize(("name", "warnings"), [("km/h", 0), ("x/2", 1), ("(x", 1), ("y;", 1)])
def test_a_solver_may_write_any_name(read, caplog, opening, name, warnings):
    assert read(opening + LP.replace("2 y", f"2 y + 3 {name}"))[name] == (3, 0, inf, False)
    assert len(caplog.messages) == warnings
