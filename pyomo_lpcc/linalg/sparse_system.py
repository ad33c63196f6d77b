"""Assembles the Newton system of ``newton.py`` in a fixed sparse pattern, and factors it.

The matrix's entries are linear in the diagonals D (by inequality) and C (by pair), which change at
each step. So one sparse product with (D, C), set up once, gives all the entries that vary.
"""

from __future__ import annotations

import copy

import numpy as np
import scipy.sparse as sp
from numpy.linalg import LinAlgError

from pyomo_lpcc.linalg.factors import Solve, SparseFactor
from pyomo_lpcc.linalg.fill import Cost, sparse_cost
from pyomo_lpcc.linalg.form import BarrierForm
from pyomo_lpcc.linalg.layers import Elimination
from pyomo_lpcc.linalg.plan import plan_layers
from pyomo_lpcc.linalg.settings import ASSEMBLY, COSTS, FACTORS, PLANNING
from pyomo_lpcc.linalg.terms import Factorise, Regularisation, newton_terms
from pyomo_lpcc.matrices import with_small_indices
from pyomo_lpcc.problem import Vector


class SparseSystem:
    """Assembles and factors one problem's Newton matrices sparsely.

    ``matrix`` is the form's constraint matrix, and ``transposed`` is its transpose. ``cost`` is the
    predicted cost of one factorisation, and ``kind`` names the method for the user. That is QDLDL,
    unless ``elimination`` holds layers and a core.
    """

    def __init__(self, form: BarrierForm) -> None:
        """Work out the pattern, and predict what QDLDL's factor of it will cost."""
        self.form = form
        self.matrix = form.matrix
        self.transposed = form.matrix.T
        self.triangle = _UpperTriangle(form)
        # A plan by layers and a dense core, which may later be set to replace QDLDL.
        self.elimination: Elimination | None = None
        # The method's name, as the user sees it.
        self.kind = "sparse"
        self.cost = sparse_cost(self.triangle.symmetric_pattern())

    @property
    def is_narrow(self) -> bool:
        """Return whether the factor has few entries for each unknown, as along a time horizon.

        What happens at one pair of such a problem affects few others.
        """
        unknowns = self.triangle.pattern.shape[0]
        return self.cost.memory <= ASSEMBLY.narrow_entries * COSTS.sparse_entry_bytes * unknowns

    def use_layers_if_quicker(self, time_to_beat: float, memory: float) -> None:
        """Switch from QDLDL to layers and a core, if they beat that time in ``memory`` bytes.

        A layer is a set of unknowns, no two joined by an entry, that are eliminated together. The
        core is what the layers leave for LAPACK. The time is in nanoseconds.
        """
        # Planning takes as long as several steps, and only a clear gain would repay it.
        least_time = 4 * COSTS.layer_time + COSTS.entry_time * self.triangle.pattern.nnz
        if time_to_beat <= PLANNING.least_gain * least_time:
            return
        to_beat = Cost(time_to_beat, memory)
        plan = plan_layers(self.triangle.symmetric_pattern(), self.form.size, to_beat)
        if plan is None:
            return
        entries = self.triangle.pattern.tocoo()
        self.elimination = Elimination(plan.layers, plan.core, entries.row, entries.col)
        # The width is that of the core's band. With none, the core is a dense block.
        self.kind = "sparse" if plan.core.width else "sparse with a dense core"
        self.cost = plan.cost

    def factoriser(self) -> Factorise:
        """Return a function that factors the Newton matrix. Each thread needs one of its own."""
        return _Workspace(self.triangle, self.elimination).factorise


class _UpperTriangle:
    """Knows the pattern of the Newton matrix's upper triangle, and computes its entries.

    An entry's index in ``pattern.data`` is its *slot*.
    """

    def __init__(self, form: BarrierForm) -> None:
        """Build the pattern, and find the slot of every term that adds to the matrix.

        The matrix is the upper triangle of the barrier method's Newton matrix, and a slot is an
        index in ``pattern.data``.
        """
        self._variables = form.size
        size = form.size + form.equalities
        row, column, weight_index, coefficient = newton_terms(
            form, np.arange(form.inequalities), np.arange(form.pairs)
        )
        varying_count = len(row)

        # After the varying terms come the constant ones, and then the whole diagonal.
        equalities = form.matrix[form.inequalities :].tocoo()
        hessian = sp.tril(form.convex_hessian, format="coo")
        diagonal = np.arange(size, dtype=np.int32)
        row = np.concatenate([row, equalities.col, hessian.col, diagonal])
        column = np.concatenate([column, form.size + equalities.row, hessian.row, diagonal])
        pattern = sp.csc_array((np.ones(len(row), bool), (row, column)), (size, size))
        self.pattern = with_small_indices(pattern)

        # For a moment each entry holds its own slot plus one, so that it can be looked up.
        pattern.data = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
        slots = pattern[row, column] - 1
        pattern.data = np.ones(pattern.nnz, bool)
        del row, column

        self._weights_to_entries = with_small_indices(
            sp.csr_array(
                (coefficient, (slots[:varying_count], weight_index)),
                (pattern.nnz, form.inequalities + form.pairs),
            )
        )
        self._constant_slots = slots[varying_count:-size].copy()
        self._constants = np.r_[equalities.data, hessian.data]
        self.diagonal_slots = slots[-size:].copy()

    def symmetric_pattern(self) -> sp.csr_array:
        """Return the pattern of the whole matrix, with both triangles."""
        return sp.csr_array(self.pattern.maximum(self.pattern.T))

    def entries(
        self, row_weights: Vector, coupling: Vector, regularisation: Regularisation
    ) -> Vector:
        """Return the triangle's entries, given the inequalities' weights and pairs' couplings.

        A coupling is the weight of a pair's product in the penalty. The order is that of
        ``pattern.data``.
        """
        entries = self._weights_to_entries @ np.concatenate([row_weights, coupling])
        np.add.at(entries, self._constant_slots, self._constants)
        primal = self.diagonal_slots[: self._variables]
        dual = self.diagonal_slots[self._variables :]
        entries[primal] = entries[primal] * (1 + regularisation.relative) + regularisation.primal
        entries[dual] = -regularisation.dual
        return entries


class _Workspace:
    """Holds one curve's current Newton matrix and factor, so that curves can run in threads."""

    def __init__(self, triangle: _UpperTriangle, elimination: Elimination | None) -> None:
        """Make an upper and a lower triangle that share the pattern's index arrays.

        They will hold one curve's Newton matrix. It is factored by ``elimination``, or by QDLDL if
        that is None.
        """
        self._triangle = triangle
        self._elimination = elimination
        self._qdldl = SparseFactor()
        self._upper = copy.copy(triangle.pattern)
        self._lower = triangle.pattern.T

    def factorise(
        self, row_weights: Vector, coupling: Vector, regularisation: Regularisation
    ) -> Solve:
        """Assemble and factor the Newton matrix, and return a function that solves with it.

        ``row_weights`` has one entry for each inequality, and ``coupling`` one for each pair. The
        function that is returned holds only until the next call.
        """
        # Let go of the last matrix before the next is made, to spare a large problem's memory.
        self._set_entries(self._triangle.pattern.data)
        entries = self._triangle.entries(row_weights, coupling, regularisation)
        self._set_entries(entries)
        diagonal = entries[self._triangle.diagonal_slots]
        if self._elimination is None:
            solve = self._qdldl.update(self._upper)
        else:
            solve = self._elimination.factor(entries)
        return lambda rhs: self._solve_and_refine(solve, diagonal, rhs)

    def _set_entries(self, entries: Vector) -> None:
        """Give both triangles of the symmetric matrix these entries."""
        self._upper.data = entries
        self._lower.data = entries

    def _multiply(self, diagonal: Vector, x: Vector) -> Vector:
        """Return the matrix times x. Both triangles hold the ``diagonal``, so it comes off once."""
        image = self._upper @ x
        image += self._lower @ x
        image -= diagonal * x
        return image

    def _solve_and_refine(self, solve: Solve, diagonal: Vector, rhs: Vector) -> Vector:
        """Solve with the factor, and improve the solution by iterative refinement.

        Neither sparse factorisation pivots, so either can be inexact. Raise ``LinAlgError`` if the
        residual stays large. ``diagonal`` is the matrix's own, which the residual needs.
        """
        x = solve(rhs)
        rhs_size = abs(rhs).max()
        for _ in range(FACTORS.refinements):
            residual = rhs - self._multiply(diagonal, x)
            if abs(residual).max() <= FACTORS.good_residual * rhs_size:
                return x
            x = x + solve(residual)
        error = abs(rhs - self._multiply(diagonal, x)).max()
        if not error <= FACTORS.worst_residual * rhs_size:
            raise LinAlgError("the factor is too inexact")
        if error > FACTORS.good_residual * rhs_size:
            self._qdldl.check_pivots()
        return x
