"""The component that declares a follower, and the variables that stand for its duals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Block, ComponentUID, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ModelComponentFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from pyomo_lpcc.problem import ModelError

# The name of the indexed variable, in a follower's block, that holds what ``dual_of`` returns.
DUALS = "dual_of"


class SubModelData(BlockData):
    """Is one follower: a scalar ``SubModel``, or a member of an indexed one."""

    # The objective that lpcc.bilevel_kkt deactivated, once that has run. It is held in a tuple,
    # since a block adopts any component assigned to it.
    _replaced_objective: tuple[ObjectiveData, ...] = ()


@ModelComponentFactory.register("A follower's optimisation problem in a bilevel model.")
class SubModel(Block):
    """Declare a follower: a block that optimises its own objective after the leader has decided.

    Give the block one objective, and any constraints. The bounds of the variables that it owns
    are constraints of the follower too. It must be convex in those variables, and they must be
    continuous. Where it has several best responses, the leader gets the one that it likes best.

    Parameters
    ----------
    *args : Set or iterable
        Index sets, as for a ``Block``. Each member is then a follower of its own.
    fixed : Var, list of Var, or rule, optional
        The variables that the follower takes as given. It owns every other variable in its
        objective and constraints, wherever that is declared. A rule is called with the parent
        block and the member's index, and returns a variable or a list.
    var : Var, list of Var, or rule, optional
        Variables declared elsewhere that the follower owns, beside those declared in its block.
        With neither ``fixed`` nor ``var``, it owns only the variables declared in its block.
    **kwargs
        The other arguments of a ``Block``, such as ``rule``.

    Raises
    ------
    ModelError
        If both ``fixed`` and ``var`` are given.

    Examples
    --------
    A seller sets a price, and a buyer then takes 10 less the price.

    >>> import pyomo.environ as pyo
    >>> from pyomo_lpcc import SubModel
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var(bounds=(0, 10))
    >>> m.buyer = SubModel(fixed=m.price)
    >>> m.buyer.amount = amount = pyo.Var(bounds=(0, None))
    >>> m.buyer.loss = pyo.Objective(expr=(m.price - 10) * amount + amount**2 / 2)
    >>> m.revenue = pyo.Objective(expr=m.price * amount, sense=pyo.maximize)
    >>> results = pyo.SolverFactory("lpcc_homotopy").solve(m)
    >>> round(m.price.value, 4), round(amount.value, 4)
    (5.0, 5.0)
    """

    _ComponentDataClass = SubModelData

    def __new__(cls, *args: Any, **kwargs: Any) -> SubModel:
        """Return an indexed or a scalar follower, according to whether there are index sets."""
        if cls is not SubModel:
            return object.__new__(cls)
        if args:
            return object.__new__(IndexedSubModel)
        return object.__new__(ScalarSubModel)

    def __init__(self, *args: Any, fixed: object = None, var: object = None, **kwargs: Any) -> None:
        """Store ``fixed`` and ``var``, which are only looked into when the model is read.

        ``fixed`` lists the variables that the follower takes as given, and ``var`` those that it
        chooses. The other arguments are those of a Pyomo ``Block``.
        """
        if fixed is not None and var is not None:
            raise ModelError("SubModel takes fixed= or var=, not both.")
        super().__init__(*args, **kwargs)
        # They are held in a dict, since a block adopts any component assigned to it.
        self._listed: dict[str, Any] = {"fixed": fixed, "var": var}
        for name, given in self._listed.items():
            if isinstance(given, Iterator):
                # A generator could be read only once.
                self._listed[name] = list(given)


class ScalarSubModel(SubModelData, SubModel):
    """Is a ``SubModel`` with no index. As usual in Pyomo, it is its own only member."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Set up the follower both as a component and as that component's member."""
        BlockData.__init__(self, component=self)
        SubModel.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index


class IndexedSubModel(SubModel):
    """Is a ``SubModel`` with an index, which holds one follower for each member."""


def dual_of(constraint: ConstraintData) -> VarData:
    """Return a variable that equals the dual of a follower's constraint, such as a market price.

    The leader and other followers may use it like any variable. It has the sign that the dual
    would have if the follower were solved alone, and is zero while the constraint is deactivated.
    Pyomo may turn round a constraint that has variables on both sides, so keep them on one side.
    The dual is then the rate at which the follower's objective changes with the other side.

    Parameters
    ----------
    constraint : ConstraintData
        One constraint in a ``SubModel``, such as ``market.balance`` or ``market.limit[i]``.

    Returns
    -------
    VarData
        The variable, which is added to the ``SubModel``. A second call returns the same one.

    Raises
    ------
    ModelError
        If the argument is not one constraint of a follower, or ``lpcc.bilevel_kkt`` has already
        been applied to that follower.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_lpcc import SubModel, dual_of
    >>> m = pyo.ConcreteModel()
    >>> m.market = market = SubModel()
    >>> market.cheap = pyo.Var(bounds=(0, 4))
    >>> market.dear = pyo.Var(bounds=(0, 10))
    >>> market.cost = pyo.Objective(expr=10 * market.cheap + 30 * market.dear)
    >>> market.balance = pyo.Constraint(expr=market.cheap + market.dear == 6)
    >>> price = dual_of(market.balance)
    >>> results = pyo.SolverFactory("lpcc_homotopy").solve(m)
    >>> round(price.value, 4)
    30.0
    """
    if not isinstance(constraint, ConstraintData):
        raise ModelError(
            f"dual_of takes one constraint, such as follower.limit[i], and not '{constraint}'."
        )
    follower = enclosing_follower(constraint)
    if follower is None:
        raise ModelError(f"dual_of: constraint '{constraint.name}' is not in a SubModel.")
    if follower._replaced_objective:
        raise ModelError(
            f"dual_of('{constraint.name}') must come before lpcc.bilevel_kkt is applied."
        )
    if follower.component(DUALS) is None:
        follower.add_component(DUALS, Var(AnySet, dense=False))
    # The key is the constraint's name within the follower, which survives cloning and pickling.
    key = repr(ComponentUID(constraint, context=follower))
    return follower.component(DUALS)[key]


def requested_duals(follower: SubModelData) -> list[tuple[ConstraintData | None, VarData]]:
    """Return (constraint, variable) for each variable that ``dual_of`` made in this follower.

    The constraint is None if it has since been deleted.
    """
    duals = follower.component(DUALS)
    if duals is None:
        return []
    return [(follower.find_component(key), variable) for key, variable in duals.items()]


def enclosing_follower(component: ComponentBase) -> SubModelData | Any:
    """Return the innermost follower that holds a component, or None if no follower does."""
    block = component.parent_block()
    while block is not None and not isinstance(block, SubModelData):
        block = block.parent_block()
    return block


def listed_variables(follower: SubModelData, argument: str) -> list[VarData] | None:
    """Return the variables that the ``SubModel`` was given as "fixed" or as "var".

    Return None if that argument was left out.
    """
    given = follower.parent_component()._listed[argument]
    if given is None:
        return None
    # Pyomo's components can be called too.
    is_rule = callable(given) and not hasattr(given, "ctype") and not isinstance(given, Iterable)
    if is_rule:
        given = given(follower.parent_block(), *_index_as_tuple(follower))
    return list(_flatten(given, follower, argument))


def _index_as_tuple(follower: SubModelData) -> tuple[object, ...]:
    """Return the follower's index as a rule's arguments: none for a scalar ``SubModel``."""
    index = follower.index()
    if index is None:
        return ()
    if isinstance(index, tuple):
        return index
    return (index,)


def _flatten(item: object, follower: SubModelData, argument: str) -> Iterator[VarData]:
    """Yield the single variables in a variable, an indexed variable or nested lists of them.

    Raise a ModelError, which names the follower and its argument, at anything else.
    """
    is_component = hasattr(type(item), "parent_component")
    if isinstance(item, VarData):
        yield item
    elif isinstance(item, Var):
        yield from item.values()
    elif isinstance(item, Iterable) and not isinstance(item, str) and not is_component:
        for member in item:
            yield from _flatten(member, follower, argument)
    else:
        raise ModelError(
            f"SubModel '{follower.name}': {argument}= takes variables, and '{item}' is not one."
        )
