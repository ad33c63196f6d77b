"""The forms in which ``sweep`` takes its parameters and their values.

A *scenario* is one entry of ``values``. It gives a number to one parameter or to several.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from pyomo.core import Param, Var
from pyomo.core.base.block import BlockData

from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.studies.arguments import Parameter, Parameters, single_parameters


class Assignment(NamedTuple):
    """Give a number to one parameter."""

    parameter: Parameter
    number: float


class Scenario(NamedTuple):
    """Hold a scenario as the table shows it, and the assignments that it stands for."""

    shown: object
    assignments: list[Assignment]


def read_scenarios(
    model: BlockData, parameter: Parameters | None, values: Iterable[object]
) -> tuple[str, list[Scenario]]:
    """Check the arguments of ``sweep``, and return a title for its table and the scenarios.

    ``parameter`` is what to change: one component, a list, or None if each entry of ``values`` is a
    mapping that names its own. Each entry becomes one scenario, the numbers for one solve.
    """
    is_single = parameter is not None and not isinstance(parameter, list | tuple)
    if parameter is None:
        swept = []
    elif is_single:
        swept = [_component(model, parameter)]
    else:
        swept = [_component(model, each) for each in parameter]

    scenarios = []
    for given in values:
        if is_single:
            scenario = Scenario(_without_numpy(given), _assignments(model, swept[0], given))
        elif isinstance(given, Mapping):
            scenario = _scenario_by_name(model, given)
        else:
            scenario = _scenario_in_order(model, swept, given)
        scenarios.append(scenario)

    title = ", ".join(component.name for component in swept) if swept else "scenario"
    return title, scenarios


def _component(model: BlockData, given: Parameters) -> Param | Var | Parameter:
    """Return the component that is given or named, after checking that it holds parameters."""
    single_parameters(model, given)
    return model.find_component(given) if isinstance(given, str) else given


def _without_numpy(given: Any) -> object:
    """Return a NumPy scalar as a plain Python number, and anything else as it is."""
    is_numpy_scalar = getattr(given, "shape", None) == ()
    return given.item() if is_numpy_scalar else given


def _scenario_by_name(model: BlockData, given: Mapping[Parameters, object]) -> Scenario:
    """Read a scenario that maps parameters, or their names, to their entries."""
    shown = {}
    assignments = []
    for key, entry in given.items():
        component = _component(model, key)
        shown[component.name] = entry
        assignments += _assignments(model, component, entry)
    return Scenario(shown, assignments)


def _scenario_in_order(
    model: BlockData, swept: list[Param | Var | Parameter], given: object
) -> Scenario:
    """Read a scenario that is a sequence with one entry for each of the ``swept`` components."""
    if isinstance(given, Iterable):
        given = tuple(given)
    if not isinstance(given, tuple) or len(given) != len(swept):
        raise ValueError(
            f"The scenario {given!r} needs one value for each of {len(swept)} parameters, "
            "or a mapping from parameters to values."
        )
    assignments = []
    for component, entry in zip(swept, given, strict=True):
        assignments += _assignments(model, component, entry)
    return Scenario(given, assignments)


def _assignments(
    model: BlockData, component: Param | Var | Parameter, entry: object
) -> list[Assignment]:
    """Return the assignments that one entry of a scenario makes to the members of ``component``.

    An indexed component takes a mapping by index, a sequence in order, or one number for all.
    """
    if component.is_indexed() and hasattr(entry, "items"):
        assignments = []
        for index, number in entry.items():
            assignments += _assignments(model, component[index], number)
        return assignments

    members = single_parameters(model, component)
    if component.is_indexed() and isinstance(entry, Iterable):
        numbers = list(entry)
    else:
        numbers = [entry] * len(members)
    if len(numbers) != len(members):
        raise ValueError(
            f"'{component.name}' has {len(members)} members, and got {len(numbers)} values."
        )
    return [_checked(member, number) for member, number in zip(members, numbers, strict=True)]


def _checked(parameter: Parameter, number: object) -> Assignment:
    """Return the assignment, or raise a ``ModelError`` if the parameter cannot take the number."""
    if parameter.is_variable_type():
        domain = parameter.domain
    else:
        domain = parameter.parent_component().domain
    if not isinstance(number, Real) or math.isnan(number) or number not in domain:
        raise ModelError(f"{number!r} is not a number in the domain of '{parameter.name}'.")
    return Assignment(parameter, float(number))
