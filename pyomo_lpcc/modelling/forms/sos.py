"""Reads ``SOSConstraint`` as pairs: the members before some place against those after it.

In a set of type 1 at most one member is nonzero. So the sum of the magnitudes in its first half and
that in its second half make a pair, and each half is again such a set. In a set of type 2, two
neighbours may be nonzero. There the member at the split is in neither sum, and in both halves.
"""

from __future__ import annotations

from functools import cached_property

from pyomo.core.base.sos import SOSConstraintData

from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.components import label
from pyomo_lpcc.modelling.forms.form import Form
from pyomo_lpcc.modelling.forms.signs import Signs, Slack
from pyomo_lpcc.modelling.polynomial import Polynomial, column
from pyomo_lpcc.modelling.postsolve import ImpliedLimit, MultiplierSum, bound_multiplier
from pyomo_lpcc.modelling.refusals import Refusal


class SpecialOrderedSets(Form):
    """The model's ``SOSConstraint`` components, of type 1 or 2."""

    def read_components(self) -> None:
        """Add the pairs of each set."""
        self.reading.for_each(self.reading.parts.sets, self._add_set)

    def _add_set(self, sos: SOSConstraintData) -> None:
        """Add one set's pairs, by halving it until no part has more members than may be nonzero.

        At each split of the special ordered set, a pair says that the members before the split, or
        those after it, are all zero. Its sides are the sums of their absolute values. In a set of
        type 2, the member at the split is in neither side.
        """
        if sos.level not in (1, 2):
            raise Refusal(
                f"{label(sos)} is of type {sos.level}. Only types 1 and 2 are read; "
                "choose the nonzero members with binary variables.",
                "Special ordered sets",
            )
        by_weight = sorted(sos.get_items(), key=lambda member: member[1])
        magnitudes = [
            self._magnitude(self.reading.reader(variable, sos), sos) for variable, _ in by_weight
        ]
        shared = sos.level - 1  # the number of members that are in both halves
        spans = [(0, len(magnitudes))]
        while spans:
            start, end = spans.pop()
            if end - start <= sos.level:
                continue
            split = (start + end) // 2
            before = _total(magnitudes[start:split])
            after = _total(magnitudes[split + shared : end])
            index = self.assembly.add_pair(before.expression, after.expression, Derived(sos))
            self.assembly.postsolve.append(ImpliedLimit("left", index, before.proof))
            self.assembly.postsolve.append(ImpliedLimit("right", index, after.proof))
            spans.append((start, split + shared))
            spans.append((split, end))

    def _magnitude(self, member: Polynomial, sos: SOSConstraintData) -> Slack:
        """Return a member's absolute value, which needs a column only if its sign is unknown.

        The result's proof names the multipliers of the bounds or row that show the sign, if any do.
        """
        least, most = self.assembly.interval(member)
        if least >= 0:
            return Slack(
                member, proof=[bound_multiplier(j, weight=k) for j, k in member.terms.items()]
            )
        if most <= 0:
            return Slack(
                member.times(-1.0),
                proof=[bound_multiplier(j, weight=-k) for j, k in member.terms.items()],
            )
        signed = self._signs.signed(member)
        if signed is not None:
            return signed.slack
        return Slack(column(self.reading.absolutes.column(member, sos)), proof=[])

    @cached_property
    def _signs(self) -> Signs:
        """Return what the rows say of signs. It is built only if some member's bounds do not."""
        return Signs(self.assembly, self.reading.clock)


def _total(slacks: list[Slack]) -> Slack:
    """Return the sum of some nonnegative expressions, with the proof that it is nonnegative.

    A proof is the weighted sum of the multipliers of the limits that show the sign.
    """
    expression = Polynomial()
    proof: MultiplierSum = []
    for slack in slacks:
        expression.add(slack.expression)
        proof += slack.proof
    return Slack(expression, proof)
