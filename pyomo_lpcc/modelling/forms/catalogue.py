"""The one ordered list of written forms. To add a form, write its file and add a line here."""

from __future__ import annotations

from pkgutil import resolve_name

from pyomo_lpcc.modelling.forms.form import Form

# Each is named as "module:Class", within this package. The forms that find pairs come before
# LinearisedRows, because each pair may help it.
_NAMES = [
    "pairs:DeclaredPairs",  # Complementarity
    "sos:SpecialOrderedSets",  # SOSConstraint
    "followers:Followers",  # SubModel
    "roots:RootPairs",  # sqrt(a**2 + b**2) == a + b
    "binary:BinaryProductRows",  # a binary times a variable
    "absolute:AbsolutePairs",  # abs(a - b) == a + b
    "products:ProductPairs",  # a * b == 0, sums of such products, and strong-duality rows
    "linearised:LinearisedRows",  # price times quantity, where the pairs make it linear
    "defined_gap:DefinedGaps",  # a strong-duality row that is spread over several constraints
    "linearised:LinearisedRows",  # once more, with the pairs that DefinedGaps has found
]

WRITTEN_FORMS: list[type[Form]] = [
    resolve_name(f"pyomo_lpcc.modelling.forms.{name}") for name in _NAMES
]
