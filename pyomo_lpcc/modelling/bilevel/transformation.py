"""The ``lpcc.bilevel_kkt`` transformation."""

from __future__ import annotations

from typing import Any

from pyomo.core import Transformation, TransformationFactory

from pyomo_lpcc.modelling.bilevel.conditions import derive_conditions
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.problem import ModelError

BLOCK_NAME = "lpcc_kkt"


@TransformationFactory.register(
    "lpcc.bilevel_kkt", doc="Replace each SubModel's objective by its KKT conditions."
)
class BilevelKKT(Transformation):
    """Adds the block ``lpcc_kkt`` to each active SubModel, and deactivates its objective."""

    def _apply_to(self, model: Any) -> None:
        followers = derive_conditions(contents(model).followers)
        for conditions in followers:
            block = conditions.follower.block
            if hasattr(block, BLOCK_NAME):
                raise ModelError(
                    f"SubModel '{block.name}' already has a '{BLOCK_NAME}'. Rename that component."
                )
        for conditions in followers:
            block, objective = conditions.follower.block, conditions.follower.objective
            block.add_component(BLOCK_NAME, conditions.block)
            block._replaced_objective = (objective,)
            objective.deactivate()
