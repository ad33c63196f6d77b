"""MPS and AUX files, in every variant and as people save them."""

import gzip
import json

import pyomo.environ as pyo
import pytest

from pyomo_lpcc import ModelError, benchmark, read_bilevel
from pyomo_lpcc.modelling.reading import extract
from tests.support import INSTANCES, instance_files, solve_model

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
    "sense last": "N 1\nM 1\n@VARSBEGIN\ny -1\n@CONSTSBEGIN\nneed\nOS -1\n",
}
SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "lower case": lambda text: text.lower().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \t\n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def read(folder, mps=MPS, aux=KEYS, save=str.encode, **settings):
    (folder / "small.mps").write_bytes(save(mps))
    (folder / "small.aux").write_bytes(save(aux))
    return read_bilevel(folder / "small.mps", str(folder / "small.aux"), **settings)


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("variant", VARIANTS)
def test_every_variant_reads_the_same(tmp_path, variant, saved):
    m = read(tmp_path, MPS, VARIANTS[variant], SAVED[saved], relax_integers=True)
    assert (list(m.x), list(m.row), list(m.follower.y), list(m.follower.row)) == (
        ["x"],
        ["cap"],
        ["y"],
        ["need"],
    )
    assert solve_model(m).lpcc.objective == -6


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
        ("", "line 1: the file ends without"),
    ],
)
def test_a_fault_is_named_by_file_and_line(tmp_path, aux, message):
    with pytest.raises(ModelError, match=f"small.aux, {message}"):
        read(tmp_path, MPS, aux)


@pytest.mark.parametrize("mps", [MPS[:60], MPS.replace("x need 1", "x lost 1"), "hello"])
def test_a_broken_mps_file_is_refused(tmp_path, mps):
    with pytest.raises(ModelError, match="small.mps cannot be read"):
        read(tmp_path, mps)


def test_the_benchmark_takes_pairs(tmp_path, capsys):
    read(tmp_path)
    arguments = ["--suites", "--instances", str(tmp_path), "--output", str(tmp_path / "out")]
    benchmark.main([*arguments, "--methods", "padm"])
    assert "'small.mps (relaxed)'  padm      feasible" in capsys.readouterr().out


def test_the_public_pairs_have_their_published_sizes():
    instance_files("bilevel-mps")
    for name, known in json.loads((INSTANCES / "bilevel-mps.json").read_text()).items():
        m = read_bilevel(
            *(INSTANCES / "bilevel-mps" / f for f in known["files"]), relax_integers=True
        )
        assert extract(m).problem.pairs == known["pairs"], name
