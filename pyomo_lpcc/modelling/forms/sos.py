"""``SOSConstraint`` as pairs: the members before some place against those after it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pyomo_lpcc.modelling.assembly import Assembly, Derived, Heir, Recipe
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.forms.absolute import Absolutes
from pyomo_lpcc.modelling.polynomial import Polynomial
from pyomo_lpcc.modelling.refusals import Refusal


def read_sos(
    sos: Any, read: Callable[[Any, Any], Polynomial], assembly: Assembly, absolutes: Absolutes
) -> None:
    if sos.level not in (1, 2):
        raise Refusal(
            f"{label(sos)} is of type {sos.level}. Only types 1 and 2 are read; "
            "choose the nonzero members with binary variables.",
            "Special ordered sets",
        )
    sizes = []
    for variable, _ in sorted(sos.get_items(), key=lambda item: item[1]):
        member = read(variable, sos)
        low, high = assembly.interval(member)
        signed = member if low >= 0 else member.times(-1.0) if high <= 0 else None
        sizes.append(signed or Polynomial({absolutes.column(member, sos): 1.0}))
    # In a set of type 2 the member at the split may go with either half.
    shared, spans = sos.level - 1, [(0, len(sizes))]
    while spans:
        first, end = spans.pop()
        if end - first > sos.level:
            split = (first + end) // 2
            a, b = _total(sizes[first:split]), _total(sizes[split + shared : end])
            index = assembly.add_pair(a, b, Derived(sos))
            for kind, side in (("left", a), ("right", b)):
                bounds: Recipe = [(k, "bound", j) for j, k in side.terms.items()]
                assembly.heirs.append(Heir(kind, index, bounds))
            spans += [(first, split + shared), (split, end)]


def _total(sizes: list[Polynomial]) -> Polynomial:
    total = Polynomial()
    for size in sizes:
        total.add(size)
    return total
