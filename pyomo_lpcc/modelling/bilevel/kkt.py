"""Adds the KKT conditions of all linear and quadratic followers at once, from their matrices.

For a follower that minimises f over y, subject to lower <= A z <= upper and to bounds on y:

    dual of a row  = a free multiplier, for an equality, and else
                     (multiplier of its lower limit) - (multiplier of its upper limit)
    reduced costs  = (gradient of f in y) - (the columns of A for y)' @ duals

    0 <= multiplier of a limit   complements   the slack of that limit >= 0
    0 <= reduced cost            complements   y - (its lower bound) >= 0

So a variable's first bound needs no multiplier of its own: the reduced cost is that multiplier.
With only an upper bound the signs are reversed, and with no bound the reduced cost is zero. With
two bounds, the upper one gets a multiplier, which is added to the reduced cost. Every pair has the
multiplier on its left and the slack on its right.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.bilevel.follower_matrices import FollowerMatrices
from pyomo_lpcc.modelling.bilevel.submodel import requested_duals
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.problem import Indices, Mask, Vector
from pyomo_lpcc.terms import AffineFunctions


@dataclass(frozen=True)
class FollowerDuals:
    """Says how to work out the followers' duals from a point z of the whole problem.

    ``matrix @ z + offset`` holds the duals of ``constraints``, and then the reduced costs of
    ``variables``. They have the signs that each follower would give them if it were solved alone.
    """

    constraints: list[ConstraintData]
    variables: list[VarData]
    matrix: sp.csr_array
    offset: Vector


class Conditions:
    """Writes the followers' KKT conditions into their assembly, as columns, rows and pairs."""

    def __init__(self, followers: FollowerMatrices) -> None:
        """Prepare to write the conditions of these followers, with nothing added yet."""
        self._followers = followers
        self._assembly = followers.assembly
        # Batches of the pairs that are added, and of the follower that each belongs to.
        self._pairs: list[Indices] = []
        self._follower_of_pair: list[Indices] = []
        # Batches of shape (2, k), with free columns above the equalities that they multiply.
        self._equalities: list[Indices] = []

    def add(self) -> tuple[FollowerDuals, Levels]:
        """Add the conditions. Return how to get the duals, and which parts are the followers'.

        They are the followers' KKT conditions, and go into the assembly as columns, rows and pairs.
        The first result gives the followers' duals as affine functions of the columns. The second
        lists the followers' columns, rows and pairs, for the search to use.
        """
        followers = self._followers
        assembly = self._assembly
        switched = self._products_of_owned_variables()
        first_new_column = assembly.width

        first_row = len(assembly.rows)
        row_duals = self._add_constraints()
        constraint_rows = np.arange(first_row, len(assembly.rows))

        first_row = len(assembly.rows)
        reduced_costs = self._reduced_costs(row_duals)
        self._add_stationarity(reduced_costs)
        stationarity_rows = np.arange(first_row, len(assembly.rows))

        duals = self._duals_for_user(row_duals, reduced_costs)
        new_columns = np.arange(first_new_column, assembly.width)
        requested_columns = self._tie_requested_duals(duals)
        levels = Levels(
            owned=followers.owned,
            duals=np.r_[new_columns, requested_columns].astype(np.intp),
            rows=constraint_rows,
            stationarity=stationarity_rows,
            pairs=np.concatenate(self._pairs, dtype=np.intp),
            follower_of_pair=np.concatenate(self._follower_of_pair, dtype=np.intp),
            switched=switched,
            slope=self._widened(followers.slope[followers.owned]),
            offset=followers.offset[followers.owned],
            equalities=np.hstack(self._equalities),
        )
        return duals, levels

    def _products_of_owned_variables(self) -> Indices:
        """Return the columns that stand for a binary times a follower's variable.

        The shape is (3, count): the product's column, the binary's, and the variable's.
        """
        followers = self._followers
        triples = [
            (product, binary, variable)
            for product, (binary, variable) in followers.binary.factors.items()
            if followers.follower_of_column[variable] >= 0
        ]
        return np.array(triples, np.intp).reshape(-1, 3).T

    def _add_constraints(self) -> sp.csr_array:
        """Add the followers' rows and their multipliers. Return D such that D @ z is the duals.

        An equality stays a row, and gets a free multiplier. Each limit of an inequality becomes a
        pair. A row that its follower cannot move stays a row, and its dual is zero.
        """
        followers = self._followers
        is_movable = self._movable_rows()
        is_equality = followers.lower == followers.upper
        kept = np.flatnonzero(is_equality | ~is_movable)
        first_row = len(self._assembly.rows)
        self._add_rows(followers.matrix[kept], followers.lower[kept], followers.upper[kept])
        self._assembly.row_owners += [followers.row_owners[i] for i in kept]

        equalities = np.flatnonzero(is_movable & is_equality)
        free_multipliers = self._new_multipliers(self._named_after_rows(equalities), lower=-np.inf)
        equality_rows = first_row + kept.searchsorted(equalities)
        self._equalities.append(np.array([free_multipliers, equality_rows]))

        is_inequality = is_movable & ~is_equality
        with_lower = np.flatnonzero(is_inequality & np.isfinite(followers.lower))
        with_upper = np.flatnonzero(is_inequality & np.isfinite(followers.upper))
        row_of_limit = np.r_[with_lower, with_upper]
        signs = np.repeat([1.0, -1.0], [len(with_lower), len(with_upper)])
        slack_offsets = np.r_[-followers.lower[with_lower], followers.upper[with_upper]]
        slacks = signs[:, None] * followers.matrix[row_of_limit], slack_offsets
        multipliers = self._add_multiplier_pairs(
            slacks, self._named_after_rows(row_of_limit), followers.follower_of_row[row_of_limit]
        )

        values = np.r_[np.ones(len(equalities)), signs]
        places = np.r_[equalities, row_of_limit], np.r_[free_multipliers, multipliers]
        return sp.csr_array((values, places), (len(followers.lower), self._assembly.width))

    def _movable_rows(self) -> Mask:
        """Mark the followers' rows that depend on a variable of their own follower."""
        followers = self._followers
        entries = followers.matrix.tocoo()
        is_own = followers.follower_moving(entries.col) == followers.follower_of_row[entries.row]
        return np.bincount(entries.row[is_own], minlength=len(followers.lower)) > 0

    def _reduced_costs(self, row_duals: sp.csr_array) -> sp.csr_array:
        """Return R such that the owned columns' reduced costs are ``R @ z`` plus their offsets.

        ``row_duals @ z`` is the duals of the followers' rows. A reduced cost is the objective's
        derivative, less each dual of the same follower times the column's coefficient in that row.
        """
        followers = self._followers
        entries = followers.matrix.tocoo()
        follower_of_entry = followers.follower_of_row[entries.row]
        is_direct = followers.follower_of_column[entries.col] == follower_of_entry
        is_switched = ~is_direct & (followers.follower_moving(entries.col) == follower_of_entry)

        transposed_places = entries.col[is_direct], entries.row[is_direct]
        transposed = sp.csr_array((entries.data[is_direct], transposed_places), entries.shape[::-1])
        switched_terms = self._switched_dual_terms(entries, is_switched, row_duals)
        dual_terms = switched_terms + self._widened(transposed @ row_duals)
        return (self._widened(followers.slope) - dual_terms)[followers.owned]

    def _switched_dual_terms(
        self, entries: sp.coo_array, is_switched: Mask, row_duals: sp.csr_array
    ) -> sp.csr_array:
        """Return the terms k * binary * dual of each column's reduced cost, as a row over z.

        The marked ``entries`` of the followers' matrix stand for k * binary * variable, so there
        the variable's coefficient is k * binary. Each binary * multiplier gets a new column.
        """
        followers = self._followers
        values = []
        variables = []
        products = []
        for entry in np.flatnonzero(is_switched):
            row = entries.row[entry]
            binary, variable = followers.binary.factors[entries.col[entry]]
            dual = row_duals[[row]]
            owner = followers.row_owners[row]
            for multiplier, sign in zip(dual.indices.tolist(), dual.data, strict=True):
                values.append(sign * entries.data[entry])
                variables.append(variable)
                products.append(followers.binary.product(binary, multiplier, owner))
        places = np.array(variables, int), np.array(products, int)
        shape = len(followers.follower_of_column), self._assembly.width
        return sp.csr_array((np.array(values, float), places), shape)

    def _add_stationarity(self, reduced_costs: sp.csr_array) -> None:
        """Pair each owned column's reduced cost with its first bound, or set it to zero if free.

        The first bound is the lower one, if that is finite. A column with equal bounds may have any
        reduced cost, and gets no condition. ``reduced_costs @ z`` plus the followers' offsets gives
        those costs, with a row for each column that a follower owns. A second bound gets a
        multiplier and a pair of its own.
        """
        assembly = self._assembly
        owned = self._followers.owned
        lower = np.array(assembly.lower)[owned]
        upper = np.array(assembly.upper)[owned]
        costs = self._with_upper_multipliers(reduced_costs, lower, upper)
        offset = self._followers.offset[owned]

        first_bound = np.where(np.isfinite(lower), lower, upper)
        bounded = np.flatnonzero(np.isfinite(first_bound) & (lower != upper))
        signs = np.where(np.isfinite(lower[bounded]), 1.0, -1.0)
        self._add_pairs(
            left=(signs[:, None] * costs[bounded], signs * offset[bounded]),
            right=(self._multiples_of(owned[bounded], signs), -signs * first_bound[bounded]),
            owners=self._named_after_columns(owned[bounded], "bounds of {}"),
            follower_numbers=self._followers.follower_of_column[owned[bounded]],
        )

        free = np.flatnonzero(np.isinf(first_bound))
        new_rows = len(assembly.rows) + np.arange(len(free))
        # The duality cut needs to know that each free column is the multiplier of its new row.
        self._equalities.append(np.array([owned[free], new_rows]))
        self._add_rows(costs[free], -offset[free], -offset[free])
        assembly.row_owners += self._named_after_columns(owned[free], "stationarity of {}")

    def _with_upper_multipliers(
        self, reduced_costs: sp.csr_array, lower: Vector, upper: Vector
    ) -> sp.csr_array:
        """Give a multiplier and a pair to the upper bound of each owned column that has two bounds.

        Return the reduced costs with those multipliers added. Each argument has one row or entry
        for each owned column.
        """
        owned = self._followers.owned
        boxed = np.flatnonzero(np.isfinite(lower) & np.isfinite(upper) & (lower != upper))
        columns = owned[boxed]
        ones = np.ones(len(boxed))
        multipliers = self._add_multiplier_pairs(
            slacks=(self._multiples_of(columns, -ones), upper[boxed]),
            owners=self._named_after_columns(columns, "bounds of {}"),
            follower_numbers=self._followers.follower_of_column[columns],
        )
        added = sp.csr_array((ones, (boxed, multipliers)), (len(owned), self._assembly.width))
        return self._widened(reduced_costs) + added

    def _duals_for_user(
        self, row_duals: sp.csr_array, reduced_costs: sp.csr_array
    ) -> FollowerDuals:
        """Return the duals of the user's own rows and columns, with each follower's signs.

        ``row_duals @ z`` and ``reduced_costs @ z`` plus the offsets are those of all the followers'
        rows and columns, when minimising. Those that were added in reading are left out.
        """
        followers = self._followers
        owned = followers.owned
        row_count = len(followers.row_owners)
        owners = followers.row_owners + [self._assembly.column_owners[j] for j in owned]
        written = np.flatnonzero([not isinstance(owner, Derived) for owner in owners])
        components = [owners[i] for i in written]
        constraint_count = int(written.searchsorted(row_count))

        # The conditions are those of minimising, so the signs are reversed for one that maximises.
        senses = np.array([float(program.objective.sense) for program in followers.programs])
        follower_numbers = np.r_[followers.follower_of_row, followers.follower_of_column[owned]]
        signs = senses[follower_numbers[written]]
        blocks = [self._widened(row_duals), self._widened(reduced_costs)]
        matrix = sp.vstack(blocks, format="csr")[written]
        offset = np.r_[np.zeros(row_count), followers.offset[owned]][written]
        return FollowerDuals(
            constraints=components[:constraint_count],
            variables=components[constraint_count:],
            matrix=sp.csr_array(signs[:, None] * matrix),
            offset=signs * offset,
        )

    def _tie_requested_duals(self, duals: FollowerDuals) -> list[int]:
        """Add a row that equates each variable made by ``dual_of`` with its constraint's dual.

        Return the columns of those variables. One that the user has fixed has none.
        """
        row_of_constraint = {id(constraint): i for i, constraint in enumerate(duals.constraints)}
        # Slices of lists are much quicker than the rows of a sparse matrix.
        of_constraints = duals.matrix[: len(duals.constraints)]
        starts = of_constraints.indptr.tolist()
        columns = of_constraints.indices.tolist()
        values = of_constraints.data.tolist()

        def dual_of(constraint: ConstraintData | None) -> Polynomial:
            """Return a constraint's dual, which is zero if it is switched off or deleted."""
            row = row_of_constraint.get(id(constraint))
            if row is None:
                return Polynomial()
            span = slice(starts[row], starts[row + 1])
            return Polynomial(dict(zip(columns[span], values[span], strict=True)))

        tied_columns = []
        for program in self._followers.programs:
            for constraint, variable in requested_duals(program.block):
                difference = dual_of(constraint)
                index = self._assembly.place(variable)
                if index is None:
                    difference.add_constant(-variable.value)
                else:
                    difference.add_term(index, -1.0)
                    tied_columns.append(index)
                self._assembly.add_row(difference, Derived(variable))
        return tied_columns

    def _named_after_rows(self, rows: Indices) -> list[Derived]:
        """Return an owner for something that is derived from each of these followers' rows.

        An owner is the label by which an added column or pair is traced to the model's component.
        """
        return [Derived(self._followers.row_owners[i]) for i in rows]

    def _named_after_columns(self, columns: Indices, role: str) -> list[Derived]:
        """Return an owner for each column, whose name is ``role`` with the column's name for {}.

        An owner is the label by which an added row or pair is traced to the model's component.
        """
        return [Derived(self._assembly.column_owners[j], role) for j in columns.tolist()]

    def _new_multipliers(self, owners: list[Derived], lower: float) -> Indices:
        """Add a column for each owner, with that lower bound and no upper one, and return them.

        An owner is the label that traces the column to the model's component.
        """
        assembly = self._assembly
        first = assembly.width
        assembly.column_owners += owners
        assembly.lower += [lower] * len(owners)
        assembly.upper += [np.inf] * len(owners)
        return np.arange(first, assembly.width)

    def _add_multiplier_pairs(
        self, slacks: AffineFunctions, owners: list[Derived], follower_numbers: Indices
    ) -> Indices:
        """Pair each slack with a new nonnegative multiplier, and return those new columns.

        ``slacks`` is (matrix, offset), for the distances ``matrix @ z + offset`` from some limits.
        Each has a label in ``owners`` and its follower's number in ``follower_numbers``.
        """
        multipliers = self._new_multipliers(owners, lower=0.0)
        left = self._multiples_of(multipliers, np.ones(len(owners))), np.zeros(len(owners))
        self._add_pairs(left, slacks, owners, follower_numbers)
        return multipliers

    def _add_pairs(
        self,
        left: AffineFunctions,
        right: AffineFunctions,
        owners: list[Derived],
        follower_numbers: Indices,
    ) -> None:
        """Add a pair for each row of ``left`` and ``right``, and record its follower's number.

        Each side is (matrix, offset), and ``owners`` has the label that traces each pair to the
        model.
        """
        self._pairs.append(len(self._assembly.left) + np.arange(len(owners)))
        self._follower_of_pair.append(follower_numbers)
        self._assembly.left.extend(*left)
        self._assembly.right.extend(*right)
        self._assembly.pair_owners += owners

    def _add_rows(self, matrix: sp.csr_array, lower: Vector, upper: Vector) -> None:
        """Add the rows ``lower <= matrix @ z <= upper``. The caller must add their owners."""
        self._assembly.rows.extend(matrix, np.zeros(len(lower)))
        self._assembly.row_lower += lower.tolist()
        self._assembly.row_upper += upper.tolist()

    def _multiples_of(self, columns: Indices, factors: Vector) -> sp.csr_array:
        """Return the matrix whose row i stands for ``factors[i] * z[columns[i]]``."""
        shape = len(columns), self._assembly.width
        return sp.csr_array((factors, columns, np.arange(len(columns) + 1)), shape)

    def _widened(self, matrix: sp.sparray) -> sp.csr_array:
        """Return the matrix with zero columns appended, up to the assembly's present width."""
        rows = sp.csr_array(matrix)
        shape = rows.shape[0], self._assembly.width
        return sp.csr_array((rows.data, rows.indices, rows.indptr), shape)
