"""Lists a model's active components, and refuses the kinds that cannot be honoured."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec.complementarity import Complementarity, ComplementarityData

from pyomo_lpcc.modelling.bilevel.submodel import SubModelData
from pyomo_lpcc.problem import ModelError

_DISJUNCTIVE = (
    "Write the choice with complements(...), "
    "or apply a gdp transformation and set prove_global=True."
)
_REMEDIES = {
    "Disjunct": _DISJUNCTIVE,
    "Disjunction": _DISJUNCTIVE,
    "SOSConstraint": "Write 'at most one is nonzero' with complements(a >= 0, b >= 0).",
    "LogicalConstraint": "Apply core.logical_to_linear and set prove_global=True.",
    "Arc": "Apply network.expand_arcs first.",
    "DerivativeVar": "Apply a dae discretisation first.",
}


@dataclass
class Contents:
    """The parts of one level. A follower's own parts are left to ``contents(follower)``."""

    objectives: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    pairs: list[Any] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)
    followers: list[Any] = field(default_factory=list)


def contents(block: Any) -> Contents:
    if not isinstance(block, BlockData):
        raise ModelError(
            f"Expected a ConcreteModel or one block from pyomo.environ, not {type(block).__name__}."
        )
    if not block.parent_component().is_constructed():
        raise ModelError(
            f"Model '{block.name}' is abstract. Solve model.create_instance(...) instead."
        )
    found = Contents()
    _collect(block, found)
    # A Reference lists its target a second time.
    return Contents(
        *(list({id(part): part for part in parts}.values()) for parts in vars(found).values())
    )


def _collect(block: Any, found: Contents) -> None:
    for component in block.component_objects(descend_into=False):
        kind = component.ctype
        if kind is Var:
            found.variables.extend(component.values())
        elif kind is Constraint:
            found.constraints.extend(_active(component))
        elif kind is Objective:
            found.objectives.extend(_active(component))
        elif kind in (Block, Complementarity):
            for child in _active(component):
                _collect_child(child, found)
        elif kind.__name__ == "DerivativeVar" or _may_constrain(component):
            remedy = _REMEDIES.get(
                kind.__name__, "Reformulate it as linear constraints, or deactivate it."
            )
            raise ModelError(f"{kind.__name__} '{component.name}' is not supported. {remedy}")


def _collect_child(child: Any, found: Contents) -> None:
    # mpec transformations turn a pair's ctype into Block, but leave its class and its sides.
    if isinstance(child, ComplementarityData):
        if hasattr(child, "_args"):
            found.pairs.append(child)
        if child._decl_order:
            _collect(child, found)
    elif isinstance(child, SubModelData) and not child._replaced_objective:
        found.followers.append(child)
    else:
        _collect(child, found)


def _active(component: Any) -> list[Any]:
    return [data for data in component.values() if data.active] if component.active else []


def _may_constrain(component: Any) -> bool:
    if component.ctype is Suffix or not isinstance(component, ActiveComponent):
        return False
    return bool(_active(component)) if hasattr(component, "values") else component.active
