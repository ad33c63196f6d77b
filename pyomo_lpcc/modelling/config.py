"""The solver's options as a Pyomo configuration."""

from __future__ import annotations

import logging
import shlex
import sys
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

from pyomo.common.config import Bool, ConfigValue, Path
from pyomo.contrib.solver.common.config import PersistentSolverConfig

from pyomo_lpcc.option_names import FILE_KEYWORDS, equivalent, misspelt
from pyomo_lpcc.options import OPTION_FIELDS, Options, parse_option, parse_options

# Scripts for Pyomo's other solvers set these as attributes of ``config``.
_BORROWED = ("executable", "rel_gap", "abs_gap")
_CALL_KEYWORDS = ("options", "options_string", "suffixes", "report_timing")


class LPCCConfig(PersistentSolverConfig):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.declare("warmstart", ConfigValue(False, Bool, "Start from the variables' values."))
        self.declare("logfile", ConfigValue(None, Path(), "A file to write the log to."))
        for name in _BORROWED:
            self.declare(name, ConfigValue(description="As for Pyomo's other solvers."))
        for name, option in OPTION_FIELDS.items():
            if name not in self:
                domain = partial(parse_option, name)
                self.declare(
                    name, ConfigValue(option.default, domain, option.metadata["description"])
                )


def configured(base: Any, keywords: Mapping[str, Any]) -> Any:
    """A copy of ``base`` for one call. Later sources win: config, its options, then the call's."""
    keywords = dict(keywords)
    call: dict[str, Any] = {}
    for source in ("solver_options", "options_string", "options"):
        call |= as_mapping(keywords.pop(source, None))
    config = base(preserve_implicit=True)
    lasting = {name: base[name] for name in base if base.get(name)._userSet}
    lasting.pop("solver_options", None)
    unused = _apply(lasting | base.solver_options.value(), config) + _apply(call | keywords, config)
    if unused:
        _warn_once(", ".join(sorted(set(unused))))
    return config


def _apply(given: Mapping[str, Any], config: Any) -> list[str]:
    """Set what has a meaning here, and return the other names. Our own name beats another's."""
    given = {"time_limit" if name == "timelimit" else name: given[name] for name in given}
    unused = []
    for name, setting in given.items():
        if name in config and name not in _BORROWED:
            config[name] = parse_option(name, setting) if name in OPTION_FIELDS else setting
            continue
        check_spelling(name, config)
        if setting is None or name in FILE_KEYWORDS:
            continue
        ours = equivalent(name)
        if ours is None or ours in given:
            unused.append(str(name))
            continue
        # Elsewhere a gap of zero means as small as the solver's own tolerances allow.
        is_zero_gap = ours == "optimality_tolerance" and str(setting).strip("0.") == ""
        try:
            config[ours] = parse_option(ours, None if is_zero_gap else setting)
        except ValueError as error:
            raise ValueError(f"{name} stands for {ours}. {error}") from None
    return unused


def check_spelling(name: str, config: Any) -> None:
    ours = [*(known for known in config if known not in _BORROWED), *_CALL_KEYWORDS]
    if not equivalent(name) and (meant := misspelt(name, ours)):
        raise ValueError(f"Unknown option {name!r}. Did you mean {meant!r}?")


@cache
def _warn_once(names: str) -> None:
    logging.getLogger("pyomo.lpcc").warning(
        "lpcc_homotopy ignores these options, as it lacks them or its own overrule them: %s.",
        names,
    )


def as_mapping(options: Any) -> dict[str, Any]:
    """Takes a mapping, None, or the text of ``--solver-options``."""
    if not isinstance(options, str):
        return dict(options or {})
    words = shlex.split(options)
    if len(words) == 1 and options.strip()[0] in "'\"":
        words = shlex.split(words[0])
    for word in words:
        if "=" not in word:
            raise ValueError(
                f"Write solver options as name=value, separated by spaces, not {word!r}."
            )
    return dict(word.split("=", 1) for word in words)


def settings_of(config: Any) -> dict[str, Any]:
    """What the user has set, as plain values."""
    settings = {name: config.get(name).value() for name in config if config.get(name)._userSet}
    if "tee" in settings:
        # A standard stream belongs to its process, and True stands for it in any.
        settings["tee"] = [True if s is sys.stdout else s for s in settings["tee"]]
    return settings | {"solver_options": config.solver_options.value()}


def solver_options(config: Any) -> Options:
    return parse_options({name: config[name] for name in OPTION_FIELDS})
