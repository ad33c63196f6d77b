"""Gathers everything that keeps a model from being solved into one error.

The solver never drops or relaxes a component in silence. It refuses the model, and names the
component and a remedy. So that a user need not mend one cause per run, reading goes on after a
refusal, and ``Blockers`` reports one example of each kind at the end.
"""

from __future__ import annotations

from typing import NamedTuple

from pyomo.common.errors import DeveloperError

from pyomo_lpcc.problem import ModelError

# A message quotes this many characters of an expression.
LONGEST_TERM = 80
_UNCLASSIFIED = "Other faults"


class Refusal(ModelError):
    """An error about one component, whose message names the component and a remedy."""

    def __init__(self, message: str, kind: str = "") -> None:
        """Keep ``kind``, the heading under which refusals with one cause are counted together."""
        super().__init__(message)
        self.kind = kind


class _Tally(NamedTuple):
    """How many refusals of one kind were noted, and the message of the first."""

    total: int
    example: str


class Blockers:
    """Collects the refusals met while reading a model, grouped by kind."""

    def __init__(self) -> None:
        """Start with no refusals."""
        self._tallies: dict[str, _Tally] = {}

    def note(self, error: ModelError) -> None:
        """Count an error under its kind. One that ``raise_any`` made adds all of its causes."""
        causes = getattr(error, "causes", None)
        if causes is None:
            kind = getattr(error, "kind", "")
            causes = {kind if kind else _UNCLASSIFIED: _Tally(total=1, example=str(error))}
        for kind, added in causes.items():
            known = self._tallies.get(kind, _Tally(total=0, example=added.example))
            self._tallies[kind] = _Tally(known.total + added.total, known.example)

    def refuse(self, kind: str, message: str) -> None:
        """Note a refusal of this kind, and carry on. ``raise_any`` raises it later."""
        self.note(Refusal(message, kind))

    def has(self, kind: str) -> bool:
        """Say whether a refusal of this kind has been noted."""
        return kind in self._tallies

    def add_remedy(self, kind: str, remedy: str) -> None:
        """Append a sentence to the example message of a kind that has been noted."""
        known = self._tallies[kind]
        self._tallies[kind] = _Tally(known.total, f"{known.example} {remedy}")

    def raise_any(self) -> None:
        """Raise one ``ModelError`` with the count and an example of each kind, if there is any."""
        if not self._tallies:
            return
        lines = ["The model cannot be solved as it stands. One example of each cause:"]
        for kind, tally in self._tallies.items():
            lines.append(f"- {kind} ({tally.total}): {tally.example}")
        error = ModelError("\n".join(lines))
        # An outer Blockers that catches this error merges the causes into its own.
        vars(error)["causes"] = self._tallies
        raise error


def shortened(term: object) -> str:
    """Return the text of a Pyomo expression for a message, cut short with "..." if it is long."""
    try:
        text = str(term)
    except RecursionError:
        text = "a deeply nested term"
    except DeveloperError:
        # Pyomo cannot name a member of a Param that has since been cleared and built again.
        text = "a term with a parameter that was rebuilt"
    if len(text) > LONGEST_TERM:
        return text[:LONGEST_TERM] + "..."
    return text
