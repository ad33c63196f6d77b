"""The ``lpcc.bilevel_kkt`` transformation, which puts the followers' KKT conditions in a model."""

from __future__ import annotations

from pyomo.core import Transformation, TransformationFactory
from pyomo.core.base.block import BlockData

from pyomo_lpcc.modelling.bilevel.conditions import write_conditions
from pyomo_lpcc.modelling.bilevel.symbolic import read_followers
from pyomo_lpcc.modelling.contents import contents
from pyomo_lpcc.modelling.refusals import Blockers
from pyomo_lpcc.modelling.rewritten import check_transformations
from pyomo_lpcc.problem import ModelError

BLOCK_NAME = "lpcc_kkt"


@TransformationFactory.register(
    "lpcc.bilevel_kkt", doc="Replace each SubModel's objective by its KKT conditions."
)
class BilevelKKT(Transformation):
    """Turn a bilevel model into a single-level model with ``Complementarity`` components.

    The solver does not need this. Use it to see the conditions, or to pass the model to another
    solver. Get it with ``TransformationFactory("lpcc.bilevel_kkt")``. Then ``apply_to(model)``
    changes a model in place, and ``create_using(model)`` returns a changed copy.

    Each active ``SubModel`` has its objective deactivated, and gains a block ``lpcc_kkt`` with
    the components ``multiplier``, ``stationarity``, ``slackness`` and ``dual_value``. They follow
    later changes to mutable parameters. Convexity, which variables are fixed, which limits are
    finite and the condition of an ``Expr_if`` are read only once.

    Raises
    ------
    ModelError
        If a follower has no KKT conditions that describe its optimum, as when it is nonconvex or
        has integer variables. The model is then left as it was.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> from pyomo_lpcc import SubModel
    >>> m = pyo.ConcreteModel()
    >>> m.price = pyo.Var(bounds=(0, 10))
    >>> m.buyer = SubModel()
    >>> m.buyer.amount = pyo.Var(bounds=(0, 5))
    >>> m.buyer.cost = pyo.Objective(expr=(m.price - 8) * m.buyer.amount)
    >>> single = pyo.TransformationFactory("lpcc.bilevel_kkt").create_using(m)
    >>> list(single.buyer.lpcc_kkt.slackness)
    [('buyer.amount', 'lower'), ('buyer.amount', 'upper')]
    >>> single.buyer.cost.active
    False
    """

    def _apply_to(self, model: BlockData) -> None:
        """Add each follower's conditions to the model, and deactivate its objective."""
        parts = contents(model)
        blockers = Blockers()
        check_transformations(model, parts, blockers)
        blockers.raise_any()
        followers = read_followers(parts.followers)
        for follower in followers:
            if hasattr(follower.block, BLOCK_NAME):
                raise ModelError(
                    f"SubModel '{follower.block.name}' already has a '{BLOCK_NAME}'. "
                    "Rename that component."
                )
            write_conditions(follower)
        # The model is only changed now, when nothing more can be refused.
        for follower in followers:
            follower.block.add_component(BLOCK_NAME, follower.kkt)
            follower.block._replaced_objective = (follower.objective,)
            follower.objective.deactivate()
