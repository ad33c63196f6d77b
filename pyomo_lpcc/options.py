"""The one table of the solver's options: the default of each, what it accepts and what it does.

Pyomo's configuration, the checks of ``solve`` and the lists in ``help`` are all made from the
fields of ``Options``. To add an option, add a field there and a row in docs/reference.md.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any

from pyomo_lpcc.homotopy.watson_start import WatsonStart
from pyomo_lpcc.option_names import intended_name, our_equivalent

# Turns what a user gave, perhaps as text, into an option's value, or raises a ValueError.
Parser = Callable[[Any], Any]


def _number(kind: type, least: float, *, strictly: bool = False) -> Parser:
    """Return a parser for an ``int`` or ``float`` of at least ``least``, or strictly above it."""
    noun = "a whole number" if kind is int else "a number"
    limit = f"above {least}" if strictly else f"of at least {least}"
    complaint = f"expected {noun} {limit}"

    def parse(given: object) -> float:
        """Return ``given`` as a number, unless that rounds it or it is out of range."""
        try:
            number = kind(given)
            is_exact = isinstance(given, str) or number == given
        except (TypeError, ValueError, OverflowError):
            raise ValueError(complaint) from None
        is_too_small = number <= least if strictly else number < least
        if not is_exact or math.isnan(number) or is_too_small:
            raise ValueError(complaint)
        return number

    return parse


def _one_of(*choices: object) -> Parser:
    """Return a parser that accepts each of ``choices``, or its text in any letter case."""

    def parse(given: object) -> object:
        """Return the choice that ``given`` stands for."""
        for choice in choices:
            if given == choice or str(given).lower() == str(choice).lower():
                return choice
        raise ValueError("expected one of " + ", ".join(map(repr, choices)))

    return parse


def _flag(given: object) -> bool:
    """Parse True or False, which may also be written as text, or as 1 or 0."""
    if str(given) in ("1", "0"):
        return str(given) == "1"
    return _one_of(True, False)(given)


def _executor(given: Executor) -> Executor:
    """Accept any object with an executor's ``submit`` method."""
    if not callable(getattr(given, "submit", None)):
        raise ValueError("expected a concurrent.futures.Executor")
    return given


def _watson_start(given: WatsonStart | Mapping[str, Any]) -> WatsonStart:
    """Accept a ``WatsonStart``, or a mapping of its arguments."""
    if isinstance(given, WatsonStart):
        return given
    return WatsonStart(**given)


def _option(default: object, parse: Parser, description: str) -> Any:
    """Return the dataclass field for an option, with its parser and its text for ``help``."""
    return field(default=default, metadata={"parse": parse, "description": description})


_POSITIVE = _number(float, 0, strictly=True)


@dataclass(frozen=True)
class Options:
    """The options of one solve. ``parse_options`` makes them from a user's keywords."""

    seed: int = _option(
        0,
        _number(int, 0),
        "The seed of all random choices. Equal seeds give equal results, whatever the number of "
        "workers.",
    )
    effort: float = _option(
        1.0,
        _POSITIVE,
        "How long the search may go on without finding anything better, as a multiple of the "
        "usual amount. With float('inf') it goes on until the time limit, a proof or Ctrl-C.",
    )
    starts: int | None = _option(
        None,
        _number(int, 1),
        "How many homotopy curves to track, each from its own starting point. By default the "
        "search decides, by how useful further curves turn out to be.",
    )
    search_nodes: int | None = _option(
        None,
        _number(int, 0),
        "How many LPs the search for a better point may solve in each independent part of the "
        "model. 0 turns the search off. By default, effort sets the limit.",
    )
    time_limit: float | None = _option(
        None,
        _number(float, 0),
        "The seconds of wall time after which the best verified point so far is returned. By "
        "default there is no limit.",
    )
    feasibility_tolerance: float = _option(
        1e-6,
        _POSITIVE,
        "The most by which a feasible point may violate a bound, a constraint or a "
        "complementarity pair, in the model's own units.",
    )
    optimality_tolerance: float = _option(
        1e-6,
        _POSITIVE,
        "A point is called optimal when the relative gap between its objective and a proved "
        "bound is at most this.",
    )
    polish: str = _option(
        "highs",
        _one_of("highs", "ipopt", "none"),
        "What turns the end of a curve into an exact point. 'highs' solves LPs or QPs. 'ipopt' "
        "then solves the best point's piece again with Ipopt. 'none' returns the end of the "
        "curve as it is.",
    )
    ipopt_options: Mapping[str, Any] | None = _option(
        None,
        dict,
        "A dict of options that are passed to Ipopt, with polish='ipopt' or on a nonlinear model.",
    )
    prove_global: bool = _option(
        False,
        _flag,
        "Go on until the answer is proved globally optimal, which can take much longer. It needs "
        "PySCIPOpt.",
    )
    local_as_optimal: bool = _option(
        False,
        _flag,
        "Give a certified local minimum the classic termination_condition 'optimal', as Ipopt "
        "does, and not 'locallyOptimal'. The status in the Result stays exact, and a time limit "
        "or Ctrl-C is still reported.",
    )
    homotopy: str = _option(
        "tailored",
        _one_of("tailored", "watson"),
        "Which homotopy map defines the curves: 'tailored', this solver's own, or 'watson', that "
        "of the paper by Watson, Billups, Mitchell and Easterling, for linear objectives.",
    )
    folds: str | None = _option(
        None,
        _one_of("jump", "follow"),
        "What to do where a curve turns back: 'jump' across, which is fast, or 'follow' the true "
        "curve. By default the tailored map jumps. The paper's map always follows.",
    )
    damping: str = _option(
        "linear",
        _one_of("tanh", "linear"),
        "How the damping term of the paper's map fades along the curve: 'linear', or 'tanh' as "
        "the paper prints it.",
    )
    damping_sign: int = _option(
        -1,
        _one_of(1, -1),
        "The sign of that damping term. The paper prints +1, but -1 gives shorter curves.",
    )
    watson_start: WatsonStart | None = _option(
        None,
        _watson_start,
        "A WatsonStart with the starting point of the first curve of the paper's map. By default "
        "it is drawn from the seed.",
    )
    max_steps: int | None = _option(
        None,
        _number(int, 1),
        "The most steps to take along one curve. By default it is 1,000 when jumping across "
        "folds, and 5,000 when following them.",
    )
    keep_path: bool = _option(
        False, _flag, "Keep the points along the curve, so that plot_path can draw it."
    )
    factorisation: str = _option(
        "auto",
        _one_of("auto", "dense", "sparse"),
        "How to factorise the linear system of each step when jumping across folds: 'dense', "
        "'sparse', or 'auto' to choose from the pattern of nonzeros.",
    )
    memory_limit: float = _option(
        4.0,
        _POSITIVE,
        "The gigabytes that one matrix factorisation may take. A larger one raises MemoryError "
        "before it is allocated.",
    )
    threads: int = _option(
        1,
        _number(int, 0),
        "How many threads the linear algebra library (BLAS) may use in each process. 0 leaves "
        "its setting as it is.",
    )
    workers: int = _option(1, _number(int, 1), "How many processes share the work of the search.")
    executor: Executor | None = _option(
        None,
        _executor,
        "A concurrent.futures.Executor, such as a Dask client's, that runs the search's jobs in "
        "place of the solver's own worker processes.",
    )

    @property
    def jumping(self) -> bool:
        """Say whether curves jump across their folds (turning points) and do not follow them."""
        return self.homotopy == "tailored" and self.folds != "follow"

    def __post_init__(self) -> None:
        """Refuse options that contradict each other."""
        if self.watson_start is not None and self.homotopy != "watson":
            raise ValueError("watson_start needs homotopy='watson'.")
        if self.homotopy == "watson" and self.folds == "jump":
            raise ValueError("homotopy='watson' follows its folds; leave out folds='jump'.")
        if self.prove_global and self.polish == "none":
            raise ValueError("prove_global needs LP steps; leave out polish='none'.")


OPTION_FIELDS = {option.name: option for option in fields(Options)}


def parse_option(name: str, given: object) -> Any:
    """Check what a user gave for the option ``name``, and return the value to use.

    None means the default, and text is read as on a command line. An unknown name or an invalid
    value raises a ``ValueError`` that names the option.
    """
    if name not in OPTION_FIELDS:
        raise ValueError(f"Unknown option {name!r}. {_hint_for(name)}")
    if given is None:
        if name == "polish":
            raise ValueError("Option polish=None is ambiguous: write 'none' for the raw endpoint.")
        return OPTION_FIELDS[name].default
    parse = OPTION_FIELDS[name].metadata["parse"]
    try:
        return parse(given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Option {name}={given!r} is not valid: {error}.") from None


def _hint_for(unknown_name: str) -> str:
    """Return a sentence that suggests the option that was meant, or else lists them all."""
    meant = our_equivalent(unknown_name)
    if meant is None:
        meant = intended_name(unknown_name, OPTION_FIELDS)
    if meant is None:
        return f"The options are {', '.join(OPTION_FIELDS)}."
    return f"Did you mean {meant!r}?"


def parse_options(given: Mapping[str, object]) -> Options:
    """Check a user's options, given by name, and return them with defaults for the rest."""
    return Options(**{name: parse_option(name, value) for name, value in given.items()})


def describe_options() -> str:
    """Return every option with its default and meaning, as a NumPy-style list of parameters."""
    lines = []
    for name, option in OPTION_FIELDS.items():
        lines.append(f"{name} : default {option.default!r}")
        meaning = textwrap.fill(option.metadata["description"], width=84)
        lines.append(textwrap.indent(meaning, "    "))
    return "\n".join(lines)


def list_options_in_docstring(function: Callable[..., object]) -> None:
    """Replace the line "{options}" in a function's docstring with ``describe_options()``."""
    if function.__doc__ is None:  # Python's -OO drops docstrings.
        return
    before, _, after = function.__doc__.partition("{options}")
    indentation = before.rpartition("\n")[2]
    function.__doc__ = before + textwrap.indent(describe_options(), indentation).lstrip() + after
