"""Builds the three problems that ``check_big_m`` compares. Each is a relaxation of the last.

1. The model as written.
2. The model with the M of each sure row *lifted*, that is, made infinite.
3. The model with the M's of the doubtful rows lifted as well.

``big_m_roles`` says which rows are sure and which are doubtful. With a side s >= 0 and a literal
l, the row s <= M l is the pair s ⊥ 1 - l together with the limit s <= M. Lifting drops that limit.
The binary stays, with its cost and its other rows, unless it does nothing but choose a side.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.matrices import stacked
from pyomo_lpcc.problem import LPCC, Vector, unchecked_copy_with
from pyomo_lpcc.reductions.big_m import BigM, find_pairs, with_pairs
from pyomo_lpcc.reductions.solver_input import SolverInput, by_number
from pyomo_lpcc.studies.big_m_roles import Roles, bodies, with_side_limits, without_rows
from pyomo_lpcc.studies.switched_rows import SwitchedRow


class BigMProblems:
    """Builds the three problems. The model's columns and rows keep their places in each."""

    def __init__(self, given: SolverInput, roles: Roles, clock: Clock) -> None:
        """Take the model as it was read, and the roles of its switched rows.

        A switched row is one like a <= M y, and its role says whether its M surely belongs to a
        pair. ``clock`` limits the search for binaries that only choose a pair's side.
        """
        self._given = given
        self._roles = roles
        # The value of each fixed binary.
        self._fixed = roles.switched.fixed
        # The reduction that replaces those side-choosing binaries by pairs, or None.
        self._plain = self._find_plain_switches(clock)
        removed = set()
        if self._plain is not None:
            removed = set(given.problem.integer.tolist()) - set(
                self._plain.problem.integer.tolist()
            )
        # The switched rows, and the pairs of them, that this reduction does not deal with.
        self._rows = [row for row in roles.switched.rows if row.literals[0].binary not in removed]
        self._pairs = [pair for pair in roles.pairs if pair[0].literals[0].binary not in removed]
        self.pair_count = len(self._pairs)
        if self._plain is not None:
            self.pair_count += self._plain.count

    def as_written(self) -> SolverInput:
        """Return the problem with every M."""
        return self._restated(lifted=set())

    def without_sure_m(self) -> SolverInput:
        """Return the problem with the sure rows' M's lifted. No side loses a sign that it had."""
        given = self._restated(set(self._roles.sure))
        signed = with_side_limits(given.problem, self._roles.signed_by_m, 0.0, np.inf)
        return _with_problem(given, signed)

    def without_any_m(self) -> SolverInput:
        """Return the problem with the M's of the sure and of the doubtful rows lifted.

        To lift an M is to make it infinite: the row then binds only while its binaries switch it
        on. A doubtful row is one that may be a real capacity. Some rows need new columns for this.
        """
        given = self._restated({*self._roles.sure, *self._roles.doubtful})
        rest = [row for row in self._roles.doubtful if not self._is_pair_with_binary(row)]
        # A row that a fixed binary keeps loose says nothing once its M is lifted.
        switchable = [row for row in rest if not self._is_always_loose(row)]
        problem = without_rows(given.problem, rest)
        if not switchable:
            return _with_problem(given, problem)
        # With new columns, what is known of the followers and of the squares no longer fits.
        problem = _with_indicators(problem, switchable)
        return replace(given, problem=problem, levels=None, squares=None)

    def _find_plain_switches(self, clock: Clock) -> BigM | None:
        """Return the reduction that removes the binaries which only choose a side of a sure pair.

        Return None if there is no such binary. A sure pair is two rows a <= M y and b <= N (1 - y),
        with a, b >= 0 and no cost on y.
        """
        roles = self._roles
        problem = self._given.problem
        plain_rows = {row for row in roles.sure if len(row.columns) and not row.has_slack}
        removable = {row.literals[0].binary for row in plain_rows}
        for row in roles.switched.rows:
            if row not in plain_rows and row not in roles.twins:
                removable.difference_update(binary for binary, _ in row.literals)
        kept = [column for column in problem.integer.tolist() if column not in removable]
        found = find_pairs(problem, clock, kept)
        # That search may also take a row of binaries for a side's limit, which is no M.
        if found is None or not {row.index for row in plain_rows}.issuperset(found.rows.tolist()):
            return None
        return found

    def _is_pair_with_binary(self, row: SwitchedRow) -> bool:
        """Return whether the row has a nonnegative side and one binary, which is a column."""
        has_one_column = len(row.literals) == 1 and row.literals[0].binary >= 0
        return has_one_column and row in self._roles.signed

    def _is_always_loose(self, row: SwitchedRow) -> bool:
        """Return whether one of the row's binaries is fixed at the value that loosens it."""
        return any(self._fixed.get(binary) == value for binary, value in row.literals)

    def _restated(self, lifted: set[SwitchedRow]) -> SolverInput:
        """Return the problem with pairs in place of its big-M rows, less the M's of ``lifted``.

        A row with several binaries or with a side of unknown sign stays as it is, unless a fixed
        binary keeps it loose. A row s <= M y becomes the pair s ⊥ 1 - y and the limit s <= M. The
        rows in ``lifted`` lose that limit.
        """
        given = self._given
        was_mip = not given.problem.pairs and given.problem.hessian is None
        if self._plain is not None:
            given = with_pairs(given, self._plain, keep_m=not lifted)
        restated = [row for row in self._rows if self._is_pair_with_binary(row)]
        dropped = [row for row in self._rows if row in lifted and self._is_always_loose(row)]
        limited = [row for row in restated if row not in lifted]

        problem = without_rows(given.problem, restated + dropped)
        first_limit = len(problem.row_lower)
        sizes = np.array([row.size for row in limited])
        problem = with_side_limits(problem, limited, -np.inf, sizes)
        big_m_rows = np.append(given.big_m_rows, np.arange(first_limit, len(problem.row_lower)))

        # These pairs follow from the next ones, but price times quantity is linearised by them.
        left = _sides([pair[0] for pair in self._pairs], problem.size)
        right = _sides([pair[1] for pair in self._pairs], problem.size)
        problem = _with_pairs(problem, left, right)
        sides = _sides(restated, problem.size)
        problem = _with_pairs(problem, sides, _tightness(restated, problem.size))
        given = replace(given, name=by_number, big_m_rows=big_m_rows, was_mip=was_mip)
        return _with_problem(given, problem)


# Affine expressions, as a matrix with a row for each and their constants.
Affine = tuple[sp.csr_array, Vector]


def _sides(rows: Sequence[SwitchedRow], width: int) -> Affine:
    """Return the sides of switched rows, over ``width`` columns."""
    return bodies(rows, width), -np.array([row.tight for row in rows])


def _tightness(rows: Sequence[SwitchedRow], width: int) -> Affine:
    """Return 1 less the sum of each row's literals: 1 while the row is tight, and else at most 0.

    The literals of fixed Pyomo variables are left out, so they must be false. A literal is a binary
    y, or 1 - y, that loosens its big-M row when it is 1. The result is affine: a matrix of
    ``width`` columns, and the constants.
    """
    matrix = sp.lil_array((len(rows), width))
    constants = np.ones(len(rows))
    for i, row in enumerate(rows):
        for binary, value in row.literals:
            if binary < 0:
                continue
            if value == 1:
                matrix[i, binary] = -1.0
            else:
                matrix[i, binary] = 1.0
                constants[i] -= 1.0
    return matrix.tocsr(), constants


def _with_pairs(problem: LPCC, left: Affine, right: Affine) -> LPCC:
    """Return ``problem`` with new last pairs, which have these sides."""
    return unchecked_copy_with(
        problem,
        left=stacked(problem.left, left[0]),
        left_offset=np.r_[problem.left_offset, left[1]],
        right=stacked(problem.right, right[0]),
        right_offset=np.r_[problem.right_offset, right[1]],
    )


def _with_indicators(problem: LPCC, rows: Sequence[SwitchedRow]) -> LPCC:
    """Return ``problem`` with "the side is at most zero unless the row is loose" for each row.

    Each gets two new last columns, the pair u ⊥ v, with side <= u and 1 - sum(literals) <= v. This
    states side <= M * sum(literals) with no M, where a literal is a binary y or 1 - y.
    """
    count = len(rows)
    identity = sp.eye_array(count, format="csr")
    sides, side_constants = _sides(rows, problem.size)
    tightness, tightness_constants = _tightness(rows, problem.size)
    blocks = [[problem.rows, None, None], [sides, -identity, None], [tightness, None, -identity]]
    hessian = problem.hessian
    if hessian is not None:
        hessian = sp.block_diag([hessian, sp.csr_array((2 * count, 2 * count))])
    return LPCC(
        np.r_[problem.cost, np.zeros(2 * count)],
        hessian=hessian,
        constant=problem.constant,
        integer=problem.integer,
        lower=np.r_[problem.lower, np.zeros(2 * count)],
        upper=np.r_[problem.upper, np.full(2 * count, np.inf)],
        rows=sp.block_array(blocks),
        row_lower=np.r_[problem.row_lower, np.full(2 * count, -np.inf)],
        row_upper=np.r_[problem.row_upper, -side_constants, -tightness_constants],
        left=sp.block_diag([problem.left, sp.eye_array(count, 2 * count)]),
        left_offset=np.r_[problem.left_offset, np.zeros(count)],
        right=sp.block_diag([problem.right, sp.eye_array(count, 2 * count, k=count)]),
        right_offset=np.r_[problem.right_offset, np.zeros(count)],
    )


def _with_problem(given: SolverInput, problem: LPCC) -> SolverInput:
    """Return ``given`` with another problem, which has the same columns and the same objective."""
    squares = None if given.squares is None else given.squares.with_constraints_of(problem)
    return replace(given, problem=problem, squares=squares)
