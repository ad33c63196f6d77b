"""The ``lpcc.bilevel_kkt`` transformation."""

from __future__ import annotations

from typing import Any

from pyomo.core import Transformation, TransformationFactory

from pyomo_lpcc.modelling.bilevel.conditions import kkt_block
from pyomo_lpcc.modelling.bilevel.follower import read_followers
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.modelling.rewritten import check_transformations
from pyomo_lpcc.problem import ModelError

BLOCK_NAME = "lpcc_kkt"


@TransformationFactory.register(
    "lpcc.bilevel_kkt", doc="Replace each SubModel's objective by its KKT conditions."
)
class BilevelKKT(Transformation):
    """Adds the block ``lpcc_kkt`` to each active SubModel, and deactivates its objective."""

    def _apply_to(self, model: Any) -> None:
        parts, blockers = contents(model), Blockers()
        check_transformations(model, parts, blockers)
        blockers.raise_any()
        followers = read_followers(parts.followers)
        for block in parts.followers:
            if hasattr(block, BLOCK_NAME):
                raise ModelError(
                    f"SubModel '{block.name}' already has a '{BLOCK_NAME}'. Rename that component."
                )
        for follower, conditions in [(follower, kkt_block(follower)[0]) for follower in followers]:
            block, objective = follower.block, follower.objective
            block.add_component(BLOCK_NAME, conditions)
            block._replaced_objective = (objective,)
            objective.deactivate()
