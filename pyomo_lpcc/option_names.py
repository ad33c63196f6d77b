"""Tells the option names of other solvers from misspellings of ours.

Scripts written for another solver pass its options. One that means the same as one of ours is
honoured, and any other is ignored with a warning. But a misspelling of one of ours must be an
error, or it would be ignored too.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

# What Gurobi, CPLEX, HiGHS, CBC, GLPK, SCIP, Ipopt and Pyomo call our options, in lower case and
# without punctuation. Their limits on iterations, nodes or memory, and their tolerances on duals,
# measure other things than ours do, and so are not listed.
_THEIR_NAMES = {
    "time_limit": "timelimit tilim tmlim seconds sec time limitstime maxwalltime maxcputime",
    "optimality_tolerance": "mipgap miptolerancesmipgap epgap miprelgap relgap ratiogap ratio "
    "limitsgap",
    "feasibility_tolerance": "feasibilitytol simplextolerancesfeasibility eprhs "
    "primalfeasibilitytolerance numericsfeastol constrvioltol",
    "seed": "seed randomseed randomcbcseed",
}
_OUR_NAME = {their: ours for ours, theirs in _THEIR_NAMES.items() for their in theirs.split()}
# Other solvers' options that only look like ours: the threads of a tree search, a log that is
# appended to, and an LP's starting basis.
_LOOKALIKES = {"threads", "logfile", "log_file", "lpwarmstart"}
# One of our names with this many letters is recognised after two typos, a shorter one after one.
_LETTERS_IN_A_LONG_NAME = 8

# These concern the files that other solvers exchange with Pyomo. This solver writes none.
FILE_KEYWORDS = (
    "keepfiles", "solnfile", "solver_io", "file_determinism", "io_options",
    "skip_trivial_constraints", "output_fixed_variable_bounds", "include_all_variable_bounds",
    "export_nonlinear_variables", "export_defined_variables", "show_section_timing",
    "labeler", "row_order", "column_order", "linear_presolve", "scale_model",
    "warmstart_file", "save_results", "add_options", "tmpdir", "writer_config",
)  # fmt: skip


def our_equivalent(name: str) -> str | None:
    """Return our option that means the same as another solver's ``name``, or None if none does."""
    return _OUR_NAME.get(_letters_and_digits(name))


def intended_name(name: str, our_names: Iterable[str]) -> str | None:
    """Return the one of ``our_names`` of which ``name`` is a misspelling, or None.

    A misspelling is one typo away, or two for a long name, or is the name cut short, as
    "optimality_tol" is.
    """
    name = str(name)
    if name.lower() in _LOOKALIKES:
        return None
    for ours in our_names:
        if name == ours:
            continue
        is_cut_short = "_" in name and ours.startswith(name)
        allowed_typos = 2 if len(ours) >= _LETTERS_IN_A_LONG_NAME else 1
        typos = _count_typos(_letters_and_digits(name), _letters_and_digits(ours))
        if is_cut_short or typos <= allowed_typos:
            return ours
    return None


def _letters_and_digits(name: str) -> str:
    """Return a name in lower case without its punctuation, so "Time_Limit" gives "timelimit"."""
    return re.sub("[^a-z0-9]", "", str(name).lower())


def _count_typos(typed: str, meant: str, most: int = 3) -> int:
    """Return how many typos turn ``meant`` into ``typed``, counting no further than ``most``.

    A typo is a letter that is added, lost or changed, or two neighbours that are swapped.
    """
    while typed and meant and typed[0] == meant[0]:
        typed = typed[1:]
        meant = meant[1:]
    length_difference = abs(len(typed) - len(meant))
    if not typed or not meant or length_difference >= most:
        return min(length_difference, most)
    # The first letters differ. Try each typo that could explain it, and compare what is left.
    remainders = [(typed[1:], meant), (typed, meant[1:]), (typed[1:], meant[1:])]
    if typed[:2] == meant[:2][::-1]:
        remainders.append((typed[2:], meant[2:]))
    return 1 + min(_count_typos(*remainder, most - 1) for remainder in remainders)
