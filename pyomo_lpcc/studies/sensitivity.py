"""The left and right derivatives of the optimal objective with respect to a parameter.

For each side of each parameter there are three steps:

1. ``data_rates`` finds how fast the problem's numbers change, by reading the model.
2. ``local_solution`` completes the model's point with the followers' multipliers.
3. ``best_slope`` solves the tangent problem at that point, and at a point that ties with it.

No derivative is a difference of two solves, so none has their noise.
"""

from __future__ import annotations

from dataclasses import dataclass

from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.studies.arguments import Parameter, Parameters, require_values, single_parameters
from pyomo_lpcc.studies.data_rates import Reading, data_rates, read_problem
from pyomo_lpcc.studies.local_solution import LocalSolution, best_slope, local_solution
from pyomo_lpcc.studies.settings import SENSITIVITY
from pyomo_lpcc.studies.tangent import NotStationary, Slope

_BEATEN = "A point near this one is better. Solve the model as it now stands."
_NO_SOLUTION_LEFT = "no solution near it is left."
_WAYS = {"fall": -1.0, "rise": 1.0}


@dataclass(frozen=True)
class Sensitivity:
    """Hold the derivatives of the optimal objective with respect to one parameter.

    Attributes
    ----------
    name : str
        The parameter's name.
    value : float
        The parameter's value.
    down, up : float or None
        The left and the right derivative, in the objective's own sense. One is None where the
        point does not survive that change: the objective jumps, or the model has no solution.
    message : str
        Empty if the two derivatives agree. Otherwise it says that there is a kink, or why one of
        them is None.

    Examples
    --------
    >>> record = Sensitivity("demand", 6.0, 5.0, 0.0, "There is a kink.")
    >>> record.down - record.up
    5.0
    """

    name: str
    value: float
    down: float | None
    up: float | None
    message: str


def sensitivity(model: BlockData, parameters: Parameters) -> list[Sensitivity]:
    """Return how the optimal objective changes with each parameter, at the model's solution.

    The derivatives are those of the local solution that the model holds, with its integer
    variables held. A parameter may be anywhere in the model, a follower's costs and limits
    included. The model is not changed.

    Parameters
    ----------
    model : ConcreteModel or Block
        A model that has been solved. It may not be nonlinear, apart from quadratic objectives.
    parameters : Param, Var, str or a list of them
        Mutable ``Param`` or fixed ``Var`` components, members of them, or their names.

    Returns
    -------
    list of Sensitivity
        One record for each parameter, or for each member of an indexed one, in the order given.

    Raises
    ------
    ModelError
        If the model has no objective, if its values are missing or not feasible, or if one of
        ``parameters`` is neither a mutable ``Param`` nor a fixed ``Var``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo.mpec import Complementarity, complements
    >>> m = pyo.ConcreteModel()
    >>> m.p = pyo.Param(mutable=True, initialize=2)
    >>> m.x = pyo.Var()
    >>> m.greater = Complementarity(expr=complements(m.x >= 2, m.x >= m.p))
    >>> m.cost = pyo.Objective(expr=3 * m.x)
    >>> _ = pyo.SolverFactory("lpcc_homotopy").solve(m)
    >>> sensitivity(m, m.p)
    [Sensitivity(name='p', value=2.0, down=0.0, up=3.0, message='There is a kink.')]
    """
    chosen = single_parameters(model, parameters)
    extraction = extract(model)
    if extraction.objective is None:
        raise ModelError("The model has no active objective, so there is nothing to differentiate.")
    require_values(extraction.variables)
    reading = read_problem(model)
    solution = local_solution(reading)
    if solution is None:
        raise ModelError("The model's values are not feasible. Solve it as it now stands, first.")
    solved = _SolvedModel(model, extraction.objective, extraction.sign, reading, solution)
    return [solved.record(parameter) for parameter in chosen]


@dataclass(frozen=True)
class _SolvedModel:
    """Hold a model with its problem and its solution. ``sign`` is -1 if it maximises, else 1."""

    model: BlockData
    objective: ObjectiveData
    sign: int
    reading: Reading
    solution: LocalSolution

    def record(self, parameter: Parameter) -> Sensitivity:
        """Return both derivatives for one parameter, with the message that explains them."""
        beaten = Sensitivity(parameter.name, float(parameter.value), None, None, _BEATEN)
        if self.solution.is_beaten:
            return beaten

        slopes: dict[str, Slope | None] = {}
        reasons = dict.fromkeys(_WAYS, _NO_SOLUTION_LEFT)
        for change, way in _WAYS.items():
            try:
                slopes[change] = self._slope(parameter, way)
            except NotStationary:
                return beaten
            except ModelError as refusal:
                slopes[change] = None
                reasons[change] = f"the model is refused there. {refusal}"

        down = self._derivative(slopes["fall"], _WAYS["fall"])
        up = self._derivative(slopes["rise"], _WAYS["rise"])
        message = _message(slopes["fall"], slopes["rise"], reasons)
        return Sensitivity(parameter.name, float(parameter.value), down, up, message)

    def _slope(self, parameter: Parameter, way: float) -> Slope | None:
        """Return the minimised objective's change per unit of a rise (``way`` 1) or a fall (-1).

        None means that the point does not survive that move. "Survive" means that a solution near
        it remains, with no jump in the objective.
        """
        start, rates = data_rates(self.model, self.objective, self.reading, parameter, way)
        if start is self.reading:
            return best_slope(self.solution, rates)

        # The problem has another shape on this side, so its multipliers must be found again.
        solution = local_solution(start)
        if solution is None or solution.is_beaten or not _have_one_value(solution, self.solution):
            return None
        try:
            return best_slope(solution, rates)
        except NotStationary:
            return None

    def _derivative(self, slope: Slope | None, way: float) -> float | None:
        """Turn a slope per unit moved into a derivative of the objective in its own sense.

        ``way`` is 1 if the slope is for a rise of the parameter, and -1 for a fall. The slope is
        that of the minimised objective, so a maximisation changes its sign.
        """
        if slope is None:
            return None
        return self.sign * way * slope.value + 0.0  # Adding 0.0 turns -0.0 into 0.0.


def _have_one_value(first: LocalSolution, second: LocalSolution) -> bool:
    """Return whether two solutions, of problems that may differ, have the same objective value."""
    first_value = first.data.objective(first.z) + first.data.constant
    second_value = second.data.objective(second.z) + second.data.constant
    terms = first.data.gradient_terms(first.z) @ abs(first.z) + abs(first.data.constant)
    tolerance = SENSITIVITY.cancellation * terms + SENSITIVITY.absolute_error
    return bool(abs(first_value - second_value) <= tolerance)


def _message(fall: Slope | None, rise: Slope | None, reasons: dict[str, str]) -> str:
    """Return the sentence for a record: empty, a kink, or the reasons for its missing slopes.

    ``fall`` and ``rise`` are the objective's slopes as the parameter moves each way, or None.
    ``reasons`` says, under those two words, why one would be missing.
    """
    if fall is not None and rise is not None:
        # Each slope is per unit moved, so those of a smooth objective add up to zero.
        greater = max(abs(fall.value), abs(rise.value))
        tolerance = SENSITIVITY.kink_share * greater + fall.error + rise.error
        return "There is a kink." if abs(fall.value + rise.value) > tolerance else ""
    if fall is None and rise is None and reasons["fall"] == reasons["rise"]:
        return f"The point does not survive a fall or rise: {reasons['fall']}"
    sentences = []
    for change, slope in (("fall", fall), ("rise", rise)):
        if slope is None:
            sentences.append(f"The point does not survive a {change}: {reasons[change]}")
    return " ".join(sentences)
