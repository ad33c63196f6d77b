"""The options and the parameters that a study is given."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.var import Var, VarData

from pyomo_lpcc.options import Options, parse_options
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.solve import require_dependencies

Setting = tuple[Any, Any]


def study_options(study: str, options: dict[str, Any]) -> Options:
    settings = parse_options(options)
    require_dependencies(settings)
    if settings.polish == "none":
        raise ValueError(f"{study} needs verified points; leave out polish='none'.")
    return settings


def members(model: Any, given: Any) -> list[Any]:
    """The single parameters in a mutable Param or a fixed Var, its name, or a list of them."""
    if isinstance(given, str):
        if (found := model.find_component(given)) is None:
            raise ModelError(f"The model has no component named '{given}'.")
        return members(model, found)
    if isinstance(given, Param) and not given.mutable:
        raise ModelError(
            f"Param '{given.name}' is not mutable, so the model holds only its old value. "
            "Declare it with mutable=True."
        )
    if isinstance(given, ParamData) or (isinstance(given, VarData) and given.fixed):
        if given.model() is not model.model():
            raise ModelError(f"'{given.name}' belongs to another model. Name this model's own.")
        return [given]
    if isinstance(given, Param | Var) and given.is_indexed():
        return members(model, list(given.values()))
    if isinstance(given, Iterable) and not hasattr(given, "ctype"):
        return [member for part in given for member in members(model, part)]
    raise ModelError(
        f"'{given}' is neither a mutable Param nor a fixed Var. A member of a Param that was "
        "declared without mutable=True is a plain number."
    )
