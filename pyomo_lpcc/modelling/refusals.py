"""Gathers all that stands in the way of a solve into one error."""

from __future__ import annotations

from pyomo_lpcc.problem import ModelError

LONGEST_TERM = 80


class Refusal(ModelError):
    """The message names a component and a remedy. ``kind`` groups refusals that share one."""

    def __init__(self, message: str, kind: str = "") -> None:
        super().__init__(message)
        self.kind = kind


class Blockers:
    def __init__(self) -> None:
        self._by_kind: dict[str, tuple[int, str]] = {}

    def note(self, error: ModelError) -> None:
        own = {getattr(error, "kind", "") or "Other faults": (1, str(error))}
        for kind, (more, text) in getattr(error, "causes", own).items():
            count, example = self._by_kind.get(kind, (0, text))
            self._by_kind[kind] = count + more, example

    def refuse(self, kind: str, message: str) -> None:
        self.note(Refusal(message, kind))

    def has(self, kind: str) -> bool:
        return kind in self._by_kind

    def add_remedy(self, kind: str, remedy: str) -> None:
        count, example = self._by_kind[kind]
        self._by_kind[kind] = count, f"{example} {remedy}"

    def raise_any(self) -> None:
        if self._by_kind:
            lines = (f"- {kind} ({n}): {example}" for kind, (n, example) in self._by_kind.items())
            heading = "The model cannot be solved as it stands. One example of each cause:"
            error = ModelError("\n".join([heading, *lines]))
            vars(error)["causes"] = self._by_kind  # for an outer list of them
            raise error


def shortened(term: object) -> str:
    try:
        text = str(term)
    except RecursionError:
        text = "a deeply nested term"
    return text[:LONGEST_TERM] + "..." * (len(text) > LONGEST_TERM)
