"""The forms in which ``sweep`` takes its parameters and their values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.studies.arguments import Setting, members


def scenarios(
    model: Any, parameter: Any, values: Iterable[Any]
) -> tuple[str, list[Any], list[list[Setting]]]:
    """A title, the values as they are shown, and the settings that each stands for."""
    is_several = isinstance(parameter, list | tuple)
    listed = list(parameter) if is_several else [] if parameter is None else [parameter]
    listed = [
        model.find_component(p) if isinstance(p, str) and members(model, p) else p for p in listed
    ]
    members(model, listed)
    shown, changes = [], []
    for given in values:
        if listed and not is_several:
            couples = [(listed[0], given)]
        elif isinstance(given, Mapping):
            couples = [
                (model.find_component(key) if isinstance(key, str) else key, x)
                for key, x in given.items()
                if members(model, key)
            ]
            given = {component.name: x for component, x in couples}
        elif isinstance(given, Iterable) and len(given := tuple(given)) == len(listed):
            couples = list(zip(listed, given, strict=True))
        else:
            raise ValueError(
                f"The scenario {given!r} needs one value for each of {len(listed)} parameters, "
                "or a mapping from parameters to values."
            )
        shown.append(given.item() if getattr(given, "shape", None) == () else given)
        changes.append([setting for couple in couples for setting in _settings(model, *couple)])
    return ", ".join(component.name for component in listed) or "scenario", shown, changes


def _settings(model: Any, component: Any, given: Any) -> list[Setting]:
    """An indexed one takes a mapping by index, a sequence in order, or one number for all."""
    if component.is_indexed() and hasattr(given, "items"):
        return [one for index, x in given.items() for one in _settings(model, component[index], x)]
    each = members(model, component)
    numbers = (
        list(given)
        if component.is_indexed() and isinstance(given, Iterable)
        else [given] * len(each)
    )
    if len(numbers) != len(each):
        raise ValueError(
            f"'{component.name}' has {len(each)} members, and got {len(numbers)} values."
        )
    for member, number in zip(each, numbers, strict=True):
        domain = member.domain if member.is_variable_type() else member.parent_component().domain
        if not isinstance(number, Real) or math.isnan(number) or number not in domain:
            raise ModelError(f"{number!r} is not a number in the domain of '{member.name}'.")
    return [(member, float(number)) for member, number in zip(each, numbers, strict=True)]
