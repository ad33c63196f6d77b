"""Finds the binaries that only choose which of two sides is zero.

With a, b >= 0, the rows a <= M y and b <= N (1 - y) say just that a and b are a pair, with a <= M
and b <= N, provided that y does nothing else. Such a y is a *switch*, and the two rows are its
*pins*, since each pins a side to zero in one state.

A switch may also be in *twins*: two rows that say the same thing, one in each state, such as
c <= M y and c <= M (1 - y). Together they say c <= 0. A disjunction leaves such rows.

``big_m_limits`` lists the candidates and their rows, and ``big_m_signs`` proves that a, b >= 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.problem import LPCC, Indices, Vector
from pyomo_lpcc.reductions.big_m_limits import SwitchedLimits, find_candidates, list_limits
from pyomo_lpcc.reductions.big_m_signs import prove_signs


@dataclass(frozen=True)
class FoundSwitches:
    """The switches of a problem, and the rows that go with them.

    Attributes
    ----------
    binaries : Indices
        Shape (2, count): each switch's first binary, and below it the second or -1.
    links : Indices
        The rows that make two binaries opposite.
    pins : SwitchedLimits
        Each switch's pin for state 0, and then each one's pin for state 1.
    sign_multipliers : csr_array
        For each pin, the weights on the rows, left sides and right sides that prove its sign.
    sign_rows, sign_directions : Indices, Vector
        The limits that say no more than that some pin's side is nonnegative. A direction of 1 means
        the row's upper limit, and -1 its lower one.
    twins_at_zero, twins_at_one : SwitchedLimits
        Of each two twins, the one that is tight in state 0, and the one that is tight in state 1.
    twin_binaries : Indices
        The first binary of each two twins' switch.
    """

    binaries: Indices
    links: Indices
    pins: SwitchedLimits
    sign_multipliers: sp.csr_array
    sign_rows: Indices
    sign_directions: Vector
    twins_at_zero: SwitchedLimits
    twins_at_one: SwitchedLimits
    twin_binaries: Indices


def find_switches(
    problem: LPCC, clock: Clock, used: Sequence[int] | Indices
) -> FoundSwitches | None:
    """Return the binaries that only choose a side of a pair, with their rows, or None if none does.

    Such a binary, a switch, has for each of its values one row, a pin, that forces a nonnegative
    side to zero. Its other rows must be twins, which say the same for both values. ``used`` lists
    the columns that are in more than the problem shows, and so are no switches.
    """
    candidates = find_candidates(problem, used)
    if not len(candidates.links):
        return None
    table = list_limits(problem, candidates)
    limits = table.limits
    twins = _find_twins(limits)
    pins = _find_pins(limits, twins, len(candidates.links))
    proofs = prove_signs(problem, table, pins.ravel(), limits.take(twins[0]), clock)

    is_switch = proofs.is_proved.reshape(2, -1).all(axis=0)
    switches = limits.switch[pins[0]]
    is_switch &= ~np.isin(switches, _sharing_a_row(limits, switches[is_switch]))
    if not is_switch.any():
        return None

    switches = switches[is_switch]
    links = candidates.links[switches]
    kept_pins = np.flatnonzero(np.tile(is_switch, 2))
    repeated_pins = kept_pins[proofs.repeating_row[kept_pins] >= 0]
    twins = twins[:, np.isin(limits.switch[twins[0]], switches)]
    return FoundSwitches(
        binaries=candidates.binaries[:, switches],
        links=links[links >= 0],
        pins=limits.take(pins.ravel()[kept_pins]),
        sign_multipliers=proofs.multipliers[kept_pins],
        sign_rows=proofs.repeating_row[repeated_pins],
        sign_directions=proofs.repeating_direction[repeated_pins],
        twins_at_zero=limits.take(twins[0]),
        twins_at_one=limits.take(twins[1]),
        twin_binaries=candidates.binaries[0, limits.switch[twins[0]]],
    )


def _find_twins(limits: SwitchedLimits) -> Indices:
    """Return the positions of twins: two limits that say the same, one for each value of a binary.

    An example is c <= M y with c <= M (1 - y). The result has the shape (2, count), with those that
    are tight at y = 0 first. If a binary, or switch, has just two limits, they are its big-M rows
    and no twins.
    """
    level = limits.tight / limits.factor
    error = limits.error / limits.factor
    # This order makes twins neighbours.
    order = np.lexsort((level, limits.key, limits.switch))
    one = order[:-1]
    other = order[1:]
    are_twins = limits.switch[one] == limits.switch[other]
    are_twins &= limits.key[one] == limits.key[other]
    are_twins &= level[other] - level[one] <= error[one] + error[other]
    are_twins &= limits.is_tight_at_one[one] != limits.is_tight_at_one[other]
    are_twins &= np.bincount(limits.switch, minlength=1)[limits.switch[one]] > 2
    # No limit may be the twin of both its neighbours.
    are_twins[1:] &= ~are_twins[:-1]
    by_state = np.where(limits.is_tight_at_one[one], [other, one], [one, other])
    return by_state[:, are_twins]


def _find_pins(limits: SwitchedLimits, twins: Indices, switch_count: int) -> Indices:
    """Return the big-M limits of each binary that has just one tight limit for each of its values.

    ``limits.switch`` numbers the ``switch_count`` binaries, and the limits at the positions
    ``twins`` do not count. The result holds positions in ``limits``, with a row for each of the
    values 0 and 1 and a column for each such binary.
    """
    positions = np.setdiff1d(np.arange(len(limits.row)), twins)
    switch = limits.switch[positions]
    slots = np.where(limits.is_tight_at_one[positions], switch_count + switch, switch)
    pins = np.zeros(2 * switch_count, np.intp)
    pins[slots] = positions
    counts = np.bincount(slots, minlength=2 * switch_count).reshape(2, -1)
    return pins.reshape(2, -1)[:, (counts == 1).all(axis=0)]


def _sharing_a_row(limits: SwitchedLimits, switches: Indices) -> Indices:
    """Return the switches in each row that holds more than one of ``switches``.

    Such a row is no plain limit on a side. A switch is a binary that may only choose a side,
    numbered as in ``limits.switch``.
    """
    is_chosen = np.isin(limits.switch, switches)
    rows_and_switches = np.unique(np.array([limits.row, limits.switch])[:, is_chosen], axis=1)
    rows, counts = np.unique(rows_and_switches[0], return_counts=True)
    return limits.switch[np.isin(limits.row, rows[counts > 1])]
