"""The component that declares a follower, and the variables that stand for its duals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.core import Any as AnySet
from pyomo.core import Block, ComponentUID, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ModelComponentFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.var import VarData

from pyomo_lpcc.problem import ModelError

DUALS = "dual_of"


class SubModelData(BlockData):
    # Once lpcc.bilevel_kkt has run: a tuple that holds the objective it deactivated.
    _replaced_objective: tuple[Any, ...] = ()


@ModelComponentFactory.register("A follower's optimisation problem in a bilevel model.")
class SubModel(Block):
    """A follower: a block with its own objective and constraints.

    ``fixed`` lists the variables that the follower takes as given, and every other variable
    it uses is its own. Without ``fixed``, only the block's variables are, and those in ``var``.
    Either takes a variable, an indexed variable, a list, or a rule ``(parent, *index)``.
    """

    _ComponentDataClass = SubModelData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is SubModel:
            return object.__new__(IndexedSubModel if args else ScalarSubModel)
        return object.__new__(cls)

    def __init__(self, *args: Any, fixed: Any = None, var: Any = None, **kwargs: Any) -> None:
        if fixed is not None and var is not None:
            raise ModelError("SubModel takes fixed= or var=, not both.")
        super().__init__(*args, **kwargs)
        # Held in a dict, since a block adopts any component assigned to it.
        self._listed = {
            name: list(given) if isinstance(given, Iterator) else given
            for name, given in (("fixed", fixed), ("var", var))
        }


class ScalarSubModel(SubModelData, SubModel):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, component=self)
        SubModel.__init__(self, *args, **kwargs)
        self._data[None] = self
        self._index = UnindexedComponent_index


class IndexedSubModel(SubModel):
    pass


def listed_variables(follower: Any, argument: str) -> list[Any] | None:
    """The variables given as ``fixed`` or ``var``, or None if that argument was left out."""
    given = follower.parent_component()._listed[argument]
    if given is None:
        return None
    if callable(given) and not hasattr(given, "ctype") and not isinstance(given, Iterable):
        index = follower.index()
        arguments = () if index is None else index if isinstance(index, tuple) else (index,)
        given = given(follower.parent_block(), *arguments)

    def flatten(item: Any) -> Iterator[Any]:
        if isinstance(item, VarData):
            yield item
        elif isinstance(item, Var):
            yield from item.values()
        elif isinstance(item, Iterable) and not isinstance(item, str) and not _is_component(item):
            for part in item:
                yield from flatten(part)
        else:
            raise ModelError(
                f"SubModel '{follower.name}': {argument}= takes variables, and '{item}' is not one."
            )

    return list(flatten(given))


def _is_component(item: Any) -> bool:
    return hasattr(type(item), "parent_component")


def enclosing_follower(component: Any) -> Any:
    block = component.parent_block()
    while block is not None and not isinstance(block, SubModelData):
        block = block.parent_block()
    return block


def dual_of(constraint: Any) -> Any:
    """A variable equal to the dual of a follower's constraint, for the leader to use.

    It has the sign that the dual would have if the follower were solved alone.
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
    return follower.component(DUALS)[repr(ComponentUID(constraint, context=follower))]


def requested_duals(follower: Any) -> list[tuple[Any, Any]]:
    """Each variable that ``dual_of`` made, after its constraint (None if that is gone)."""
    duals = follower.component(DUALS)
    return (
        []
        if duals is None
        else [(follower.find_component(key), dual) for key, dual in duals.items()]
    )
