"""The benchmark's real suite: applications, on public data or on generated networks."""

from __future__ import annotations

import ast
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_lpcc.comparison.applications import operation, power, roads
from pyomo_lpcc.comparison.case import Case, from_model, read_case
from pyomo_lpcc.comparison.families import Recipe
from pyomo_lpcc.comparison.folders import bilevel_case
from pyomo_lpcc.problem import ModelError

METHODS = ("homotopy", "padm", "scip", "scholtes", "big_m")
# Each builder, and the folder that holds the data named by its first argument.
BUILDERS: dict[str, tuple[Callable[..., Any], str | None]] = {
    "tolls": (roads.tolls, "tolls"),
    "bidding": (power.bidding, "grids"),
    "bidding_by_hand": (power.bidding_by_hand, "grids"),
    "outages": (power.outages, "grids"),
    "storage": (operation.storage, None),
    "site": (operation.site, None),
    "retailer": (operation.retailer, None),
    "membrane": (operation.membrane, None),
}
# The peers cannot find the linear form of price times quantity, so every method is given it.
BY_DUALITY = ("tolls", "bidding")


def generated(seed: int) -> list[Recipe]:
    network, grid = roads.road_network(6, 15, seed), power.power_grid(20, seed)
    calls: list[tuple[str, tuple[Any, ...]]] = [
        ("tolls", (network,)),
        ("bidding", (grid, 12, seed)),
        ("outages", (grid, 2)),
        ("storage", (720, seed)),
        ("site", (48, seed)),
        ("retailer", (20, 24, seed)),
        ("membrane", (20, seed)),
    ]
    return [partial(_case, f"{kind}-{seed}", kind, given, {}, None) for kind, given in calls]


def published(data: Path) -> list[Recipe]:
    """The calls in applications.json, the pairs in bilevel-mps.json, and lpcc/*.json."""
    recipes: list[Recipe] = [
        partial(from_call, call, data, known["value"])
        for call, known in json.loads((data / "applications.json").read_bytes()).items()
    ]
    for known in json.loads((data / "bilevel-mps.json").read_bytes()).values():
        mps, aux = (data / "bilevel-mps" / name for name in known["files"])
        recipes.append(partial(bilevel_case, mps, aux, known["objective"], relax=True))
    return recipes + [partial(read_case, path) for path in sorted((data / "lpcc").glob("*.json"))]


def from_call(call: str, data: Path, best: float | None = None) -> Case:
    """``call`` is text such as "bidding('5_pjm', 24, ramps=False)". It is parsed, never run."""
    try:
        node: Any = ast.parse(call, mode="eval").body
        kind, given = node.func.id, [ast.literal_eval(argument) for argument in node.args]
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in node.keywords}
        folder = BUILDERS[kind][1]
    except (SyntaxError, ValueError, AttributeError, KeyError) as error:
        raise ModelError(f"{call!r} is not a call of one of {', '.join(BUILDERS)}.") from error
    if folder is not None:
        given[0] = json.loads((data / folder / f"{given[0]}.json").read_bytes())
    return _case(call, kind, tuple(given), keywords, best)


def _case(
    name: str, kind: str, given: tuple[Any, ...], keywords: dict[str, Any], best: float | None
) -> Case:
    keywords = ({"by_duality": True} if kind in BY_DUALITY else {}) | keywords
    return from_model(name, BUILDERS[kind][0](*given, **keywords), best)
