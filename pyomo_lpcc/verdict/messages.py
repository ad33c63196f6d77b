"""The sentences of a result's message that name parts of the user's model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_lpcc.pieces.conflict import Conflict
from pyomo_lpcc.problem import Vector
from pyomo_lpcc.reductions.reduced import ReducedProblem
from pyomo_lpcc.reductions.split import Selection
from pyomo_lpcc.verdict.settings import MESSAGES


def conflict_names(
    reduced: ReducedProblem, where: Selection, conflict: Conflict
) -> tuple[str, ...]:
    """Return the distinct names of the members of a conflict in the part at ``where``."""
    places = {"bound": where.columns, "row": where.rows, "pair": where.pairs}
    name = reduced.solver_input.name
    names = (name(kind, int(places[kind][index])) for kind, index in conflict.members)
    return tuple(dict.fromkeys(names))


def conflict_message(reduced: ReducedProblem, where: Selection, conflict: Conflict) -> str:
    """Return the message for a relaxation that is infeasible because of this conflict."""
    listed = _listed(conflict_names(reduced, where, conflict), MESSAGES.most_in_conflict)
    message = f"The constraints conflict even without complementarity: {listed}."
    if _involves_multipliers(reduced, where, conflict):
        message += (
            " They include a follower's conditions on its multipliers. So that follower is "
            "unbounded, and has no optimal response, unless the model itself restricts those "
            "multipliers."
        )
    if not conflict.irreducible:
        message += " This set may not be irreducible."
    return message


def big_m_warning(reduced: ReducedProblem, z: Vector, tolerance: float) -> str | None:
    """Return a warning that names the rows in which a side has reached its M at ``z``, if any.

    ``z`` is a point of the given problem, and ``tolerance`` is relative to M. Only an M that may
    cut off points counts. With no such row the result is None.
    """
    big_m = reduced.big_m
    if big_m is None:
        return None
    is_at_m = big_m.sides(z) >= (1 - tolerance) * big_m.sizes
    rows = np.sort(big_m.rows[is_at_m & big_m.may_cut_off()])
    if not len(rows):
        return None
    names = [reduced.given.name("row", row) for row in rows.tolist()]
    listed = _listed(names, MESSAGES.most_big_m_rows)
    return (
        f"A side ends at its big-M in {listed}. If that M is only a guess, it may have cut off a "
        "better point: pyomo_lpcc.check_big_m tells."
    )


def _involves_multipliers(reduced: ReducedProblem, where: Selection, conflict: Conflict) -> bool:
    """Return whether a conflict has a follower's stationarity row, or a multiplier's sign.

    ``conflict`` is a set of constraints that cannot hold together, numbered within the part at
    ``where``. A follower's pairs have the multiplier as their left side.
    """
    levels = reduced.solver_input.levels
    if levels is None:
        return False
    rows = where.rows[[index for kind, index in conflict.members if kind == "row"]]
    has_sign = np.isin(where.pairs[conflict.lefts], levels.pairs).any()
    return bool(has_sign or np.isin(rows, levels.stationarity).any())


def _listed(names: Sequence[str], most: int) -> str:
    """Return the first ``most`` names with commas, and how many more there are."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text
