"""Every option once: its default, what it accepts and what it does."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any

from pyomo_lpcc.homotopy.watson_start import WatsonStart
from pyomo_lpcc.option_names import equivalent, misspelt

Parser = Callable[[Any], Any]


def _number(kind: type, least: float, *, strictly: bool = False) -> Parser:
    def parse(given: Any) -> Any:
        wanted = "a whole number" if kind is int else "a number"
        wanted += f" above {least}" if strictly else f" of at least {least}"
        try:
            number = kind(given)
            exact = isinstance(given, str) or number == given
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"expected {wanted}") from None
        if not exact or math.isnan(number) or number < least or (strictly and number == least):
            raise ValueError(f"expected {wanted}")
        return number

    return parse


def _one_of(*choices: Any) -> Parser:
    def parse(given: Any) -> Any:
        for choice in choices:
            if given == choice or str(given).lower() == str(choice).lower():
                return choice
        raise ValueError("expected one of " + ", ".join(map(repr, choices)))

    return parse


def _flag(given: Any) -> bool:
    return _one_of(True, False)({"1": True, "0": False}.get(str(given), given))


def _executor(given: Any) -> Any:
    if not callable(getattr(given, "submit", None)):
        raise ValueError("expected a concurrent.futures.Executor")
    return given


def _start(given: Any) -> WatsonStart:
    return given if isinstance(given, WatsonStart) else WatsonStart(**given)


def _option(default: Any, parse: Parser, description: str) -> Any:
    return field(default=default, metadata={"parse": parse, "description": description})


_POSITIVE = _number(float, 0, strictly=True)


@dataclass(frozen=True)
class Options:
    seed: int = _option(0, _number(int, 0), "Equal seeds give equal results.")
    effort: float = _option(1.0, _POSITIVE, "Scales the work of the search; inf never gives up.")
    starts: int | None = _option(
        None, _number(int, 1), "Curves to track; by default as many as pay."
    )
    search_nodes: int | None = _option(
        None, _number(int, 0), "LPs for the search for a better point; by default as many as pay."
    )
    time_limit: float | None = _option(None, _number(float, 0), "Seconds of wall time.")
    feasibility_tolerance: float = _option(1e-6, _POSITIVE, "Largest breach, in the model's units.")
    optimality_tolerance: float = _option(1e-6, _POSITIVE, "Relative gap that counts as closed.")
    polish: str = _option("highs", _one_of("highs", "ipopt", "none"), "What finishes the endpoint.")
    ipopt_options: Mapping[str, Any] | None = _option(None, dict, "Settings for polish='ipopt'.")
    prove_global: bool = _option(False, _flag, "Go on until the answer is proved optimal.")
    local_as_optimal: bool = _option(
        False, _flag, "Report a local minimum as optimal, as Ipopt does."
    )
    homotopy: str = _option("tailored", _one_of("tailored", "watson"), "The map to track.")
    folds: str | None = _option(None, _one_of("jump", "follow"), "What to do at a turning point.")
    damping: str = _option("linear", _one_of("tanh", "linear"), "The paper's zeta(lambda).")
    damping_sign: int = _option(-1, _one_of(1, -1), "The sign of that term; the paper has +1.")
    watson_start: WatsonStart | None = _option(None, _start, "The paper's x0, y0, f0, g0 and h0.")
    max_steps: int | None = _option(None, _number(int, 1), "Steps allowed on each curve.")
    keep_path: bool = _option(False, _flag, "Keep the curve's points, for plot_path.")
    factorisation: str = _option("auto", _one_of("auto", "dense", "sparse"), "The linear algebra.")
    memory_limit: float = _option(4.0, _POSITIVE, "Gigabytes that one factor may take.")
    threads: int = _option(
        1, _number(int, 0), "BLAS threads for each process; 0 leaves them alone."
    )
    workers: int = _option(1, _number(int, 1), "Processes that run moves side by side.")
    executor: Executor | None = _option(None, _executor, "Runs the moves, in place of workers.")

    @property
    def jumping(self) -> bool:
        return self.homotopy == "tailored" and self.folds != "follow"

    def __post_init__(self) -> None:
        if self.watson_start is not None and self.homotopy != "watson":
            raise ValueError("watson_start needs homotopy='watson'.")
        if self.homotopy == "watson" and self.folds == "jump":
            raise ValueError("homotopy='watson' follows its folds; leave out folds='jump'.")
        if self.prove_global and self.polish == "none":
            raise ValueError("prove_global needs LP steps; leave out polish='none'.")


OPTION_FIELDS = {option.name: option for option in fields(Options)}


def parse_option(name: str, given: Any) -> Any:
    """The value to use, where None means the default. Text is read as on a command line."""
    if name not in OPTION_FIELDS:
        meant = equivalent(name) or misspelt(name, OPTION_FIELDS)
        hint = (
            f"Did you mean {meant!r}?" if meant else f"The options are {', '.join(OPTION_FIELDS)}."
        )
        raise ValueError(f"Unknown option {name!r}. {hint}")
    if given is None:
        if name == "polish":
            raise ValueError("Option polish=None is ambiguous: write 'none' for the raw endpoint.")
        return OPTION_FIELDS[name].default
    try:
        return OPTION_FIELDS[name].metadata["parse"](given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Option {name}={given!r} is not valid: {error}.") from None


def parse_options(given: Mapping[str, Any]) -> Options:
    return Options(**{name: parse_option(name, value) for name, value in given.items()})
