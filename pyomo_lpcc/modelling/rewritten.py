"""Refuses a model that one of Pyomo's transformations has rewritten only in part.

``core.scale_model`` and ``contrib.aggregate_vars`` rewrite constraints and objectives. They do not
see the sides of a ``Complementarity``, the members of an ``SOSConstraint``, or what a ``SubModel``
stands for. If they change a variable that those use, the model no longer means what it did.
"""

from __future__ import annotations

from collections.abc import Iterator

from pyomo.core import Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.mpec.complementarity import ComplementarityData

from pyomo_lpcc.modelling.bilevel.submodel import DUALS
from pyomo_lpcc.modelling.components import label, variables_in
from pyomo_lpcc.modelling.contents import Contents, has_sides
from pyomo_lpcc.modelling.refusals import Blockers

KIND = "Components that a transformation left behind"


def check_transformations(model: BlockData, parts: Contents, blockers: Blockers) -> None:
    """Note in ``blockers`` each pair, set or follower in ``parts`` that a transformation broke.

    The two transformations are recognised by the records that they leave on their block.
    """
    for block in _blocks_that_matter(model, parts):
        factors = vars(block).get("component_scaling_factor_map")
        if factors is not None:
            scaled_ids = {id(component) for component, factor in factors.items() if factor != 1}
            # Special ordered sets are safe: whether a member is zero does not depend on its scale.
            _refuse_users_of(scaled_ids, parts.pairs, "core.scale_model rescaled", blockers)
            _refuse_scaled_duals(parts, bool(scaled_ids), blockers)
        aggregator = vars(block).get("_var_aggregator_info")
        if aggregator is not None and len(aggregator.var_to_z) > 0:
            merged_ids = {id(variable) for variable in aggregator.var_to_z}
            users = parts.pairs + parts.sets
            _refuse_users_of(merged_ids, users, "contrib.aggregate_vars replaced", blockers)
            for follower in parts.followers:
                blockers.refuse(
                    KIND,
                    f"contrib.aggregate_vars has merged variables with no regard to SubModel "
                    f"'{follower.name}'. Solve an untransformed copy.",
                )


def _blocks_that_matter(model: BlockData, parts: Contents) -> Iterator[BlockData]:
    """Yield once each block that is or contains the model, a follower, a pair or a set."""
    # Many pairs share one indexed component, whose block is looked up only once.
    components = {}
    for member in parts.pairs + parts.sets:
        component = member.parent_component()
        components[id(component)] = component
    holders = [component.parent_block() for component in components.values()]
    seen_ids = set()
    for block in (model, *parts.followers, *holders):
        while block is not None and id(block) not in seen_ids:
            seen_ids.add(id(block))
            yield block
            block = block.parent_block()


def _refuse_users_of(
    changed_ids: set[int],
    candidates: list[ComplementarityData | SOSConstraintData],
    what_happened: str,
    blockers: Blockers,
) -> None:
    """Refuse each pair or set among ``candidates`` that uses a variable with one of these ids.

    ``what_happened`` starts the message, as in "core.scale_model rescaled".
    """
    if not changed_ids:
        return
    for candidate in candidates:
        changed = [variable for variable in _variables_of(candidate) if id(variable) in changed_ids]
        if changed:
            blockers.refuse(
                KIND,
                f"{what_happened} {label(changed[0])}, but not in {label(candidate)}. "
                "Solve an untransformed copy: this solver scales and presolves by itself.",
            )


def _variables_of(component: ComplementarityData | SOSConstraintData) -> list[VarData]:
    """Return the variables in the two sides of a pair, or the members of a special ordered set."""
    if not has_sides(component):
        return variables_in(component.get_variables())
    expressions = []
    for side in component._args:
        if isinstance(side, tuple | list):  # written as (lower, body, upper)
            expressions += list(side)
        else:
            expressions.append(side)
    return variables_in(expressions)


def _refuse_scaled_duals(parts: Contents, is_anything_scaled: bool, blockers: Blockers) -> None:
    """Refuse followers whose ``dual_of`` variables ``core.scale_model`` has made meaningless.

    That is so if it renamed those variables, or if it scaled anything in the model.
    """
    for follower in parts.followers:
        for variable in follower.component_objects(Var, descend_into=False):
            name = variable.local_name
            if name.endswith(f"scaled_{DUALS}") or (name == DUALS and is_anything_scaled):
                blockers.refuse(
                    KIND,
                    f"core.scale_model has cut '{variable.name}' off from the constraints whose "
                    "duals it holds. Solve an unscaled copy: this solver scales by itself.",
                )
