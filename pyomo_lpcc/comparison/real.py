"""The benchmark's suite "real": applications, on public data or on generated networks."""

from __future__ import annotations

import ast
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyomo.environ as pyo

from pyomo_lpcc.comparison.applications import operation, power, roads
from pyomo_lpcc.comparison.case import Case, Recipe, from_model, read_case
from pyomo_lpcc.comparison.folders import bilevel_case
from pyomo_lpcc.problem import ModelError


class Application(NamedTuple):
    """Say how the model of one application is built."""

    build: Callable[..., pyo.ConcreteModel]
    # The subfolder of the public data with the network that is the first argument, if it needs one.
    data_folder: str | None = None
    # The other methods cannot find the linear form of price times quantity. Where a model has such
    # a term, this says that every method is given the linear form.
    by_duality: bool = False


APPLICATIONS = {
    "tolls": Application(roads.tolls, "tolls", by_duality=True),
    "bidding": Application(power.bidding, "grids", by_duality=True),
    "bidding_by_hand": Application(power.bidding_by_hand, "grids"),
    "outages": Application(power.outages, "grids"),
    "storage": Application(operation.storage),
    "site": Application(operation.site),
    "retailer": Application(operation.retailer),
    "membrane": Application(operation.membrane),
}


def generated(seed: int) -> list[Recipe]:
    """Return recipes for seven applications whose data are all drawn from the seed.

    A recipe is a function of no arguments that builds one test problem.
    """
    network = roads.road_network(side=6, trips=15, seed=seed)
    grid = power.power_grid(buses=20, seed=seed)
    arguments_by_kind: dict[str, list[Any]] = {
        "tolls": [network],
        "bidding": [grid, 12, seed],
        "outages": [grid, 2],
        "storage": [720, seed],
        "site": [48, seed],
        "retailer": [20, 24, seed],
        "membrane": [20, seed],
    }
    return [
        partial(_build_case, f"{kind}-{seed}", kind, arguments, {}, None)
        for kind, arguments in arguments_by_kind.items()
    ]


def published(data: Path) -> list[Recipe]:
    """Return recipes for the public problems in the folder ``data``, with their best known values.

    They are the calls listed in applications.json, the MPS and AUX files listed in
    bilevel-mps.json, and the instance files in lpcc/.
    """
    recipes: list[Recipe] = []
    for call, known in json.loads((data / "applications.json").read_bytes()).items():
        recipes.append(partial(from_call, call, data, known["value"]))
    for known in json.loads((data / "bilevel-mps.json").read_bytes()).values():
        mps, aux = [data / "bilevel-mps" / name for name in known["files"]]
        recipes.append(partial(bilevel_case, mps, aux, known["objective"], relax=True))
    for path in sorted((data / "lpcc").glob("*.json")):
        recipes.append(partial(read_case, path))
    return recipes


def from_call(call: str, data: Path, best: float | None = None) -> Case:
    """Build the case that a text such as "bidding('5_pjm', 24, ramps=False)" describes.

    The text is parsed and never run. If the application needs a network, its first argument names
    a file within the folder ``data``. ``best`` is the best known value.
    """
    try:
        tree: Any = ast.parse(call, mode="eval").body
        kind = tree.func.id
        arguments = [ast.literal_eval(argument) for argument in tree.args]
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in tree.keywords}
        folder = APPLICATIONS[kind].data_folder
    except (SyntaxError, ValueError, AttributeError, KeyError) as error:
        raise ModelError(f"{call!r} is not a call of one of {', '.join(APPLICATIONS)}.") from error
    if folder is not None:
        network_file = data / folder / f"{arguments[0]}.json"
        arguments[0] = json.loads(network_file.read_bytes())
    return _build_case(call, kind, arguments, keywords, best)


def _build_case(
    name: str, kind: str, arguments: list[Any], keywords: dict[str, Any], best: float | None
) -> Case:
    """Build the model of the application ``kind`` from these arguments, and return its case.

    ``name`` labels the case, and ``best`` is its best known objective value, if any.
    """
    application = APPLICATIONS[kind]
    # The other methods cannot linearise price times quantity, so all get its linear form.
    if application.by_duality:
        keywords = {"by_duality": True, **keywords}
    return from_model(name, application.build(*arguments, **keywords), best)
