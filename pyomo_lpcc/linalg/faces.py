"""Makes a nearly stationary point of a QP exact, by two active-set methods.

The QP is::

    minimise  cost'z + z'Q z / 2   subject to   lower <= (z, A z) <= upper

The entries of (z, A z) are its *activities*. A *face* holds some activities at one of their limits
and leaves the others free. The stationary point of a face solves the KKT equations::

    [ Q  A' ] [  z ]   [ -cost  ]
    [ A  0  ] [ -y ] = [ target ]

restricted to the free variables and the held rows, where y is the rows' multipliers. Both methods
go from face to face. The *duals* have one entry for each activity. At an optimum they are
nonnegative at a lower limit, nonpositive at an upper limit, and zero elsewhere.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pyomo_lpcc.clock import add_work, check_time
from pyomo_lpcc.linalg.factors import Solve
from pyomo_lpcc.linalg.quasidefinite import factor_quasidefinite, sparse_time
from pyomo_lpcc.linalg.settings import FACES, FACTORS
from pyomo_lpcc.problem import Indices, Mask, Vector


class _FacePoint(NamedTuple):
    """Holds the stationary point z of a face, with its duals and its activities (z, A z)."""

    z: Vector
    duals: Vector
    activities: Vector


class Faces:
    """Runs active-set methods on the QPs that share one Hessian Q and one matrix of rows A."""

    def __init__(self, hessian: sp.csr_array, matrix: sp.csr_array) -> None:
        """Build the KKT matrix [[Q, A'], [A, 0]], densely if it is small."""
        self.matrix = matrix
        self.size = matrix.shape[1]
        self._kkt = sp.block_array([[hessian, matrix.T], [matrix, None]], format="csr")
        if self._kkt.shape[0] <= FACES.largest_dense_size:
            self._kkt = self._kkt.toarray()

    @cached_property
    def time(self) -> float:
        """Estimate the nanoseconds that QDLDL takes on the whole KKT matrix; 0 if that is dense."""
        return sparse_time(self._kkt) if sp.issparse(self._kkt) else 0.0

    def walk(
        self, cost: Vector, limits: tuple[Vector, Vector], z: Vector, duals: Vector, rounds: int
    ) -> Iterator[tuple[Vector, Vector]]:
        """Run the primal-dual active-set method, and yield (z, duals) at each feasible point.

        ``limits`` (lower and upper) and ``duals`` have an entry for each variable and then each
        row. The given z and duals suggest the first face. Each round solves the face, then holds
        every limit that is breached and frees every one whose dual has the wrong sign. That is
        quick near a solution but need not converge, so the caller must check what is yielded. It
        ends after ``rounds`` faces, when a face repeats, or when the changes grow in number.

        A face holds some of the variables and rows at a limit, and leaves the rest free.
        """
        lower, upper = limits
        activities = np.concatenate([z, self.matrix @ z])
        is_fixed = lower == upper
        on_lower = is_fixed | (duals > np.maximum(activities - lower, 0))
        on_upper = ~on_lower & (-duals > np.maximum(upper - activities, 0))
        seen: set[bytes] = set()
        fewest_changes = np.inf
        while len(seen) < rounds:
            face = on_lower.tobytes() + on_upper.tobytes()
            if face in seen:
                return
            seen.add(face)

            held = on_lower | on_upper
            target = np.where(on_lower, lower, upper)
            point = self._solve_face(cost, held, target, z, duals[self.size :])
            if point is None:
                return
            z, duals, activities = point
            below, above = _breaches(activities, lower, upper)
            if not (below | above).any():
                yield z, duals

            noise = FACES.tolerance * abs(duals).max(initial=0.0)
            has_wrong_sign = (on_lower & (duals < -noise)) | (on_upper & (duals > noise))
            freed = has_wrong_sign & ~is_fixed
            changes = (freed | below | above).sum()
            if changes > FACES.spare_changes + FACES.changes_growth * fewest_changes:
                return
            fewest_changes = min(fewest_changes, changes)
            on_lower = (on_lower & ~freed) | (below & ~held)
            on_upper = (on_upper & ~freed) | (above & ~held)

    def descend(
        self, cost: Vector, limits: tuple[Vector, Vector], z: Vector, duals: Vector | float = 0.0
    ) -> Iterator[tuple[Vector, Vector]]:
        """Run the primal active-set method on a convex QP, and yield (z, duals) at face minima.

        ``limits`` (lower and upper) and ``duals`` have an entry for each variable and then each
        row. z must be feasible, and ``duals`` may hint at nearby limits to hold from the start.
        Each step holds or frees one limit, which is slow but sure. Once no limit is to be freed,
        or if a face cannot be solved, it goes on with a weaker regularisation while one is left.
        The caller stops it when a point is good enough.

        A face holds some of the variables and rows at a limit, and leaves the rest free.
        """
        lower, upper = limits
        activities = np.concatenate([z, self.matrix @ z])
        row_duals = np.zeros(len(lower) - self.size)
        on_lower = (activities - lower <= np.clip(duals, 0, FACES.near_limit)) | (lower == upper)
        on_upper = upper - activities <= np.clip(-duals, 0, FACES.near_limit)
        regularisations = [FACES.regularisation]  # the first is the one in use
        if self.time <= FACTORS.slow_time:
            regularisations.extend(FACES.weaker_regularisations)
        affordable_steps = FACES.primal_time_budget * FACTORS.slow_time / (1 + self.time)

        for _ in range(int(min(FACES.most_primal_steps, affordable_steps))):
            if not regularisations:
                return
            held = on_lower | on_upper
            target = np.where(on_lower, lower, upper)
            z = activities[: self.size]
            point = self._solve_face(cost, held, target, z, row_duals, regularisations[0])
            if point is None:
                regularisations.pop(0)
                continue

            below, above = _breaches(point.activities, lower, upper)
            blocking = np.flatnonzero(~held & (below | above))
            if len(blocking):
                # Go as far as the first limit in the way, and hold it.
                step = point.activities - activities
                room = np.clip(point.activities, lower, upper) - activities
                shares = room[blocking] / step[blocking]
                first = blocking[shares.argmin()]
                if below[first]:
                    on_lower[first] = True
                else:
                    on_upper[first] = True
                activities = activities + max(shares.min(), 0.0) * step
                continue

            activities = point.activities
            row_duals = point.duals[self.size :]
            yield point.z, point.duals

            # Free the limit whose dual has the wrong sign by the most.
            wrong_sign = np.where(on_lower, -point.duals, point.duals)
            wrong_sign = np.where(held & (lower < upper), wrong_sign, 0.0)
            worst = wrong_sign.argmax()
            if wrong_sign[worst] > 0:
                on_lower[worst] = False
                on_upper[worst] = False
            else:
                regularisations.pop(0)

    def _solve_face(
        self,
        cost: Vector,
        held: Mask,
        target: Vector,
        z: Vector,
        row_duals: Vector,
        regularisation: float = FACES.regularisation,
    ) -> _FacePoint | None:
        """Return the stationary point with the ``held`` variables and rows at their ``target``.

        Where there are many, it is one near the given z and row duals. Other limits are ignored.
        Return None if the equations cannot be factored, or their solution is not finite.
        """
        check_time()
        add_work(3e5 + 200 * len(held))
        n = self.size
        held_variables = held[:n]
        held_rows = held[n:]
        # The KKT equations are in (z, -row_duals), of which these entries are to be found.
        unknowns = np.flatnonzero(np.concatenate([~held_variables, held_rows]))
        solution = np.concatenate(
            [np.where(held_variables, target[:n], z), np.where(held_rows, -row_duals, 0.0)]
        )
        rhs = np.concatenate([-cost, np.where(held_rows, target[n:], 0.0)])
        if len(unknowns):
            try:
                solve = self._factor_face(unknowns, regularisation)
            except (LinAlgError, RuntimeError):
                return None
            self._refine(solution, rhs, unknowns, solve)

        image = self._kkt @ solution
        if not np.isfinite(image).all():
            return None
        reduced_costs = np.where(held_variables, image[:n] + cost, 0.0)
        return _FacePoint(
            z=solution[:n],
            duals=np.concatenate([reduced_costs, -solution[n:]]),
            activities=np.concatenate([solution[:n], image[n:]]),
        )

    def _refine(self, solution: Vector, rhs: Vector, unknowns: Indices, solve: Solve) -> None:
        """Correct ``solution[unknowns]`` in place until the KKT residual stops shrinking.

        ``solve`` uses a regularised factor, so each correction is a proximal step from the last.
        """
        last_size = np.inf
        for count in range(FACES.most_refinements):
            residual = (rhs - self._kkt @ solution)[unknowns]
            size = abs(residual).max()
            if not 0 < size < np.inf:
                return
            # At first the largest residual may be at its rounding error while others are not.
            if count >= FACES.sure_refinements and size >= FACES.refinement_progress * last_size:
                return
            solution[unknowns] += solve(residual)
            last_size = size

    def _factor_face(self, unknowns: Indices, regularisation: float) -> Solve:
        """Factor the KKT matrix restricted to ``unknowns``, and return a function that solves.

        ``regularisation`` is added to the variables' diagonal and taken off the rows' diagonal.
        """
        is_sparse = sp.issparse(self._kkt)
        is_usual = regularisation == FACES.regularisation
        if is_sparse and is_usual and self.time <= FACES.quick_time:
            add_work(1.5 * self.time)
            return self._whole_pattern.factor_face(unknowns)

        matrix = self._kkt[unknowns][:, unknowns]
        is_primal = unknowns < self.size
        dual_regularisation = max(regularisation, FACES.least_dual_regularisation)
        diagonal = np.where(is_primal, regularisation, -dual_regularisation)
        if not is_sparse:
            add_work(len(unknowns) ** 3 / 30)
            lu, swaps, failed = lapack.dgetrf(matrix + np.diag(diagonal))
            if failed:
                raise LinAlgError("singular")
            return lambda rhs: lapack.dgetrs(lu, swaps, rhs)[0]

        add_work(1.5e6 + 1500 * len(unknowns) + self.time)
        matrix = sp.csc_array(matrix + sp.diags_array(diagonal))
        if not is_usual:
            return splu(matrix).solve  # a weaker regularisation needs pivoting
        may_be_slow = self.time > FACTORS.slow_time
        return factor_quasidefinite(matrix, int(is_primal.sum()), may_be_slow)

    @cached_property
    def _whole_pattern(self) -> _WholePatternFactor:
        """Return the sparse factor that all faces share, which is ordered on first use."""
        return _WholePatternFactor(self._kkt, self.size)


def _breaches(activities: Vector, lower: Vector, upper: Vector) -> tuple[Mask, Mask]:
    """Return which values lie below their lower limit and which above their upper, beyond noise."""
    tolerance = FACES.tolerance * (1 + abs(activities))
    return activities < lower - tolerance, activities > upper + tolerance


class _WholePatternFactor:
    """Factors each face in the pattern of the whole KKT matrix, so that QDLDL orders it only once.

    The rows and columns outside the face are set to zero, with 1 or -1 on their diagonal.
    """

    def __init__(self, kkt: sp.csr_array, variables: int) -> None:
        """Store the upper triangle of the KKT matrix, whose first ``variables`` rows are primal."""
        size = kkt.shape[0]
        self._kkt = kkt
        self._signs = np.where(np.arange(size) < variables, 1.0, -1.0)
        # Adding the signs gives every diagonal entry a place, at the end of its column.
        upper = sp.csc_array(sp.triu(kkt, 1, format="csc") + sp.diags_array(self._signs))
        upper.sort_indices()
        self._upper = upper
        self._diagonal_places = upper.indptr[1:] - 1
        self._columns = np.repeat(np.arange(size), np.diff(upper.indptr))
        self._entries = upper.data.copy()
        self._entries[self._diagonal_places] = kkt.diagonal()
        # The first factor, which fixes the order, is that of the signs alone and cannot fail.
        upper.data[upper.indices != self._columns] = 0.0
        self._solver = qdldl.Solver(upper, upper=True)

    def factor_face(self, unknowns: Indices) -> Solve:
        """Factor the regularised KKT matrix restricted to ``unknowns``, and return its solver.

        The function that is returned holds only until the next call.
        """
        upper = self._upper
        in_face = np.zeros(len(self._signs))
        in_face[unknowns] = 1.0
        # With no pivoting, a slight regularisation can lose all digits. Then a larger one is tried.
        for multiple in FACES.regularisation_multiples:
            regularisation = multiple * FACES.regularisation
            diagonal = self._signs * np.where(in_face, regularisation, 1.0)
            upper.data[:] = self._entries * in_face[upper.indices] * in_face[self._columns]
            upper.data[self._diagonal_places] += diagonal
            self._solver.update(upper, upper=True)
            if self._is_accurate(in_face, regularisation):
                break

        def solve(rhs: Vector) -> Vector:
            """Solve the face's equations, given a right-hand side for its unknowns alone."""
            padded = np.zeros(len(in_face))
            padded[unknowns] = rhs
            return self._solver.solve(padded)[unknowns]

        return solve

    def _is_accurate(self, in_face: Vector, regularisation: float) -> bool:
        """Return whether the current factor solves a trial system with a small residual.

        ``in_face`` is 1 for the face's unknowns and 0 for the others.
        """
        rhs = in_face * (self._kkt @ in_face)
        x = self._solver.solve(rhs)
        residual = in_face * (self._kkt @ x) + regularisation * self._signs * x - rhs
        return bool(abs(residual).max() <= FACES.trial_residual * abs(rhs).max())
