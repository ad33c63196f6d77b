"""Lists a model's active components, and notes the kinds that cannot be honoured."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Objective, Piecewise, SOSConstraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.mpec.complementarity import Complementarity, ComplementarityData

from pyomo_lpcc.modelling.bilevel.submodel import SubModelData, enclosing_follower
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.problem import ModelError

_DISJUNCTIVE = "Write the choice with complements(...), or apply a gdp transformation."
_REMEDIES = {
    "Disjunct": _DISJUNCTIVE,
    "Disjunction": _DISJUNCTIVE,
    "LogicalConstraint": "Apply core.logical_to_linear first.",
    "Arc": "Apply network.expand_arcs first.",
    "DerivativeVar": "Apply a dae discretisation first.",
}
# What the mpec transformations put in a pair's block to restate it. The pair itself is read.
_RESTATEMENTS = {"ccon", "ccon_l", "ccon_u", "expr1", "expr2", "expr3", "complements"}


@dataclass
class Contents:
    """The parts of one level. A follower's own parts are left to ``contents(follower)``."""

    objectives: list[Any] = field(default_factory=list)
    constraints: list[Any] = field(default_factory=list)
    pairs: list[Any] = field(default_factory=list)
    sets: list[Any] = field(default_factory=list)
    variables: list[Any] = field(default_factory=list)
    followers: list[Any] = field(default_factory=list)
    borrowed: list[Any] = field(default_factory=list)  # another level's variables, by Reference


def contents(block: Any, blockers: Blockers | None = None) -> Contents:
    """Without ``blockers`` to note it, a component that cannot be honoured raises at once."""
    if not isinstance(block, BlockData):
        raise ModelError(
            f"Expected a ConcreteModel or one block from pyomo.environ, not {type(block).__name__}."
        )
    if not block.parent_component().is_constructed():
        raise ModelError(
            f"Model '{block.name}' is abstract. Solve model.create_instance(...) instead."
        )
    collector = _Collector(block, blockers or Blockers())
    collector.collect(block)
    if blockers is None:
        collector.blockers.raise_any()
    found = collector.found
    if not collector.has_references:
        return found
    return Contents(
        *(list({id(part): part for part in parts}.values()) for parts in vars(found).values())
    )


class _Collector:
    def __init__(self, root: Any, blockers: Blockers) -> None:
        self.found, self.blockers, self.has_references = Contents(), blockers, False
        self.level = root if isinstance(root, SubModelData) else enclosing_follower(root)

    def collect(self, block: Any) -> None:
        found = self.found
        lists = {Constraint: found.constraints, Objective: found.objectives}
        lists[SOSConstraint] = found.sets
        for component in block.component_objects(descend_into=False):
            kind = component.ctype
            if isinstance(block, ComplementarityData) and _restates(block, component):
                continue
            if kind is Var:
                found.variables += self._own(component, list(component.values()))
            elif kind in lists:
                lists[kind] += self._own(component, _active(component))
            elif kind in (Block, Complementarity, Piecewise):
                for child in self._own(component, _active(component)):
                    self._collect_child(child)
            elif kind.__name__ == "DerivativeVar" or _may_constrain(component):
                name = kind.__name__
                remedy = _REMEDIES.get(
                    name, "Reformulate it as linear constraints, or deactivate it."
                )
                self.blockers.refuse(
                    f"{name} components", f"{name} '{component.name}' is not supported. {remedy}"
                )

    def _own(self, component: Any, members: list[Any]) -> list[Any]:
        """A Reference lists its targets again, but does not move them to another level."""
        if not component.is_reference():
            return members
        self.has_references, own = True, []
        for member in members:
            home = enclosing_follower(member)
            if home is self.level or (self.level is None and home._replaced_objective):
                own.append(member)
            elif component.ctype is Var:
                self.found.borrowed.append(member)
            elif self.level is not None:
                self.blockers.refuse(
                    "References across levels",
                    f"Reference '{component.name}' puts {label(member)} in two levels. "
                    f"Declare it in SubModel '{self.level.name}', or delete the Reference.",
                )
        return own

    def _collect_child(self, child: Any) -> None:
        # mpec transformations turn a pair's ctype into Block, but leave its class and its sides.
        if isinstance(child, ComplementarityData):
            if hasattr(child, "_args"):
                self.found.pairs.append(child)
            if child._decl_order:
                self.collect(child)
        elif not isinstance(child, SubModelData):
            self.collect(child)
        elif child._replaced_objective:
            level, self.level = self.level, child
            self.collect(child)
            self.level = level
        else:
            self.found.followers.append(child)


def _restates(pair: Any, component: Any) -> bool:
    # The row that mpec.nl marks has a sign that only the NL format gives a meaning.
    is_marked = hasattr(component, "_complementarity")
    name = component.local_name.removeprefix("scaled_")
    return hasattr(pair, "_args") and (is_marked or name in _RESTATEMENTS)


def _active(component: Any) -> list[Any]:
    return [data for data in component.values() if data.active] if component.active else []


def _may_constrain(component: Any) -> bool:
    if component.ctype is Suffix or not isinstance(component, ActiveComponent):
        return False
    return bool(_active(component)) if hasattr(component, "values") else component.active
