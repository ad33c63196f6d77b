"""Decides which of a model's switched rows hold the M of a complementarity pair.

``switched_rows`` defines a switched row, its side and its literals. Two such rows are *opposite*
if they cannot both be loose, as with a <= M y and b <= N (1 - y). If a and b are never negative,
the two rows make them a pair. Each row gets one of four roles:

- A *sure* row is one half of such a pair, and neither half has a binary with a cost.
- A *twin* repeats an opposite row, so that its side is at most zero in every state.
- An *ordinary* row is a further constraint on a binary whose pairs are complete without it.
- A *doubtful* row is any other. Its M may be a guess, or it may be a real capacity.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock, TimeUp
from pyomo_lpcc.matrices import exactly_parallel, stacked
from pyomo_lpcc.problem import LPCC, Vector, unchecked_copy_with
from pyomo_lpcc.reductions.implied import Implied
from pyomo_lpcc.reductions.settings import BIG_M
from pyomo_lpcc.studies.switched_rows import Literal, SwitchedRow, SwitchedRows


class Roles:
    """The role of each switched row.

    Attributes
    ----------
    sure, ordinary, doubtful : list of SwitchedRow
        The last two leave out each row whose M can have no effect.
    twins : set of SwitchedRow
    signed : set of SwitchedRow
        The rows whose side is never negative, whatever the M's are.
    signed_by_m : list of SwitchedRow
        The doubtful rows whose side is never negative only thanks to the M's.
    pairs : list of (SwitchedRow, SwitchedRow)
        Opposite rows that are both signed. Their sides are complementary.
    """

    def __init__(self, switched: SwitchedRows, clock: Clock) -> None:
        """Find the roles. If the LPs that prove signs run out of time, no row is sure.

        A switched row is side <= M * literal, where a literal is a binary y or 1 - y. It is sure if
        it is certainly half of a complementarity pair, and signed if its side is never negative.
        """
        self.switched = switched
        self._by_literal: dict[Literal, list[SwitchedRow]] = defaultdict(list)
        simple = [row for row in switched.rows if len(row.literals) == 1 and not row.is_equality]
        for row in simple:
            self._by_literal[row.literals[0]].append(row)
        # A twin's side is also limited under the opposite literal, so it is never positive.
        self.twins = self._find_twins(simple)
        for literal, rows in self._by_literal.items():
            self._by_literal[literal] = [row for row in rows if row not in self.twins]

        # Signed without any M; only thanks to the M's; and by one stated bound or row.
        self.signed: set[SwitchedRow] = set()
        self.signed_by_m: list[SwitchedRow] = []
        self._plainly_signed: set[SwitchedRow] = set()
        self._candidates = [row for row in simple if row not in self.twins]
        try:
            self._prove_signs(clock)
            self._assign_roles()
            prover = Implied(switched.problem, clock)
            unsigned = [row for row in self.doubtful if not (row in self.signed or row.is_equality)]
            self.signed_by_m = [row for row in unsigned if _is_nonnegative(row, prover)]
        except TimeUp:
            self.signed = set()
            self._assign_roles()

    def _opposites(self, row: SwitchedRow) -> list[SwitchedRow]:
        """Return the rows with one binary that are never loose along with ``row``, which has one.

        Those that have the same binary come first.
        """
        literal = row.literals[0]
        excluded = dict.fromkeys([literal.complement(), *self.switched.excludes.get(literal, ())])
        return [other for each in excluded for other in self._by_literal.get(each, ())]

    def _signed_opposites(self, row: SwitchedRow) -> list[SwitchedRow]:
        """Return the rows opposite to ``row`` whose sides are never negative."""
        return [other for other in self._opposites(row) if other in self.signed]

    def _find_twins(self, rows: list[SwitchedRow]) -> set[SwitchedRow]:
        """Return those of ``rows`` for which an opposite row has the same side, up to a factor.

        Two rows are opposite if their binaries never loosen both, as with s <= M y and s <= N (1 -
        y). Such a side s is at most zero in every state, so its M cuts nothing off.
        """
        rows = [row for row in rows if len(row.columns)]
        if not rows:
            return set()
        group, factor = exactly_parallel(bodies(rows, self.switched.problem.size))
        place = {row: i for i, row in enumerate(rows)}
        twins: set[SwitchedRow] = set()
        for i, row in enumerate(rows):
            for other in self._opposites(row):
                if other not in place:
                    continue
                j = place[other]
                ratio = factor[i] / factor[j]
                is_parallel = group[i] == group[j] and ratio > 0
                distance = abs(row.tight - ratio * other.tight)
                if is_parallel and distance <= row.error + ratio * other.error:
                    twins.add(row)
        # With no other row beside them, two such rows are the pair of a side with itself.
        return {
            row
            for row in twins
            if len(self._opposites(row)) > 1 or len(self._by_literal[row.literals[0]]) > 1
        }

    def _prove_signs(self, clock: Clock) -> None:
        """Find the sides that are never negative, without the help of any M.

        A side is *plainly* signed if one bound or one row says exactly that. Others take an LP.
        Their big-M rows are added to ``signed``, and the plain ones to ``_plainly_signed`` too.
        """
        rows = [row for row in self.switched.rows if not (row in self.twins or row.is_equality)]
        if not rows:
            return
        twins = [row for row in self.switched.rows if row in self.twins]
        problem = without_rows(self.switched.problem, self.switched.rows)
        problem = with_side_limits(problem, twins, -np.inf, 0.0)
        prover = Implied(problem, clock)
        for row, floors in zip(rows, _stated_floors(problem, rows), strict=True):
            floors = np.append(floors, _least(problem, row.columns, row.coefficients))
            allowed = row.error + BIG_M.rounding * abs(row.tight)
            if np.any(abs(floors - row.tight) <= allowed):
                self._plainly_signed.add(row)
                self.signed.add(row)
            elif floors.max() > row.tight or _is_nonnegative(row, prover):
                self.signed.add(row)

    def _assign_roles(self) -> None:
        """Sort the rows into the sure, the ordinary and the doubtful ones.

        This sets those three lists and ``pairs``. A sure row is half of a complementarity pair with
        no cost on its binary. An ordinary one only constrains a pair's binary further. A doubtful
        one is any other whose M may cut points off.
        """
        self._match_pairs()
        halves = [row for pair in self.pairs for row in pair]
        priced = self.switched.priced_binaries(halves)
        self.sure = [row for row in self._candidates if self._is_sure(row, priced)]
        paired = {row.literals[0].binary for row in halves}
        decided = self.twins.union(self.sure)
        self.ordinary: list[SwitchedRow] = []
        self.doubtful: list[SwitchedRow] = []
        for row in self.switched.rows:
            if row in decided or not self._may_cut_off(row):
                continue
            if self._is_ordinary(row, paired):
                self.ordinary.append(row)
            else:
                self.doubtful.append(row)

    def _is_sure(self, row: SwitchedRow, priced: set[int]) -> bool:
        """Return whether a row with one binary is surely half of a pair, with no ``priced`` one.

        A side that merely happens to be nonnegative must be its partner's only possible partner.
        ``priced`` holds the binaries that have a cost. A row is signed if its side, the expression
        that M limits, is never negative.
        """
        if row not in self.signed or row.literals[0].binary in priced:
            return False
        for partner in self._signed_opposites(row):
            if partner.literals[0].binary in priced:
                continue
            if row in self._plainly_signed or self._signed_opposites(partner) == [row]:
                return True
        return False

    def _is_ordinary(self, row: SwitchedRow, paired: set[int]) -> bool:
        """Return whether a row is only a further constraint on the ``paired`` binaries.

        Such a row, like x <= 1 + 4 y, forces nothing to zero, and no other row lacks it as partner.
        """
        if row in self.signed or not paired.issuperset(binary for binary, _ in row.literals):
            return False
        if row.is_equality:
            return True
        if row.tight == 0:
            return False
        if len(row.literals) > 1:
            return True
        return self._in_own_pair.issuperset(self._opposites(row))

    def _may_cut_off(self, row: SwitchedRow) -> bool:
        """Return whether a larger M would admit more points than the row and the bounds do.

        A row with several binaries is assumed to, unless fixed binaries keep it tight.
        """
        fixed = self.switched.fixed
        if all(fixed.get(binary) == 1 - value for binary, value in row.literals):
            return False  # the row is never loose
        if len(row.literals) > 1:
            return True
        most = -_least(self.switched.problem, row.columns, -row.coefficients)
        return most > row.tight + row.size + row.error

    def rows_at_own_bounds(self, z: Vector, tolerance: float) -> list[SwitchedRow]:
        """Return the rows whose side reaches its M at ``z``, where its variables' bounds end too.

        Lifting such an M does nothing, though the bound may be the same guess as the M.
        """
        return [
            row
            for row in self._candidates
            if len(row.columns)
            and abs(row.side(z) - row.size) <= tolerance + row.error
            and not self._may_cut_off(row)
        ]

    def _match_pairs(self) -> None:
        """Put each signed row in a pair with an opposite one, if it has any.

        Rows with the same binary are matched first, and then rows with linked binaries, both in the
        order in which they were written. A row that is still single then shares a partner. The
        result is stored in ``pairs``. Signed means that the side is never negative, and opposite
        that the two are never both loose, as with a <= M y and b <= N (1 - y).
        """
        self.pairs: list[tuple[SwitchedRow, SwitchedRow]] = []
        self._in_own_pair: set[SwitchedRow] = set()
        signed = [row for row in self._candidates if row in self.signed]
        for needs_same_binary in (True, False):
            for row in signed:
                if row in self._in_own_pair:
                    continue
                partners = [r for r in self._signed_opposites(row) if r not in self._in_own_pair]
                if needs_same_binary:
                    partners = [
                        r for r in partners if r.literals[0] == row.literals[0].complement()
                    ]
                if partners:
                    self.pairs.append((row, partners[0]))
                    self._in_own_pair.update((row, partners[0]))
        for row in signed:
            partners = self._signed_opposites(row)
            if partners and row not in self._in_own_pair:
                self.pairs.append((row, partners[0]))


def bodies(rows: Sequence[SwitchedRow], width: int) -> sp.csr_array:
    """Return the rows' coefficients without their binaries, as a matrix of ``width`` columns."""
    if not rows:
        return sp.csr_array((0, width))
    starts = np.cumsum([0, *(len(row.columns) for row in rows)])
    entries = np.concatenate([row.coefficients for row in rows])
    columns = np.concatenate([row.columns for row in rows])
    return sp.csr_array((entries, columns, starts), shape=(len(rows), width))


def without_rows(problem: LPCC, rows: Iterable[SwitchedRow]) -> LPCC:
    """Return ``problem`` with the limits that these switched rows stand for made infinite.

    So those big-M rows no longer bind, but all rows keep their numbers.
    """
    lower = problem.row_lower.copy()
    upper = problem.row_upper.copy()
    for row in rows:
        if row.direction > 0 or row.has_slack:
            upper[row.index] = np.inf
        if row.direction < 0 or row.has_slack:
            lower[row.index] = -np.inf
    return unchecked_copy_with(problem, row_lower=lower, row_upper=upper)


def with_side_limits(
    problem: LPCC, rows: Sequence[SwitchedRow], lower: Vector | float, upper: Vector | float
) -> LPCC:
    """Return ``problem`` with a new last row ``lower <= side <= upper`` for each switched row.

    The side is the expression that the row's M limits: its terms without binaries, less ``tight``.
    """
    tight = np.array([row.tight for row in rows])
    return unchecked_copy_with(
        problem,
        rows=stacked(problem.rows, bodies(rows, problem.size)),
        row_lower=np.r_[problem.row_lower, tight + lower],
        row_upper=np.r_[problem.row_upper, tight + upper],
    )


def _least(problem: LPCC, columns: np.ndarray, coefficients: Vector) -> float:
    """Return the least value of ``coefficients'z[columns]`` within the variables' bounds."""
    ends = np.where(coefficients > 0, problem.lower[columns], problem.upper[columns])
    return float(coefficients @ ends)


def _stated_floors(problem: LPCC, rows: Sequence[SwitchedRow]) -> list[Vector]:
    """Return, for each switched row, the lower limits that parallel rows and sides put on its body.

    The body is the row without its binaries.
    """
    stack = stacked(problem.rows, problem.left, problem.right, bodies(rows, problem.size))
    lower = np.r_[problem.row_lower, -problem.left_offset, -problem.right_offset]
    upper = np.r_[problem.row_upper, np.full(2 * problem.pairs, np.inf)]
    group, factor = exactly_parallel(stack)
    is_filled = np.diff(stack.indptr) > 0
    members = defaultdict(list)
    for source in np.flatnonzero(is_filled[: len(lower)]).tolist():
        members[group[source]].append(source)
    floors = []
    for place in range(len(lower), len(group)):
        sources = np.array(members[group[place]], int)
        ratio = factor[place] / factor[sources]
        floors.append(ratio * np.where(ratio > 0, lower[sources], upper[sources]))
    return floors


def _is_nonnegative(row: SwitchedRow, prover: Implied) -> bool:
    """Return whether an LP proves that the row's side is never negative in the prover's problem."""
    if not len(row.columns):
        return row.tight <= 0
    scale = abs(row.coefficients).max()
    terms = np.zeros(prover.problem.size)
    terms[row.columns] = row.coefficients / scale
    return prover.proof(terms, row.tight / scale, row.error / scale) is not None
