"""Tells other solvers' option names from slips in ours."""

from __future__ import annotations

import re
from collections.abc import Iterable

# What Gurobi, CPLEX, HiGHS, CBC, GLPK, SCIP, Ipopt and Pyomo call them, less case and punctuation.
# Limits on iterations, nodes or memory, and tolerances on duals, measure other things than ours.
_SAME_MEANING = {
    "time_limit": "timelimit tilim tmlim seconds sec time limitstime maxwalltime maxcputime",
    "optimality_tolerance": "mipgap miptolerancesmipgap epgap miprelgap relgap ratiogap ratio "
    "limitsgap",
    "feasibility_tolerance": "feasibilitytol simplextolerancesfeasibility eprhs "
    "primalfeasibilitytolerance numericsfeastol constrvioltol",
    "seed": "seed randomseed randomcbcseed",
}
_OURS = {name: ours for ours, theirs in _SAME_MEANING.items() for name in theirs.split()}
# These only look like ours: threads for a tree, logs that are added to, and an LP's basis.
_LOOKALIKES = {"threads", "logfile", "log_file", "lpwarmstart"}
# A name with this many letters is still recognised after two slips, and a shorter one after one.
LONG_NAME = 8

# These concern the files that other solvers exchange with Pyomo. This one has none.
FILE_KEYWORDS = (
    "keepfiles", "solnfile", "solver_io", "file_determinism", "io_options",
    "skip_trivial_constraints", "output_fixed_variable_bounds", "include_all_variable_bounds",
    "export_nonlinear_variables", "export_defined_variables", "show_section_timing",
    "labeler", "row_order", "column_order", "linear_presolve", "scale_model",
    "warmstart_file", "save_results", "add_options", "tmpdir", "writer_config",
)  # fmt: skip


def equivalent(name: str) -> str | None:
    """Our option with the same meaning as another solver's."""
    return _OURS.get(_letters(name))


def misspelt(name: str, known: Iterable[str]) -> str | None:
    """The known name that this is a slip for. No table could list the names that are not."""
    if str(name).lower() in _LOOKALIKES:
        return None
    for ours in known:
        is_cut_short = "_" in str(name) and ours.startswith(str(name))
        slips = _slips(_letters(name), _letters(ours))
        if name != ours and (is_cut_short or slips <= 1 + (len(ours) >= LONG_NAME)):
            return ours
    return None


def _letters(name: str) -> str:
    return re.sub("[^a-z0-9]", "", str(name).lower())


def _slips(a: str, b: str, most: int = 3) -> int:
    """How many letters were added, lost, changed or swapped, counting no further than ``most``."""
    while a and b and a[0] == b[0]:
        a, b = a[1:], b[1:]
    if not (a and b) or abs(len(a) - len(b)) >= most:
        return min(abs(len(a) - len(b)), most)
    mended = [(a[1:], b), (a, b[1:]), (a[1:], b[1:])] + [(a[2:], b[2:])] * (a[:2] == b[1::-1])
    return 1 + min(_slips(*rest, most - 1) for rest in mended)
