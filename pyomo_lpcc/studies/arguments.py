"""Checks of the options, the parameters and the model that a study is given."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, TypeAlias

from pyomo.core.base.block import BlockData
from pyomo.core.base.param import Param, ParamData
from pyomo.core.base.var import Var, VarData

from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.options import Options, parse_options
from pyomo_lpcc.problem import ModelError
from pyomo_lpcc.solve import require_dependencies

# One number of a model that can be changed: a member of a mutable Param or of a fixed Var.
Parameter: TypeAlias = "ParamData | VarData"
# The ways in which a user can name one or more of them.
Parameters: TypeAlias = "Parameter | Param | Var | str | Iterable[Parameters]"


def study_options(study: str, options: dict[str, Any]) -> Options:
    """Return the solver's options for the study of this name, or raise if it cannot use them."""
    parsed = parse_options(options)
    require_dependencies(parsed)
    if parsed.polish == "none":
        raise ValueError(f"{study} needs verified points; leave out polish='none'.")
    return parsed


def require_values(variables: list[VarData]) -> None:
    """Raise a ``ModelError`` that names the first of the variables that has no value."""
    for variable in variables:
        if variable.value is None:
            raise ModelError(f"{label(variable)} has no value. Solve the model first.")


def single_parameters(model: BlockData, given: Parameters) -> list[Parameter]:
    """Return the single parameters in a mutable Param or a fixed Var, its name, or a list of them.

    Anything else, and a component of another model, raises a ``ModelError``.
    """
    if isinstance(given, str):
        component = model.find_component(given)
        if component is None:
            raise ModelError(f"The model has no component named '{given}'.")
        return single_parameters(model, component)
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
        return single_parameters(model, list(given.values()))
    is_component = hasattr(given, "ctype")
    if isinstance(given, Iterable) and not is_component:
        parameters = []
        for part in given:
            parameters += single_parameters(model, part)
        return parameters
    raise ModelError(
        f"'{given}' is neither a mutable Param nor a fixed Var. A member of a Param that was "
        "declared without mutable=True is a plain number."
    )
