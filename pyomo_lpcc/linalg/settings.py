"""The tuning constants of the linear algebra.

Times are estimates in nanoseconds, computed from sizes and never measured during a solve, so that
every choice repeats exactly.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class CostModel:
    """Holds the unit costs from which a factorisation's time and memory are predicted."""

    # Nanoseconds for one arithmetic operation of QDLDL.
    sparse_operation_time: float = 0.4
    # Nanoseconds for one operation of LAPACK on a full matrix.
    dense_operation_time: float = 0.03
    # Nanoseconds for one operation of LAPACK on a band.
    band_operation_time: float = 0.07
    # Nanoseconds for one product of two entries in the elimination of a layer.
    product_time: float = 8.0
    # Nanoseconds for assembling, copying and solving with one sparse entry.
    entry_time: float = 20.0
    # Nanoseconds for the NumPy calls that one layer needs, whatever its size.
    layer_time: float = 5e4
    # Bytes for one entry of a dense or banded factor, with its working copy.
    dense_entry_bytes: int = 16
    # Bytes for one entry of a sparse factor, with its index.
    sparse_entry_bytes: int = 16
    # Bytes for one product in a layer, with its indices and temporaries.
    product_bytes: int = 40
    # The fill is counted exactly only if a banded factor would take longer than this many passes
    # over the matrix's entries.
    exact_count_passes: int = 3
    # An unknown is a hub if it has more neighbours than this ...
    hub_degree: int = 40
    # ... and more than this many times the average number.
    hub_ratio: int = 10


@dataclass(frozen=True)
class AssemblySettings:
    """Holds the thresholds that decide whether a matrix is assembled densely or sparsely."""

    # A Newton system of up to this many unknowns is always dense.
    always_dense_size: int = 80
    # So is one whose problem has more nonzeros than this share of the system's size squared.
    dense_data_share: float = 0.25
    # So is one whose dense factor takes no longer than this many passes over the nonzeros.
    sparse_step_passes: int = 5
    # In a sparse system, an inequality with more entries than this gets a variable of its own.
    longest_sparse_row: int = 40
    # In a dense system, BLAS multiplies out a row that fills more than this share of the columns,
    blas_row_share: float = 0.08
    # ... unless it has no more entries than this.
    short_row_entries: int = 3
    # A dense system stores its constraints densely if they fill more than this share of a matrix,
    dense_constraint_share: float = 0.1
    # ... or if that matrix has fewer entries than this.
    small_constraint_entries: float = 2e4
    # A sparse factor is narrow if it has no more entries than this for each unknown.
    narrow_entries: int = 30
    # The Jacobian of a homotopy map with up to this many unknowns is a NumPy array.
    largest_dense_jacobian: int = 400


@dataclass(frozen=True)
class PlanSettings:
    """Holds the limits on the search for layers and a core."""

    # The greatest number of layers.
    most_layers: int = 12
    # A layer must eliminate at least one in this many of the remaining unknowns.
    least_layer_one_in: int = 30
    # An unknown joins a layer only if its degree is at most this many times the median.
    degree_over_median: int = 3
    # Rounds of the greedy choice of unknowns that are not neighbours.
    independent_set_rounds: int = 4
    # A band is tried only if it holds more than this share of the remaining unknowns.
    least_band_share: float = 0.8
    # A Newton system is planned only if its factor takes this many times as long as the least
    # that layers could take.
    least_gain: float = 1.5
    # A plan for a single factorisation may take this many times the memory of QDLDL's factor.
    memory_over_sparse: int = 8


@dataclass(frozen=True)
class FactorSettings:
    """Holds the sizes at which factorisations are split up, and the accuracy asked of them."""

    # Columns in a panel of a triangular solve with many right-hand sides.
    solve_panel: int = 64
    # A dense matrix with more rows than this is factored in panels, so that it can be stopped.
    longest_single_call: int = 4000
    # Columns in each of those panels.
    cholesky_panel: int = 1000
    # Nanoseconds in one call of QDLDL, which cannot be stopped, that are too long to wait.
    slow_time: float = 3e8
    # A matrix with up to this many rows cannot take so long.
    never_slow_size: int = 1300
    # Rounds of iterative refinement for a sparse Newton step.
    refinements: int = 2
    # Refinement ends at this residual, as a share of the largest entry of the right-hand side.
    good_residual: float = 1e-7
    # A step whose residual stays above this share is rejected.
    worst_residual: float = 1e-2


@dataclass(frozen=True)
class CurvatureSettings:
    """Holds the thresholds for testing and repairing a Hessian's convexity."""

    # A block has no flat direction if it stays semidefinite without this share of its diagonal.
    margin: float = 1e-6
    # A Hessian with up to this many columns is first tried by a dense Cholesky factorisation.
    largest_dense_test: int = 150
    # A Hessian with up to this many nonzero columns is made convex through its eigenvalues.
    largest_eigen_repair: int = 300
    # That repair drops entries below half this share of the largest eigenvalue.
    negligible_entry: float = 1e-14


@dataclass(frozen=True)
class FaceSettings:
    """Holds the limits and tolerances of the active-set methods for QPs."""

    # A KKT matrix with up to this many rows is a NumPy array.
    largest_dense_size: int = 250
    # Up to these nanoseconds, factoring the whole pattern is quicker than ordering one face.
    quick_time: float = 3e6
    # The usual number added to the diagonal of a face's equations, which are often singular.
    regularisation: float = 1e-8
    # The numbers tried after it, in turn, so that a slight slope or curvature can show.
    weaker_regularisations: tuple[float, ...] = (1e-11, 1e-14, 1e-18, 1e-22, 1e-26)
    # The least that is taken off the diagonal of a row's multiplier.
    least_dual_regularisation: float = 1e-15
    # Multiples of the usual regularisation that are tried until a factor is accurate.
    regularisation_multiples: tuple[int, ...] = (1, 10, 100)
    # A factor counts as accurate if a trial solve leaves this share of the right-hand side.
    trial_residual: float = 0.01
    # The most rounds of iterative refinement on one face.
    most_refinements: int = 25
    # This many rounds are made even if the residual does not shrink.
    sure_refinements: int = 3
    # Each later round needs a residual below this share of the last.
    refinement_progress: float = 0.8
    # The most steps of the primal method ...
    most_primal_steps: int = 300
    # ... and its time in all, in multiples of ``FactorSettings.slow_time``.
    primal_time_budget: int = 30
    # The primal-dual method gives up once a step changes the state of more limits than this ...
    spare_changes: int = 10
    # ... plus this many times the fewest changes of any earlier step.
    changes_growth: int = 3
    # The relative size below which a breach of a limit, or a multiplier's wrong sign, is ignored.
    tolerance: float = 1e-11
    # The primal method may start by holding a limit that is no further away than this.
    near_limit: float = 1e-4


@dataclass(frozen=True)
class LeastSquaresSettings:
    """Holds the regularisation and the stopping rules of sparse least squares."""

    # The weight of the squared step, beside columns of length 1.
    regularisation: float = 1e-11
    # The most rounds of iterative refinement.
    most_refinements: int = 30
    # Each step must be shorter than this share of the last.
    progress: float = 0.9
    # A step below this share of the solution's largest entry is the last.
    negligible_step: float = 1e-15


COSTS = CostModel()
ASSEMBLY = AssemblySettings()
PLANNING = PlanSettings()
FACTORS = FactorSettings()
CURVATURE = CurvatureSettings()
FACES = FaceSettings()
LEAST_SQUARES = LeastSquaresSettings()
