"""The one ordered list of written forms. To add a form, write its file and add a line here."""

from __future__ import annotations

from pyomo_lpcc.modelling.forms.absolute import AbsolutePairs
from pyomo_lpcc.modelling.forms.binary import BinaryProductRows
from pyomo_lpcc.modelling.forms.defined_gap import DefinedGaps
from pyomo_lpcc.modelling.forms.followers import Followers
from pyomo_lpcc.modelling.forms.form import Form
from pyomo_lpcc.modelling.forms.linearised import LinearisedRows
from pyomo_lpcc.modelling.forms.pairs import DeclaredPairs
from pyomo_lpcc.modelling.forms.products import ProductPairs
from pyomo_lpcc.modelling.forms.roots import RootPairs
from pyomo_lpcc.modelling.forms.sos import SpecialOrderedSets

# The forms that find pairs come before LinearisedRows, because each pair may help it.
WRITTEN_FORMS: list[type[Form]] = [
    DeclaredPairs,  # Complementarity
    SpecialOrderedSets,  # SOSConstraint
    Followers,  # SubModel
    RootPairs,  # sqrt(a**2 + b**2) == a + b
    BinaryProductRows,  # a binary times a variable
    AbsolutePairs,  # abs(a - b) == a + b
    ProductPairs,  # a * b == 0, sums of such products, and strong-duality rows
    LinearisedRows,  # price times quantity, where the pairs make it linear
    DefinedGaps,  # a strong-duality row that is spread over several constraints
    LinearisedRows,  # once more, with the pairs that DefinedGaps has found
]
