"""What the leader gets if its followers break their ties against it.

With the leader's variables held at x, let R(x) be the followers' best responses y, with their
duals. For a leader that minimises f, the worst case is the greatest f(x, y) over y in R(x). A
leader's constraint g(x, y) <= b is broken if the greatest g(x, y) over R(x) is more than b.

R(x) is described by the followers' optimality conditions alone. So the work is done on a copy of
the model from which everything of the leader's is removed: its objective, its constraints, and the
bounds, domains and fixed values that it gave to the variables that ``dual_of`` made.

A variable of the leader's that no follower sees may be only a name, as in profit == price * sales.
If an equality defines it from the followers' choices, it is replaced by that definition.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Constraint, Objective, Reals, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import replace_expressions
from pyomo.mpec.complementarity import ComplementarityData
from pyomo.repn import generate_standard_repn

from pyomo_lpcc.levels import Levels
from pyomo_lpcc.modelling.bilevel.submodel import requested_duals
from pyomo_lpcc.modelling.components import label, limits_and_body, variable_bounds, variables_in
from pyomo_lpcc.modelling.contents import Contents, contents
from pyomo_lpcc.modelling.extraction import Extraction
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import Options
from pyomo_lpcc.problem import LPCC, ModelError
from pyomo_lpcc.reductions.split import components, incidence_matrix
from pyomo_lpcc.result import Result
from pyomo_lpcc.studies.arguments import require_values, study_options
from pyomo_lpcc.studies.settings import WORST_CASE
from pyomo_lpcc.studies.solving import solve_quietly, with_zero_sides


@dataclass(frozen=True)
class Breach:
    """Name a constraint of the leader that some best response of the followers breaks.

    Attributes
    ----------
    name : str
        The constraint's name. For what the leader asks of a ``dual_of`` variable, it is "bounds
        of", "fixed value of" or "domain of", and then the variable's name.
    violation : float
        The most by which a best response misses it, which may be infinite.

    Examples
    --------
    >>> Breach("running", 1.0).violation
    1.0
    """

    name: str
    violation: float


@dataclass(frozen=True, repr=False)
class WorstCase:
    """Hold what the leader gets if ties go against it. It prints as a short report.

    Attributes
    ----------
    objective : float or None
        The leader's objective at the worst response, which may be infinite. It is None if the
        leader has no objective.
    optimistic : float or None
        The leader's objective at the model's values.
    proved : bool
        Whether every solve was proved optimal, and no variable is ``undecided``. If not, the truth
        may be worse still.
    values : ComponentMap
        The followers' variables and duals at the worst response, which need not meet the leader's
        constraints. It is empty if the objective is infinite.
    broken : tuple of Breach
        The leader's constraints that some best response breaks.
    undecided : tuple of str
        The leader's variables in broken constraints that no follower sees, and that no single
        equality defines. They may be meant to follow the followers, as t is in ``t <= profit``.

    Examples
    --------
    >>> WorstCase(0.0, 25.0, True, ComponentMap(), (Breach("running", 1.0),))
    Objective at the model's values: 25
    Objective if ties go against the leader: 0
    Constraints of the leader that a tie can break: 1
      running, by 1
    That is proved.
    """

    objective: float | None
    optimistic: float | None
    proved: bool
    values: ComponentMap
    broken: tuple[Breach, ...]
    undecided: tuple[str, ...] = ()

    def __repr__(self) -> str:
        """Return the report, with only the first few of the broken constraints."""
        lines = []
        if self.objective is not None:
            lines.append(f"Objective at the model's values: {self.optimistic:.9g}")
            lines.append(f"Objective if ties go against the leader: {self.objective:.9g}")
        count = len(self.broken) if self.broken else "none"
        lines.append(f"Constraints of the leader that a tie can break: {count}")
        for breach in self.broken[: WORST_CASE.most_listed]:
            lines.append(f"  {breach.name}, by {breach.violation:.9g}")
        unlisted = len(self.broken) - WORST_CASE.most_listed
        if unlisted > 0:
            lines.append(f"  and {unlisted} more")
        if self.undecided:
            names = ", ".join(self.undecided[: WORST_CASE.most_listed])
            lines.append(f"No single equality says how these follow the followers: {names}")
        lines.append("That is proved." if self.proved else "It may be worse still.")
        return "\n".join(lines)


def worst_case(model: BlockData, **options: Any) -> WorstCase:
    """Return what the leader gets if its followers break their ties against it.

    The leader's variables are held at their values. The followers then choose, among their best
    responses and their duals, what is worst for the leader. A bound, a domain or a fixed value on
    a ``dual_of`` variable is the leader's, so it does not hold them. The model is not changed.

    A continuous variable that is in no follower, and that an equality defines from the followers'
    variables or duals, is not held. It follows them, as a named profit should.

    Parameters
    ----------
    model : ConcreteModel or Block
        A solved model with at least one active ``SubModel``. It may not be nonlinear, apart from
        quadratic objectives.
    **options
        The solver's options. They hold for each solve: one for the objective, and one for each
        limit of the leader's that a follower can affect.

    Returns
    -------
    WorstCase
        The worst objective, the response that gives it, and the constraints that can be broken.

    Raises
    ------
    ModelError
        If the model has no follower or no values, or if a pair or an SOS set of the leader's
        holds a follower's variable.

    Examples
    --------
    Our offer ties with a rival's at 7, so the market may buy everything from the rival.

    >>> import pyomo.environ as pyo
    >>> from pyomo_lpcc import SubModel
    >>> m = pyo.ConcreteModel()
    >>> m.offer = pyo.Var(bounds=(0, 9))
    >>> m.market = SubModel(fixed=[m.offer])
    >>> m.market.ours = pyo.Var(bounds=(0, 5))
    >>> m.market.bill = pyo.Objective(expr=m.offer * m.market.ours + 7 * (5 - m.market.ours))
    >>> m.profit = pyo.Objective(expr=(m.offer - 2) * m.market.ours, sense=pyo.maximize)
    >>> _ = pyo.SolverFactory("lpcc_homotopy").solve(m)
    >>> worst_case(m)
    Objective at the model's values: 25
    Objective if ties go against the leader: 0
    Constraints of the leader that a tie can break: none
    That is proved.
    """
    parsed_options = study_options("worst_case", options)
    extraction = extract(model)
    if extraction.levels is None:
        raise ModelError("The model has no active SubModel, so there are no followers to ask.")
    require_values(extraction.variables)

    copy = _copy_without_leader(model, extraction, extraction.levels)
    responses = _BestResponses(copy.model, parsed_options)
    broken = []
    undecided: dict[str, None] = {}
    for requirement in copy.requirements:
        violation = responses.greatest_violation(requirement)
        if violation > parsed_options.feasibility_tolerance:
            broken.append(Breach(requirement.name, violation))
            undecided.update(dict.fromkeys(requirement.undecided))

    worst, response = responses.maximise(copy.loss)
    values = ComponentMap()
    for variable, number in response.items():
        if variable in copy.originals:
            values[copy.originals[variable]] = number
    proved = responses.proved and not undecided
    if extraction.objective is None:
        return WorstCase(None, None, proved, values, tuple(broken), tuple(undecided))
    objective = extraction.sign * worst + 0.0  # Adding 0.0 turns -0.0 into 0.0.
    optimistic = float(value(extraction.objective))
    return WorstCase(objective, optimistic, proved, values, tuple(broken), tuple(undecided))


class _Requirement(NamedTuple):
    """Hold something that the leader asks for: ``lower <= body <= upper``, or a whole ``body``."""

    name: str
    body: NumericValue
    lower: float = -math.inf
    upper: float = math.inf
    is_whole: bool = False
    undecided: tuple[str, ...] = ()  # its variables that might give way if it is broken


class _FollowersAlone(NamedTuple):
    """Hold a copy of a model in which only the followers are left, and what was taken out of it."""

    model: BlockData
    originals: ComponentMap  # for each variable that the followers choose, the user's own
    loss: NumericValue | float  # the leader's objective, negated if it is maximised
    requirements: list[_Requirement]


def _copy_without_leader(
    model: BlockData, extraction: Extraction, levels: Levels
) -> _FollowersAlone:
    """Copy the model, fix the leader's variables, and take out all that the leader asks for.

    That is its objective, its constraints and its limits on duals. They are returned beside the
    copy, as a loss to maximise and requirements to test. ``extraction`` is the model as read, and
    ``levels`` says which of its columns the followers choose.
    """
    owned_columns = set(levels.owned.tolist())
    owned = [v for column, v in enumerate(extraction.variables) if column in owned_columns]
    duals = []
    for follower in contents(model).followers:
        duals += [dual for _, dual in requested_duals(follower)]

    copy_by_id: dict[int, Any] = {}
    model.model().clone(copy_by_id)
    copy = copy_by_id[id(model)]
    originals = ComponentMap((copy_by_id[id(variable)], variable) for variable in owned + duals)
    held = [copy_by_id[id(variable)] for variable in extraction.variables]
    held = [variable for variable in held if variable not in originals]
    for variable in held:
        variable.fix(variable.value, skip_validation=True)

    leader = contents(copy)
    _refuse_pairs_on_followers(leader, originals)
    for part in leader.objectives + leader.constraints + leader.pairs + leader.sets:
        part.deactivate()
    on_duals = []
    for dual in duals:
        on_duals += _release_dual(copy_by_id[id(dual)])

    definitions = _Definitions(leader, held, originals)
    loss = 0.0
    if leader.objectives:
        loss = extraction.sign * definitions.written_out(leader.objectives[0].expr)
    return _FollowersAlone(copy, originals, loss, definitions.requirements() + on_duals)


class _Definitions:
    """Finds the leader's variables that only name an expression in the followers' choices.

    A variable is *open* if it is continuous, no follower sees it, and no equality has settled it
    yet. An equality with just one open variable settles it.
    """

    def __init__(self, leader: Contents, held: list[VarData], chosen: ComponentMap) -> None:
        """Take the leader's parts, its variables, now fixed, and those that followers choose.

        It then finds the ``held`` variables that an equality defines from the ``chosen`` ones, as
        in profit == price * sales, and stores each one's defining expression.
        """
        self._chosen = chosen
        self._variables_of = {row: variables_in([row.expr]) for row in leader.constraints}
        self._defined: list[VarData] = []
        self._expressions: dict[int, NumericValue] = {}  # by the defined variable's id

        # The variables that an equality may yet define: continuous, and seen by no follower.
        self._open = ComponentSet(variable for variable in held if variable.is_continuous())
        for follower in leader.followers:
            parts = follower.component_data_objects((Constraint, Objective), active=True)
            self._open -= ComponentSet(variables_in(part.expr for part in parts))
        self._in_pairs = ComponentSet()
        for part in leader.pairs + leader.sets:
            self._in_pairs.update(_variables_of_pair_or_set(part))

        # What the leader's own decisions settle stays held, so those equalities go first.
        self._settle([row for row in leader.constraints if not self._follows(row)])
        self._settle(list(self._variables_of))

    def written_out(self, expression: NumericValue) -> NumericValue:
        """Return the expression with each defined variable replaced by its definition."""
        if not self._expressions:
            return expression
        return replace_expressions(expression, self._expressions)

    def requirements(self) -> list[_Requirement]:
        """Return the other constraints that followers affect, and the defined variables' bounds."""
        found = []
        for constraint, variables in self._variables_of.items():
            if not self._follows(constraint):
                continue
            lower, body, upper = limits_and_body(constraint)
            undecided = [variable for variable in variables if variable in self._open]
            if lower == upper:
                # This equality might have served as the definition just as well.
                undecided += [v for v in variables if id(v) in self._expressions]
            names = tuple(variable.name for variable in undecided)
            body = self.written_out(body)
            found.append(_Requirement(constraint.name, body, lower, upper, undecided=names))
        for variable in self._defined:
            lower = -math.inf if variable.lb is None else variable.lb
            upper = math.inf if variable.ub is None else variable.ub
            body = self._expressions[id(variable)]
            found.append(_Requirement(f"bounds of {variable.name}", body, lower, upper))
        return found

    def _follows(self, constraint: ConstraintData) -> bool:
        """Return whether a constraint holds a variable that followers choose, or a defined one."""
        variables = self._variables_of[constraint]
        return any(v in self._chosen or id(v) in self._expressions for v in variables)

    def _settle(self, constraints: list[ConstraintData]) -> None:
        """Let these constraints settle variables, until none of them can settle another.

        An equality settles its only undetermined variable, as held or as defined by the followers.
        """
        while True:
            waiting = [row for row in constraints if not self._settle_by(row)]
            if len(waiting) == len(constraints):
                return
            constraints = waiting

    def _settle_by(self, constraint: ConstraintData) -> bool:
        """Settle a constraint's one open variable if it can, and return whether it did.

        Open means not yet determined, and only an equality that is linear in it can settle it. If
        the equality depends on the followers, it is stored as the variable's definition, and is no
        longer a constraint to test. Otherwise the variable just keeps its value.
        """
        unknowns = [v for v in self._variables_of[constraint] if v in self._open]
        lower, body, upper = limits_and_body(constraint)
        if lower != upper or len(unknowns) != 1:
            return False
        variable = unknowns[0]
        body = self.written_out(body)
        coefficient = _linear_coefficient(variable, body)
        if coefficient == 0:
            return False
        if self._follows(constraint):
            if variable in self._in_pairs:
                return False  # a pair cannot be tested, so its variables may not move
            rest = replace_expressions(body, {id(variable): 0.0})
            self._expressions[id(variable)] = (upper - rest) / coefficient
            self._defined.append(variable)
            del self._variables_of[constraint]
        self._open.remove(variable)
        return True


def _linear_coefficient(variable: VarData, body: NumericValue) -> float:
    """Return the coefficient of a fixed variable in ``body``, or 0 if it is in a nonlinear term."""
    variable.unfix()
    parts = generate_standard_repn(body, quadratic=False)
    variable.fixed = True
    if any(other is variable for other in parts.nonlinear_vars):
        return 0.0
    return ComponentMap(zip(parts.linear_vars, parts.linear_coefs, strict=True)).get(variable, 0.0)


def _release_dual(dual: VarData) -> list[_Requirement]:
    """Make a ``dual_of`` variable free, and return what its bounds, domain or fixing asked for."""
    lower, upper = variable_bounds(dual)
    kind = "fixed value" if dual.fixed else "bounds"
    requirements = [_Requirement(f"{kind} of {dual.name}", dual, lower, upper)]
    if dual.is_integer() and not dual.fixed:
        requirements.append(_Requirement(f"domain of {dual.name}", dual, is_whole=True))
    dual.unfix()
    dual.domain = Reals
    dual.bounds = (None, None)
    return requirements


def _variables_of_pair_or_set(part: ComplementarityData | SOSConstraintData) -> list[VarData]:
    """Return the variables in a pair's two sides, or in an SOS set."""
    sides = part._args if hasattr(part, "_args") else part.get_variables()
    expressions: list[NumericValue] = []
    for side in sides:
        # A side of a pair can be a tuple (lower, expression, upper).
        expressions += side if isinstance(side, tuple | list) else [side]
    return variables_in(expressions)


def _refuse_pairs_on_followers(leader: Contents, followers_variables: ComponentMap) -> None:
    """Raise a ``ModelError`` if a pair or an SOS set of the leader holds a follower's variable."""
    for part in leader.pairs + leader.sets:
        if any(variable in followers_variables for variable in _variables_of_pair_or_set(part)):
            raise ModelError(
                f"{label(part)} is the leader's and holds a follower's variable. worst_case tests "
                "only constraints, so deactivate it, or state it as constraints."
            )


class _BestResponses:
    """Maximise expressions over the best responses, in a model that holds only followers.

    ``proved`` stays True for as long as every answer has been proved.
    """

    def __init__(self, model: BlockData, options: Options) -> None:
        """Give the model an objective to work with, and find one best response.

        ``model`` holds only followers. Raise a ``ModelError`` if they have no best response.
        """
        self.model = model
        self.options = options
        # Stays True for as long as every answer is proved optimal.
        self.proved = True
        self.objective = Objective(expr=0)
        model.add_component(f"worst_case_{id(self)}", self.objective)

        extraction = extract(model)
        levels = extraction.levels
        response = solve_quietly(extraction.given(), options).z
        if response is None or levels is None:
            raise ModelError(
                "The followers have no best response to the leader's values. Solve the model first."
            )
        # All best responses of a lone convex follower are complementary to all of its multipliers.
        # So a side that is positive in one response holds its partner at zero in every other.
        self.is_convex = _followers_are_independent(extraction.problem, levels)
        left, right = extraction.problem.sides(response)
        self.zero_left = right[levels.pairs] > WORST_CASE.positive_side
        self.zero_right = left[levels.pairs] > WORST_CASE.positive_side

    def maximise(self, expression: NumericValue | float) -> tuple[float, ComponentMap]:
        """Return the expression's greatest value, and the variables' values there if finite.

        It is maximised over the followers' best responses. This replaces the model's objective, and
        clears ``proved`` if the answer is not proved.
        """
        self.objective.set_value(-expression)
        extraction = extract(self.model)
        result = self._solve(extraction)
        if result.status == "unbounded":
            return math.inf, ComponentMap()
        if result.z is None or result.objective is None:
            raise ModelError(f"No best response was found. {result.message}")
        if result.status != "optimal":
            self.proved = False
        values = ComponentMap(zip(extraction.variables, result.z.tolist(), strict=False))
        return -result.objective, values

    def greatest_violation(self, requirement: _Requirement) -> float:
        """Return the most by which a best response misses the requirement, or 0 if none does."""
        if requirement.is_whole:
            return self._greatest_distance_from_whole(requirement.body)
        violation = 0.0
        if requirement.lower > -math.inf:
            least = -self.maximise(-requirement.body)[0]
            violation = max(violation, requirement.lower - least)
        if requirement.upper < math.inf:
            greatest = self.maximise(requirement.body)[0]
            violation = max(violation, greatest - requirement.upper)
        return violation

    def _greatest_distance_from_whole(self, dual: VarData) -> float:
        """Return how far from a whole number a dual can be at a best response.

        If its range passes a half but may have gaps, only the two ends count, and ``proved`` is
        cleared.
        """
        least = -self.maximise(-dual)[0]
        greatest = self.maximise(dual)[0]
        ends = [end for end in (least, greatest) if math.isfinite(end)]
        at_ends = max((abs(end - round(end)) for end in ends), default=0.0)
        passes_a_half = np.floor(least + 0.5) != np.floor(greatest + 0.5)
        if not passes_a_half:
            return at_ends
        if self.is_convex:
            return 0.5
        self.proved = False  # The responses may skip the values between the ends.
        return at_ends

    def _solve(self, extraction: Extraction) -> Result:
        """Solve the model as it was read, with the sides held that no best response can raise."""
        zero_left = np.zeros(extraction.problem.pairs, bool)
        zero_right = np.zeros(extraction.problem.pairs, bool)
        if self.is_convex and extraction.levels is not None:
            zero_left[extraction.levels.pairs] = self.zero_left
            zero_right[extraction.levels.pairs] = self.zero_right
        restricted = with_zero_sides(extraction.given(), zero_left, zero_right)
        return solve_quietly(restricted, self.options)


def _followers_are_independent(problem: LPCC, levels: Levels) -> bool:
    """Return whether no variable is integer, and no chain of rows links two followers' pairs."""
    if problem.integer.size:
        return False
    # The connected parts are listed for the columns, then for the rows, then for the pairs.
    _, part_of = components(incidence_matrix(problem))
    first_pair = problem.size + len(problem.row_lower)
    parts = part_of[first_pair + levels.pairs].tolist()
    parts_with_followers = set(zip(parts, levels.follower_of_pair.tolist(), strict=True))
    return len(parts_with_followers) == len(set(parts))
