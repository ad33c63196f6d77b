"""The solver's options as a Pyomo configuration."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

from pyomo.common.config import Bool, ConfigValue, Path
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_lpcc.options import (
    OPTION_FIELDS,
    Options,
    check_name,
    parse_option,
    parse_options,
)


class LPCCConfig(SolverConfig):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.declare("warmstart", ConfigValue(False, Bool, "Start from the variables' values."))
        self.declare("logfile", ConfigValue(None, Path(), "A file to write the log to."))
        for name, option in OPTION_FIELDS.items():
            if name not in self:
                domain = partial(parse_option, name)
                self.declare(
                    name, ConfigValue(option.default, domain, option.metadata["description"])
                )


def configured(base: Any, keywords: Mapping[str, Any]) -> Any:
    """A copy of ``base`` for one call. Later sources win: config, its options, then the call's."""
    keywords = dict(keywords)
    given = [dict(keywords.pop(name, None) or {}) for name in ("solver_options", "options")]
    config = base(preserve_implicit=True)
    for source in (base.solver_options.value(), *given, keywords):
        for name, setting in source.items():
            name = {"timelimit": "time_limit"}.get(name, name)
            check_name(name, config.keys())
            config[name] = parse_option(name, setting) if name in OPTION_FIELDS else setting
    return config


def settings_of(config: Any) -> dict[str, Any]:
    """What the user has set, as plain values."""
    settings = {name: config.get(name).value() for name in config if config.get(name)._userSet}
    if "tee" in settings:
        # A standard stream belongs to its process, and True stands for it in any.
        settings["tee"] = [True if s is sys.stdout else s for s in settings["tee"]]
    return settings | {"solver_options": config.solver_options.value()}


def solver_options(config: Any) -> Options:
    return parse_options({name: config[name] for name in OPTION_FIELDS})
