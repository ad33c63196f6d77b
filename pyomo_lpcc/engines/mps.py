"""An MPS or LP file's contents, as HiGHS reads them."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.problem import Mask, Vector


@dataclass(frozen=True)
class Program:
    columns: list[str]
    rows: list[str]
    sense: int
    cost: Vector
    constant: float
    lower: Vector
    upper: Vector
    integer: Mask
    matrix: Any
    row_lower: Vector
    row_upper: Vector


def parse_program(text: str, suffix: str) -> Program:
    """``suffix`` is ".mps" or ".lp". Raises ``ValueError`` with HiGHS's complaint."""
    highs: Any = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:
        path, log = Path(folder, f"model{suffix}"), Path(folder, "log")
        path.write_text(text, encoding="utf-8")
        settings = {"log_to_console": False, "log_file": str(log), "small_matrix_value": 1e-12}
        for name, setting in settings.items():
            highs.setOptionValue(name, setting)
        status = highs.readModel(str(path))
        highs.setOptionValue("log_file", "")
        said = (
            log.read_text(encoding="utf-8", errors="replace").splitlines() if log.exists() else []
        )
    # HiGHS only warns where it skips an entry, and the rest would be another problem.
    faults = [line for line in said if line.startswith("ERROR") or "ignored" in line]
    lp = highs.getLp()
    if status == highspy.HighsStatus.kError or faults or not lp.num_col_:
        raise ValueError(" ".join(faults[0].split()[1:]) if faults else "it holds no columns")
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_)
    if highs.getHessianNumNz() or np.any(kinds > 1):
        raise ValueError("it has a quadratic objective or semi-continuous columns")
    names = list(lp.col_names_), list(lp.row_names_)
    if [len(set(group)) for group in names] != [lp.num_col_, lp.num_row_]:
        raise ValueError("two columns or two rows share a name")
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    return Program(
        names[0],
        names[1],
        int(lp.sense_),
        np.array(lp.col_cost_),
        lp.offset_,
        np.array(lp.col_lower_),
        np.array(lp.col_upper_),
        kinds == 1,
        sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).tocsr(),
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
    )
