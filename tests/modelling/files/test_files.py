"""MPS and AUX files, in every variant and as people save them."""

import gzip

import pyomo.environ as pyo
import pytest

from pyomo_lpcc import ModelError, benchmark, read_bilevel
from pyomo_lpcc.comparison.folders import recipes_in
from pyomo_lpcc.modelling.files.settings import FILE_LIMITS
from tests.long_runs.published import check_sizes_of_bilevel_files
from tests.support import printed, solve_model

# The follower makes the least y with x + y >= 3. The leader minimises -x - 2 y: -6, at x = 0.
MPS = """NAME small
ROWS
 N goal
 L cap
 G need
COLUMNS
    x goal -1 cap 1
    x need 1
    MARKER 'MARKER' 'INTORG'
    y goal -2 need 1
    MARKER 'MARKER' 'INTEND'
RHS
    rhs cap 5 need 3
BOUNDS
 UP b y 9
ENDATA
"""
LP = (
    "Minimize\n goal: -x - 2 y\nSubject To\n cap: x <= 5\n need: x + y >= 3\nBounds\n y <= 9\nEnd\n"
)
KEYS = "N 1\nM 1\nLC 1\nLR 1\nLO 1\nOS 1\n"
SECTIONS = (
    "@NUMVARS\n1\n@NUMCONSTRS\n1\n@VARSBEGIN\ny 1.0\n@VARSEND\n@CONSTRSBEGIN\nneed\n@CONSTRSEND\n"
)
VARIANTS = {
    "indices": KEYS,
    "names": "N 1\nM 1\nLC y\nLR need\nLO 1\n",
    "maximises": "N 1\nM 1\nLC 1\nLR 1\nLO -1\nOS -1\n",
    "sections": SECTIONS + "@NAME\nsmall\n@MPS\nsmall.mps\n",
    "short words": SECTIONS.replace("CONSTRS", "CONSTR") + "@LP\nsmall.lp\n",
    "no r": SECTIONS.replace("CONSTRSBEGIN", "CONSTSBEGIN"),
    "no ends": SECTIONS.replace("@VARSEND\n", "").replace("@CONSTRSEND\n", ""),
    "mixed": "N 1\nM 1\nOS -1\n@VARSBEGIN\ny -1\n@CONSTSBEGIN\nneed\n",
    "sense after a name": "N 1 M 1 LC 1 LR 1 LO -1\n@NAME\nsmall\nOS\n-1\n",
    "sense after a name in line": "N 1 M 1 LC 1 LR 1\n@NAME small\nLO -1 OS -1\n",
    "repeats": "@NUMVARS 1 " * 5000 + "\n" + KEYS,
    "sense last": "N 1\nM 1\n@VARSBEGIN\ny -1\n@CONSTSBEGIN\nneed\nOS -1\n",
}
SAVED = {
    "plain": str.encode,
    "windows": lambda s: s.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda s: s.replace("\n", "\r").encode(),
    "utf-16": lambda s: s.encode("utf-16"),
    "lower case": lambda s: s.lower().encode(),
    "blank lines": lambda s: ("\n" + s.replace("\n", " \t\n\n")).encode(),
    "gzip": lambda s: gzip.compress(s.encode()),
}


def read(folder, mps=MPS, aux=KEYS, save=str.encode, **settings):
    (folder / "small.mps").write_bytes(save(mps))
    (folder / "small.aux").write_bytes(save(aux))
    return read_bilevel(folder / "small.mps", str(folder / "small.aux"), **settings)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_reads_the_same(tmp_path, variant):
    first, *others = (
        read(tmp_path, MPS, VARIANTS[variant], save, relax_integers=True) for save in SAVED.values()
    )
    parts = first.x, first.row, first.follower.y, first.follower.row
    assert list(map(list, parts)) == [["x"], ["cap"], ["y"], ["need"]]
    assert [printed(m) for m in others] == [printed(first)] * len(others)
    assert solve_model(first).lpcc.objective == -6


def test_an_lp_file_the_sense_and_integrality(tmp_path):
    assert solve_model(read(tmp_path, LP)).lpcc.objective == -6
    assert read(tmp_path).follower.y["y"].domain is pyo.Integers
    m = read(tmp_path, MPS.replace("ROWS", "OBJSENSE\n MAX\nROWS"), relax_integers=True)
    assert solve_model(m).lpcc.objective == -3


def test_interdiction(tmp_path):
    """One of two items fits. Shutting the better, worth 5, leaves 3."""
    mps = "NAME k\nROWS\n N goal\n L fit\nCOLUMNS\n    a goal -5 fit 1\n    b goal -3 fit 1\n"
    mps += "RHS\n    rhs fit 1\nBOUNDS\n UP u a 1\n UP u b 1\nENDATA\n"
    aux = "N 2\nM 3\nLC 2\nLC 3\nLR 1\nLR 2\nLR 3\nLO -5\nLO -3\nOS 1\nIC 2\nIC 2\nIB 3\n"
    m = read(tmp_path, mps, aux)
    assert (solve_model(m).lpcc.objective, m.x["interdict_a"].value) == (3, 1)
    with pytest.raises(ModelError, match="small.aux, line 11: .*2 of IC"):
        read(tmp_path, mps, aux.replace("IC 2\n", "", 1))


@pytest.mark.parametrize(
    ("aux", "message"),
    [
        (KEYS.replace("N 1", "N 2"), "line 1: .*2 columns, but 1"),
        (KEYS.replace("M 1", "M 0"), "line 2: .*0 rows, but 1"),
        (KEYS.replace("LC 1", "LC 2"), "line 3: there is no column 2"),
        (KEYS.replace("LR 1", "LR -1"), "line 4: there is no row -1"),
        (KEYS.replace("LO 1", "LO 1,5"), "line 5: expected a number"),
        (KEYS.replace("OS 1", "OS 2"), "line 6: the sense is 2"),
        (KEYS.replace("OS 1", "OS"), "line 6: OS has no value"),
        (KEYS + "XY 1", "line 7: expected one of"),
        ("N 1\nM 2\nLC 1\nLR 1\nLR 1\nLO 1", "line 5: row 1 is also listed on line 4"),
        (SECTIONS.replace("need", "want"), "line 9: .*no row named 'want'"),
        (SECTIONS.replace("y 1.0", "y"), "line 6: expected a column's name and then its cost"),
        (KEYS + "@NAME\nsmall\nXY 1", "line 9: expected one of"),
        pytest.param(KEYS.replace("LC 1", "LC " + "9" * 5000), "line 3: .*no column", id="long"),
        ("", "line 1: the file ends without"),
    ],
)
def test_a_fault_is_named_by_file_and_line(tmp_path, aux, message):
    with pytest.raises(ModelError, match=f"small.aux, {message}"):
        read(tmp_path, MPS, aux)


@pytest.mark.parametrize("mps", [MPS[:60], MPS.replace("x need 1", "x lost 1"), "hello"])
def test_a_broken_mps_file_is_refused(tmp_path, mps):
    with pytest.raises(ModelError, match=r"small.mps, line \d+: "):
        read(tmp_path, mps)


def test_the_benchmark_takes_pairs(tmp_path, capsys):
    read(tmp_path)
    arguments = ["--suites", "--instances", str(tmp_path), "--output", str(tmp_path / "out")]
    benchmark.main([*arguments, "--methods", "padm"])
    assert "'small.mps (relaxed)'  padm      feasible" in capsys.readouterr().out


def test_files_that_differ_only_in_letter_case_keep_their_own_partners(tmp_path):
    for stem, aux in (("a", KEYS), ("A", KEYS.replace("OS 1", "OS -1"))):
        (tmp_path / f"{stem}.lp").write_text(LP)
        (tmp_path / f"{stem}.aux").write_text(aux)
    if len(list(tmp_path.iterdir())) < 4:
        pytest.skip("this file system ignores letter case")
    senses = {c.name: c.model.follower.objective.sense for c in (r() for r in recipes_in(tmp_path))}
    assert senses == {"a.lp": 1, "A.lp": -1}


def test_rounding_residue_is_kept_and_solved(tmp_path):
    mps = MPS.replace("y goal -2 need 1", "y goal -2 need 1\n y cap 6.123233995736766e-17")
    assert solve_model(read(tmp_path, mps, relax_integers=True)).lpcc.objective == -6


def test_a_row_with_no_finite_limit_keeps_its_place(tmp_path):
    m = read(tmp_path, MPS.replace("cap 5", "cap 1e100"), relax_integers=True)
    assert (m.row["cap"].ub, list(m.follower.row)) == (None, ["need"])
    assert solve_model(m).lpcc.status == "unbounded"
    m = read(tmp_path, MPS.replace("need 3", "need -1e30"), relax_integers=True)
    assert solve_model(m).lpcc.objective == -5


def test_a_file_past_the_limit_of_size_is_refused(tmp_path):
    plain, packed = tmp_path / "plain.mps", tmp_path / "packed.mps"
    with plain.open("wb") as file:
        file.truncate(512 * 2**20 + 1)
    packed.write_bytes(gzip.compress(bytes(2**20)) * 513)
    for path in (plain, packed):
        with pytest.raises(ModelError, match="holds more than the limit of 536,870,912 bytes"):
            read_bilevel(path, "never-opened.aux")
    plain.unlink()


def test_an_empty_file_is_called_empty(tmp_path):
    with pytest.raises(ModelError, match="small.mps, line 1: the file is empty"):
        read(tmp_path, " \n")


def test_the_two_files_may_encode_an_accent_differently(tmp_path):
    m = read(tmp_path, LP.replace("need", "caf\u00e9"), SECTIONS.replace("need", "cafe\u0301"))
    assert list(m.follower.row) == ["caf\u00e9"]


def test_a_line_past_the_limit_is_refused(tmp_path):
    with pytest.raises(ModelError, match="small.aux, line 7: the line is longer than the limit"):
        read(tmp_path, aux=KEYS + "x" * (FILE_LIMITS.longest_line + 1))


@pytest.mark.parametrize(
    ("data", "message"),
    [(gzip.compress(MPS.encode())[:-9], "damaged gzip"), (b"PK\3\4\0\0\xff\1", "neither text")],
    ids=["cut", "zip"],
)
def test_what_is_not_text_is_refused(tmp_path, data, message):
    with pytest.raises(ModelError, match=f"small.mps is .*{message}"):
        read(tmp_path, save=lambda _: data)


@pytest.mark.parametrize("program", [MPS, LP], ids=["mps", "lp"])
def test_names_in_latin_1(tmp_path, program):
    m = read(tmp_path, program.replace("x", "xé"), save=lambda content: content.encode("latin-1"))
    assert list(m.x) == ["xé"]


def test_the_smaller_public_pairs_have_their_published_sizes():
    check_sizes_of_bilevel_files(most_pairs=1000)
