"""Lists a model's active components, and refuses the kinds that the solver cannot honour.

A bilevel model has several *levels*: the leader, and one for each follower, which is a
``SubModel``. ``contents`` lists one level, and does not look inside the followers below it.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from pyomo.core import Block, Constraint, Objective, Piecewise, SOSConstraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent, Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.mpec.complementarity import Complementarity, ComplementarityData

from pyomo_lpcc.modelling.bilevel.submodel import SubModelData, enclosing_follower
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.problem import ModelError

_DISJUNCTIVE_REMEDY = "Write the choice with complements(...), or apply a gdp transformation."
_GENERAL_REMEDY = "Reformulate it as linear constraints, or deactivate it."
_REMEDIES = {
    "Disjunct": _DISJUNCTIVE_REMEDY,
    "Disjunction": _DISJUNCTIVE_REMEDY,
    "LogicalConstraint": "Apply core.logical_to_linear first.",
    "Arc": "Apply network.expand_arcs first.",
    "DerivativeVar": "Apply a dae discretisation first.",
}
# The names of what Pyomo's mpec transformations put in a pair's block to restate the pair.
_RESTATEMENTS = {"ccon", "ccon_l", "ccon_u", "expr1", "expr2", "expr3", "complements"}


@dataclass
class Contents:
    """The active components of one level. Those of a follower are in ``contents(follower)``."""

    objectives: list[ObjectiveData] = field(default_factory=list)
    constraints: list[ConstraintData] = field(default_factory=list)
    pairs: list[ComplementarityData] = field(default_factory=list)
    sets: list[SOSConstraintData] = field(default_factory=list)  # special ordered sets
    variables: list[VarData] = field(default_factory=list)
    followers: list[SubModelData] = field(default_factory=list)
    # Variables of another level, to which this one holds a Reference.
    borrowed: list[VarData] = field(default_factory=list)


def contents(block: BlockData, blockers: Blockers | None = None) -> Contents:
    """Return the active components of a model or a follower, with those of its inner blocks.

    A component that the solver cannot honour is noted in ``blockers``, for the caller to raise.
    Without ``blockers``, it raises a ``ModelError`` here.
    """
    if not isinstance(block, BlockData):
        raise ModelError(
            f"Expected a ConcreteModel or one block from pyomo.environ, not {type(block).__name__}."
        )
    if not block.parent_component().is_constructed():
        raise ModelError(
            f"Model '{block.name}' is abstract. Solve model.create_instance(...) instead."
        )
    collector = _Collector(block, Blockers() if blockers is None else blockers)
    collector.collect(block)
    if blockers is None:
        collector.blockers.raise_any()
    if collector.has_met_reference:
        return _without_repeats(collector.found)
    return collector.found


def _without_repeats(found: Contents) -> Contents:
    """Return the same contents with each component once. A Reference lists its targets again."""
    unique = {}
    for name, components in vars(found).items():
        by_id = {id(component): component for component in components}
        unique[name] = list(by_id.values())
    return Contents(**unique)


class _Collector:
    """Walks the blocks of one level, and sorts their components into ``found``."""

    def __init__(self, root: BlockData, blockers: Blockers) -> None:
        """Start with nothing found, at the level to which ``root`` belongs.

        A level is the leader or one follower. ``blockers`` collects the reasons to refuse the
        model.
        """
        self.found = Contents()
        self.blockers = blockers
        self.has_met_reference = False
        # The follower whose components are being collected, or None for the leader.
        self.level = root if isinstance(root, SubModelData) else enclosing_follower(root)

    def collect(self, block: BlockData) -> None:
        """Add the active components of ``block`` and of the blocks inside it, or refuse them."""
        list_by_type = {
            Constraint: self.found.constraints,
            Objective: self.found.objectives,
            SOSConstraint: self.found.sets,
        }
        for component in block.component_objects(descend_into=False):
            ctype = component.ctype
            if isinstance(block, ComplementarityData) and _restates_pair(block, component):
                continue
            if ctype is Var:
                self.found.variables += self._of_this_level(component, list(component.values()))
            elif ctype in list_by_type:
                members = self._of_this_level(component, _active_members(component))
                list_by_type[ctype].extend(members)
            elif ctype in (Block, Complementarity, Piecewise):
                for child in self._of_this_level(component, _active_members(component)):
                    self._collect_inner_block(child)
            elif ctype.__name__ == "DerivativeVar" or _may_constrain(component):
                kind = ctype.__name__
                remedy = _REMEDIES.get(kind, _GENERAL_REMEDY)
                self.blockers.refuse(
                    f"{kind} components", f"{kind} '{component.name}' is not supported. {remedy}"
                )

    def _of_this_level(
        self, component: Component, members: list[ComponentData]
    ) -> list[ComponentData]:
        """Return those ``members`` of a component that belong to the level being collected.

        That is all of them, unless the component is a Reference, which does not move its targets to
        another level. Another level's variable is recorded as borrowed. Anything else that a
        follower refers to in another level is refused. A level is the leader or one follower.
        """
        if not component.is_reference():
            return members
        self.has_met_reference = True
        own = []
        for member in members:
            home = enclosing_follower(member)
            if home is self.level or (self.level is None and _is_transformed(home)):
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

    def _collect_inner_block(self, child: BlockData) -> None:
        """Add a block inside the level: as a pair, as a follower, or by its own components.

        A follower that ``lpcc.bilevel_kkt`` has replaced by its KKT conditions counts as an
        ordinary block. All that is found goes in ``self.found``.
        """
        # Pyomo's mpec transformations make a pair's ctype Block, but leave its class and sides.
        if isinstance(child, ComplementarityData):
            if has_sides(child):
                self.found.pairs.append(child)
            has_components = bool(child._decl_order)
            if has_components:
                self.collect(child)
        elif not isinstance(child, SubModelData):
            self.collect(child)
        elif _is_transformed(child):
            outer_level = self.level
            self.level = child
            self.collect(child)
            self.level = outer_level
        else:
            self.found.followers.append(child)


def has_sides(component: ComponentData) -> bool:
    """Say whether a component is a pair that was given its two sides by ``complements(...)``."""
    return hasattr(component, "_args")


def _is_transformed(follower: SubModelData) -> bool:
    """Say whether ``lpcc.bilevel_kkt`` has replaced this follower by its optimality conditions.

    Its components then count as the leader's.
    """
    return bool(follower._replaced_objective)


def _restates_pair(pair: ComplementarityData, component: Component) -> bool:
    """Say whether an mpec transformation put ``component`` in the pair's block to restate it.

    Such a component is skipped, since the pair itself is read.
    """
    # mpec.nl marks its row, whose sign has a meaning only in the NL format.
    is_marked = hasattr(component, "_complementarity")
    name = component.local_name.removeprefix("scaled_")
    return has_sides(pair) and (is_marked or name in _RESTATEMENTS)


def _active_members(component: Component) -> list[ComponentData]:
    """Return the active members of an indexed or scalar component."""
    if not component.active:
        return []
    return [member for member in component.values() if member.active]


def _may_constrain(component: Component) -> bool:
    """Say whether a component of an unknown type is active, and so might restrict the model.

    Sets, parameters and named expressions cannot be deactivated, and restrict nothing.
    """
    if component.ctype is Suffix or not isinstance(component, ActiveComponent):
        return False
    if hasattr(component, "values"):
        return bool(_active_members(component))
    return component.active
