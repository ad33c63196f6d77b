"""How fast a problem's numbers change with a parameter, as the parameter rises or as it falls.

The model is read, but not solved, at four equally spaced values of the parameter, and a cubic is
fitted to each number. Most data are affine or quadratic in a parameter, and then the fit is exact
with the longest step. Otherwise the step is shortened until the rate settles. The cubic must also
pass through a fifth reading just beside the value, since long steps can make a staircase such as
``floor(p)`` look straight.

The problem can have another shape at the parameter's own value than beside it: a term vanishes
where its coefficient is 0, and two bounds that meet need no pair. Then only the readings beside
the value are used, and the fit also gives the data that they tend to.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.own_thread import on_own_thread
from pyomo_lpcc.modelling.components import EVALUATION_ERRORS, holding
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import Mask, ModelError, Vector
from pyomo_lpcc.reductions.big_m import find_pairs, with_pairs
from pyomo_lpcc.studies.arguments import Parameter
from pyomo_lpcc.studies.constant_terms import without_constant_terms
from pyomo_lpcc.studies.problem_data import ProblemData
from pyomo_lpcc.studies.settings import DATA_RATES


@dataclass(frozen=True)
class Reading:
    """Hold a model's problem at one value of its parameters, with the model's point.

    ``variables`` are the problem's first columns. ``values`` has an entry for every column, which
    is NaN where the model holds no value. ``is_multiplier`` marks the columns that stand for the
    followers' multipliers and are not variables of the model.
    """

    data: ProblemData
    variables: list[VarData]
    values: Vector
    is_multiplier: Mask

    def has_shape_of(self, other: Reading) -> bool:
        """Return whether both have the same columns, rows and pairs, and the same finite limits."""
        return (
            self.data.matrix.shape == other.data.matrix.shape
            and self.data.pairs == other.data.pairs
            and list(map(id, self.variables)) == list(map(id, other.variables))
            and np.array_equal(np.isfinite(self.data.lower), np.isfinite(other.data.lower))
            and np.array_equal(np.isfinite(self.data.upper), np.isfinite(other.data.upper))
        )


class DataRates(NamedTuple):
    """Hold the problem from which a move of the parameter starts, and its change per unit moved."""

    start: Reading
    rates: ProblemData


class _Weights(NamedTuple):
    """Hold the weights that turn four readings, one step apart, into the results of a fit."""

    start: tuple[float, ...]  # the cubic's value where the move starts
    rate: tuple[float, ...]  # the cubic's change per step there
    rate_error: tuple[float, ...]  # that, less the same for a quadratic through the first three


_READINGS = 4
# For readings at 0, 1, 2 and 3 steps from the parameter's value, and at 1, 2, 3 and 4 steps.
_WEIGHTS = {
    0: _Weights((1, 0, 0, 0), (-11 / 6, 3, -3 / 2, 1 / 3), (-1 / 3, 1, -1, 1 / 3)),
    1: _Weights((4, -6, 4, -1), (-13 / 3, 19 / 2, -7, 11 / 6), (-11 / 6, 11 / 2, -11 / 2, 11 / 6)),
}


def read_problem(model: BlockData) -> Reading:
    """Read the model as it stands, with its integer variables held at their values.

    Big-M rows are read as the pairs that they stand for, so their binaries are not held.
    """
    extraction = extract(model)
    solver_input = extraction.given()
    size = extraction.problem.size
    values = np.full(size, np.nan)
    for column, variable in enumerate(extraction.variables):
        if variable.value is not None:
            values[column] = variable.value

    clock = Clock()
    big_m = on_own_thread(lambda: find_pairs(extraction.problem, clock), clock)
    if big_m is not None:
        solver_input = with_pairs(solver_input, big_m)
        replaced_binaries = np.setdiff1d(extraction.problem.integer, solver_input.problem.integer)
        values[replaced_binaries] = np.nan

    radius = np.full(size, np.inf)
    radius[solver_input.problem.integer] = 0.0
    whole_values = np.round(np.nan_to_num(values))
    data = ProblemData.from_problem(solver_input.problem).within(whole_values, radius)

    is_multiplier = np.zeros(size, bool)
    if extraction.levels is not None:
        is_multiplier[extraction.levels.duals] = True
        is_multiplier[: len(extraction.variables)] = False
    return Reading(data, extraction.variables, values, is_multiplier)


def data_rates(
    model: BlockData, objective: ObjectiveData, here: Reading, parameter: Parameter, way: float
) -> DataRates:
    """Return the derivatives of the problem's numbers (costs, matrices, limits) in ``parameter``.

    They are one-sided, per unit moved: ``way`` is 1 for a rise and -1 for a fall. ``here`` is the
    model as read into matrices at the parameter's own value, and ``objective`` is its active
    objective. The result's ``start`` is the problem from which the move begins: ``here`` itself,
    or, if a move changes the problem's shape, the limit of the problems on that side. The model is
    left as it was. A ``ModelError`` says that it is refused just beside the value, or that its data
    have no finite derivative.
    """
    # A huge fixed cost would drown a small change in rounding, so such terms are left out of the
    # objective for the fit. They do not depend on the parameter, so no rate changes.
    with without_constant_terms(objective, parameter) as has_dropped_terms:
        if not has_dropped_terms:
            return _fitted_rates(model, here, parameter, way)
        # The model at the parameter's own value, without those terms.
        bare = _read_moved(model, parameter, change=0.0)
        start, rates = _fitted_rates(model, bare, parameter, way)
    if start is bare and bare.has_shape_of(here):
        return DataRates(here, rates)
    # The start is another problem than ``here``, so give it back the terms that were left out.
    constant = start.data.constant + (here.data.constant - bare.data.constant)
    return DataRates(replace(start, data=replace(start.data, constant=constant)), rates)


def _fitted_rates(model: BlockData, here: Reading, parameter: Parameter, way: float) -> DataRates:
    """Return the problem's numbers' change per unit that ``parameter`` moves, and their start.

    The model is read at four equally spaced values, above the parameter's own (``way`` 1) or below
    it (-1), and a cubic is fitted to each number. The step shrinks until the fit is good, or else a
    ``ModelError`` is raised. ``here`` is the reading at the parameter's own value. It is the start,
    unless only a fit without it works: then the start is extrapolated.
    """
    size = abs(parameter.value) if parameter.value != 0 else 1.0
    shortest, beside = _read_just_beside(model, here, parameter, way * size)
    # A small parameter may be an offset to large data, which needs a long step to show.
    steps = _steps(DATA_RATES.longest_step * max(size, 1.0), shortest / _READINGS)
    # The first of the four readings is 0 steps away, if ``here`` can be used, or else 1 step.
    first_readings = [0, 1] if here.has_shape_of(beside) else [1]
    for first in first_readings:
        for step in steps:
            readings = [here] if first == 0 else []
            try:
                for count in range(1, first + _READINGS):
                    readings.append(_read_moved(model, parameter, way * count * step))
            except ModelError:
                continue  # A long step can leave the range in which a follower is convex.
            if not all(reading.has_shape_of(beside) for reading in readings):
                continue
            numbers = [_as_one_matrix(reading.data) for reading in readings]
            weights = _WEIGHTS[first]
            if not _has_settled(numbers, weights):
                continue
            if not _passes_through(numbers, _as_one_matrix(beside.data), shortest / step - first):
                continue
            rates = _from_one_matrix(_combine(numbers, weights.rate) / step, beside.data)
            if first == 0:
                return DataRates(here, rates)
            start = _limit_reading(beside, _combine(numbers, weights.start), here)
            return DataRates(start, rates)
    raise ModelError(f"The model's data have no finite derivative in '{parameter.name}'.")


def _read_just_beside(
    model: BlockData, here: Reading, parameter: Parameter, signed_size: float
) -> tuple[float, Reading]:
    """Read the model a small share of ``signed_size`` away, and return that distance too.

    Where the model is refused, shorter distances are tried: a follower's total square cost may be
    as small as 1e-9. But a change that is too small to see in the data would only slip through the
    reader's tolerances, so then the refusal is raised. ``signed_size`` is the parameter's scale,
    negative for a fall, and the distance is positive. ``here`` is the reading at the parameter's
    own value.
    """
    size = abs(signed_size)
    distances = _steps(DATA_RATES.shortest_step * size, DATA_RATES.last_resort_step * size)
    refusals = []
    for distance in distances:
        try:
            reading = _read_moved(model, parameter, math.copysign(distance, signed_size))
        except ModelError as refusal:
            refusals.append(refusal)
            continue
        if not refusals or _differs_visibly(reading, here):
            return distance, reading
        break
    raise refusals[0]


def _differs_visibly(reading: Reading, here: Reading) -> bool:
    """Return whether two readings of one shape have a number that differs by more than noise."""
    if not reading.has_shape_of(here):
        return False
    numbers = _as_one_matrix(here.data)
    changes = abs(_as_one_matrix(reading.data) - numbers)
    return bool((changes > DATA_RATES.visible_change * abs(numbers)).nnz)


def _steps(longest: float, shortest: float) -> list[float]:
    """Return falling powers of two, from ``longest`` or just below to ``shortest`` or below."""
    steps = [2.0 ** math.floor(math.log2(longest))]
    while steps[-1] > shortest:
        steps.append(steps[-1] / DATA_RATES.step_ratio)
    return steps


def _read_moved(model: BlockData, parameter: Parameter, change: float) -> Reading:
    """Read the model with ``change`` added to the parameter, and put the parameter back."""
    with holding([(parameter, parameter.value + change)]), _without_reading_messages():
        try:
            return read_problem(model)
        except ModelError:
            raise
        except EVALUATION_ERRORS as error:
            raise ModelError(f"The model's data cannot be evaluated: {error}.") from error


@contextmanager
def _without_reading_messages() -> Iterator[None]:
    """Drop what is logged while a model is read at a value that the user did not give it.

    Pyomo would log an error if, say, a trial step made the argument of a square root negative.
    """
    loggers = [logging.getLogger(name) for name in ("pyomo.common.numeric_types", "pyomo.lpcc")]

    def drop(record: logging.LogRecord) -> bool:
        """Let no record pass."""
        return False

    for logger in loggers:
        logger.addFilter(drop)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(drop)


def _as_one_matrix(data: ProblemData) -> sp.csr_array:
    """Return all of a problem's numbers in one sparse matrix, with 0 for an infinite limit.

    The layout is ``[[matrix, lower, upper], [hessian, cost, 0], [0, 0, constant]]``.
    """
    limits = np.nan_to_num(np.c_[data.lower, data.upper], posinf=0.0, neginf=0.0)
    objective = np.zeros((data.size + 1, 2))
    objective[:-1, 0] = data.cost
    objective[-1, 1] = data.constant
    matrices = sp.vstack([data.matrix, data.hessian, sp.csr_array((1, data.size))], format="csr")
    return sp.hstack([matrices, sp.csr_array(np.r_[limits, objective])], format="csr")


def _from_one_matrix(numbers: sp.csr_array, like: ProblemData) -> ProblemData:
    """Undo ``_as_one_matrix`` for a problem with the shape of ``like``. No limit is infinite."""
    activities = len(like.lower)
    vectors = numbers[:, like.size :].toarray()
    return ProblemData(
        matrix=numbers[:activities, : like.size],
        lower=vectors[:activities, 0],
        upper=vectors[:activities, 1],
        cost=vectors[activities:-1, 0],
        hessian=numbers[activities:-1, : like.size],
        constant=float(vectors[-1, 1]),
        pairs=like.pairs,
    )


def _combine(numbers: list[sp.csr_array], weights: tuple[float, ...]) -> sp.csr_array:
    """Return the weighted sum of the readings' numbers, with 0 where only rounding is left.

    The sum is formed from differences to the first reading, so that a number that does not depend
    on the parameter gains no rounding error. ``numbers`` has one matrix for each reading, and the
    weights add up to 0 or 1.
    """
    first = numbers[0]
    total = round(sum(weights)) * first
    terms = sp.csr_array(first.shape)
    for weight, reading in zip(weights[1:], numbers[1:], strict=True):
        total = total + weight * (reading - first)
        terms = terms + abs(weight) * (abs(reading) + abs(first))
    return sp.csr_array(total * (abs(total) > DATA_RATES.rounding * terms))


def _has_settled(numbers: list[sp.csr_array], weights: _Weights) -> bool:
    """Return whether a quadratic and a cubic through the readings give each number one rate.

    ``numbers`` holds one matrix of problem data for each of four equally spaced parameter values.
    ``weights`` combine them into the cubic's rate, and its difference from the quadratic's.
    """
    rate = _combine(numbers, weights.rate)
    rate_error = _combine(numbers, weights.rate_error)
    # A rate of exactly zero, as that of p**3 at 0, is no accident, and has no share to agree to.
    error_of_nonzero_rates = abs(rate_error) * (rate != 0)
    return not (error_of_nonzero_rates > DATA_RATES.agreement * abs(rate)).nnz


def _passes_through(numbers: list[sp.csr_array], further: sp.csr_array, place: float) -> bool:
    """Return whether the cubics through four readings' ``numbers`` also give a ``further`` one.

    That reading is ``place`` steps after the first of the four. One beyond the last is not tested,
    since a kink may lie in between.
    """
    if place > _READINGS - 1:
        return True
    lagrange_weights = []
    for node in range(_READINGS):
        others = [other for other in range(_READINGS) if other != node]
        lagrange_weights.append(math.prod((place - other) / (node - other) for other in others))
    miss = _combine([*numbers, further], (*lagrange_weights, -1.0))
    change = abs(numbers[1] - numbers[0]) + abs(numbers[-1] - numbers[0])
    return not (abs(miss) > DATA_RATES.agreement * change).nnz


def _limit_reading(nearest: Reading, start: sp.csr_array, here: Reading) -> Reading:
    """Return the problem that the readings tend to as the parameter returns to its value.

    It has the shape of the ``nearest`` reading, and ``start`` holds its numbers as one matrix.
    ``here`` is the reading at the parameter's own value.
    """
    data = _from_one_matrix(start, nearest.data)
    lower = np.where(np.isfinite(nearest.data.lower), data.lower, -np.inf)
    upper = np.where(np.isfinite(nearest.data.upper), data.upper, np.inf)
    limits_meet = np.isclose(lower, upper, rtol=DATA_RATES.equal_limits, atol=0.0)
    upper = np.where(limits_meet, lower, upper)

    # A variable that had dropped out of the problem was not solved for, so its value says nothing.
    solved_for = set(map(id, here.variables))
    values = nearest.values.copy()
    for column, variable in enumerate(nearest.variables):
        if id(variable) not in solved_for:
            values[column] = np.nan
    return replace(nearest, data=replace(data, lower=lower, upper=upper), values=values)
