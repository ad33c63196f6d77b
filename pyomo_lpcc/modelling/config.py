"""Gathers the solver's options from all the places where Pyomo lets a user set them.

Some places last for the solver's life: ``solver.config``, ``solver.options`` and the keywords of
``SolverFactory``. Others last for one call: the keywords of ``solve``, and its ``options``. Any of
them may hold names meant for another solver, which ``option_names.py`` tells from ours.
"""

from __future__ import annotations

import logging
import shlex
import sys
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

from pyomo.common.config import Bool, ConfigValue, Path
from pyomo.contrib.solver.common.config import PersistentSolverConfig

from pyomo_lpcc.option_names import FILE_KEYWORDS, intended_name, our_equivalent
from pyomo_lpcc.options import OPTION_FIELDS, Options, parse_option, parse_options

# Scripts for Pyomo's other solvers set these as attributes of ``config``, so they must exist.
_OTHER_SOLVERS_ATTRIBUTES = ("executable", "rel_gap", "abs_gap")
# Keywords of ``solve`` that are not part of the configuration.
_CALL_KEYWORDS = ("options", "options_string", "suffixes", "report_timing")


class LPCCConfig(PersistentSolverConfig):
    """The solver's ``config``: Pyomo's usual settings, and an entry for each of ``Options``."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Declare the entries. The arguments are those of Pyomo's ``ConfigDict``."""
        super().__init__(*args, **kwargs)
        self.declare(
            "warmstart",
            ConfigValue(
                default=False, domain=Bool, description="Start from the variables' values."
            ),
        )
        self.declare(
            "logfile",
            ConfigValue(default=None, domain=Path(), description="A file to write the log to."),
        )
        for name in _OTHER_SOLVERS_ATTRIBUTES:
            self.declare(name, ConfigValue(description="As for Pyomo's other solvers."))
        for name, option in OPTION_FIELDS.items():
            if name not in self:  # Pyomo has already declared time_limit and threads.
                parse = partial(parse_option, name)
                description = option.metadata["description"]
                self.declare(name, ConfigValue(option.default, parse, description))


def config_for_call(lasting: LPCCConfig, keywords: Mapping[str, Any]) -> LPCCConfig:
    """Return a copy of the solver's ``lasting`` config, with the ``keywords`` of one call applied.

    Where a setting is given twice, the later in this list wins: the config's own entries, its
    ``solver_options``, the call's ``options``, and the call's other keywords. Names that mean
    nothing here draw one warning.
    """
    keywords = dict(keywords)
    call_options: dict[str, Any] = {}
    for source in ("solver_options", "options_string", "options"):
        call_options |= as_mapping(keywords.pop(source, None))
    own_entries = {name: lasting[name] for name in _names_set_by_user(lasting)}
    own_entries.pop("solver_options", None)

    config = lasting(preserve_implicit=True)  # Calling a Pyomo config copies it.
    ignored = _apply(own_entries | lasting.solver_options.value(), config)
    ignored += _apply(call_options | keywords, config)
    if ignored:
        _warn_once(", ".join(sorted(set(ignored))))
    return config


def _names_set_by_user(config: LPCCConfig) -> list[str]:
    """Return the names of the entries of ``config`` that have been assigned a value."""
    return [name for name in config if config.get(name)._userSet]


def _apply(given: Mapping[str, Any], config: LPCCConfig) -> list[str]:
    """Store in ``config`` the ``given`` settings that it knows, and return the others' names.

    Another solver's name for one of our options is honoured, unless our own name is given too. A
    misspelling of one of our names raises a ``ValueError``.
    """
    # "timelimit" is the classic interface's own spelling, and counts as ours.
    given = {"time_limit" if name == "timelimit" else name: given[name] for name in given}
    ignored = []
    for name, setting in given.items():
        if name in OPTION_FIELDS:
            config[name] = parse_option(name, setting)
        elif name in config and name not in _OTHER_SOLVERS_ATTRIBUTES:
            config[name] = setting
        else:
            check_spelling(name, config)
            if setting is None or name in FILE_KEYWORDS:
                continue
            ours = our_equivalent(name)
            if ours is None or ours in given:
                ignored.append(str(name))
            else:
                config[ours] = _translated(name, ours, setting)
    return ignored


def _translated(their_name: str, our_name: str, setting: object) -> object:
    """Return the value of our option that stands for another solver's ``setting``."""
    # To other solvers, a gap of zero means as small as their own tolerances allow.
    is_zero = str(setting).strip("0.") == ""
    if our_name == "optimality_tolerance" and is_zero:
        return OPTION_FIELDS[our_name].default
    try:
        return parse_option(our_name, setting)
    except ValueError as error:
        raise ValueError(f"{their_name} stands for {our_name}. {error}") from None


def check_spelling(name: str, config: LPCCConfig) -> None:
    """Raise a ``ValueError`` if ``name`` is a misspelling of one of the solver's own keywords."""
    if our_equivalent(name) is not None:
        return
    our_names = [known for known in config if known not in _OTHER_SOLVERS_ATTRIBUTES]
    meant = intended_name(name, [*our_names, *_CALL_KEYWORDS])
    if meant is not None:
        raise ValueError(f"Unknown option {name!r}. Did you mean {meant!r}?")


@cache
def _warn_once(names: str) -> None:
    """Warn that these options are ignored. The cache keeps a loop of solves from repeating it."""
    logging.getLogger("pyomo.lpcc").warning(
        "lpcc_homotopy ignores these options, as it lacks them or its own overrule them: %s.",
        names,
    )


def as_mapping(options: Mapping[str, Any] | str | None) -> dict[str, Any]:
    """Return options as a new dict. They may be a mapping, None, or text like "seed=3 effort=2"."""
    if not options:
        return {}
    if not isinstance(options, str):
        return dict(options)
    words = shlex.split(options)
    is_quoted_as_a_whole = len(words) == 1 and options.strip()[0] in "'\""
    if is_quoted_as_a_whole:
        words = shlex.split(words[0])
    for word in words:
        if "=" not in word:
            raise ValueError(
                f"Write solver options as name=value, separated by spaces, not {word!r}."
            )
    return dict(word.split("=", 1) for word in words)


def settings_of(config: LPCCConfig) -> dict[str, Any]:
    """Return what the user has set in ``config`` as plain values, for pickling a solver."""
    settings = {name: config.get(name).value() for name in _names_set_by_user(config)}
    if "tee" in settings:
        # sys.stdout belongs to its process, and True stands for it in any other.
        settings["tee"] = [True if stream is sys.stdout else stream for stream in settings["tee"]]
    settings["solver_options"] = config.solver_options.value()
    return settings


def solver_options(config: LPCCConfig) -> Options:
    """Return the ``Options`` in a Pyomo config, without the settings that only Pyomo uses."""
    return parse_options({name: config[name] for name in OPTION_FIELDS})
