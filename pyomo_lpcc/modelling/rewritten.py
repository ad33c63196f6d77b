"""Refuses what a transformation has left behind.

Pyomo's transformations rewrite constraints and objectives. They do not see the sides of a
``Complementarity``, the members of an ``SOSConstraint``, or what a ``SubModel`` stands for.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Var

from pyomo_lpcc.modelling.bilevel.submodel import DUALS
from pyomo_lpcc.modelling.components import label, variables_in
from pyomo_lpcc.modelling.contents import Contents
from pyomo_lpcc.modelling.refusals import Blockers

KIND = "Components that a transformation left behind"


def check_transformations(model: Any, parts: Contents, blockers: Blockers) -> None:
    for block in _related_blocks(model, parts):
        if (factors := vars(block).get("component_scaling_factor_map")) is not None:
            scaled = {id(part) for part, factor in factors.items() if factor != 1}
            _check_unseen(parts, scaled, "core.scale_model rescaled", blockers)
            _check_duals(parts, scaled, blockers)
        if (aggregator := vars(block).get("_var_aggregator_info")) is not None:
            merged = set(map(id, aggregator.var_to_z))
            _check_unseen(parts, merged, "contrib.aggregate_vars replaced", blockers)
            for follower in parts.followers if merged else ():
                blockers.refuse(
                    KIND,
                    f"contrib.aggregate_vars has merged variables with no regard to SubModel "
                    f"'{follower.name}'. Solve an untransformed copy.",
                )


def _related_blocks(model: Any, parts: Contents) -> Iterator[Any]:
    """The blocks to which a transformation that matters could have been applied."""
    seen = set()
    holders = {id(c := part.parent_component()): c for part in parts.pairs + parts.sets}
    for block in (model, *parts.followers, *(c.parent_block() for c in holders.values())):
        while block is not None and id(block) not in seen:
            seen.add(id(block))
            yield block
            block = block.parent_block()


def _check_unseen(parts: Contents, changed: set[int], deed: str, blockers: Blockers) -> None:
    for part in parts.pairs + parts.sets if changed else ():
        sides = part._args if hasattr(part, "_args") else [list(part.get_variables())]
        expressions = [e for s in sides for e in (s if isinstance(s, tuple | list) else [s])]
        stale = [v for v in variables_in(expressions) if id(v) in changed]
        # Whether a member is zero does not depend on its scale.
        if stale and (hasattr(part, "_args") or "scale" not in deed):
            blockers.refuse(
                KIND,
                f"{deed} {label(stale[0])}, but not in {label(part)}. "
                "Solve an untransformed copy: this solver scales and presolves by itself.",
            )


def _check_duals(parts: Contents, scaled: set[int], blockers: Blockers) -> None:
    for follower in parts.followers:
        for duals in follower.component_objects(Var, descend_into=False):
            name = duals.local_name
            if name.endswith(f"scaled_{DUALS}") or (name == DUALS and scaled):
                blockers.refuse(
                    KIND,
                    f"core.scale_model has cut '{duals.name}' off from the constraints whose "
                    "duals it holds. Solve an unscaled copy: this solver scales by itself.",
                )
