"""Each written form on its own: what it adds to the problem, and how forms are put together."""

import io
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc import ModelError, SubModel, solve
from pyomo_lpcc.modelling.assembly import Derived
from pyomo_lpcc.modelling.forms.absolute import AbsolutePairs
from pyomo_lpcc.modelling.forms.binary import BinaryProductRows
from pyomo_lpcc.modelling.forms.catalogue import WRITTEN_FORMS
from pyomo_lpcc.modelling.forms.defined_gap import DefinedGaps
from pyomo_lpcc.modelling.forms.followers import Followers
from pyomo_lpcc.modelling.forms.form import Form
from pyomo_lpcc.modelling.forms.linearised import LinearisedRows
from pyomo_lpcc.modelling.forms.pairs import DeclaredPairs
from pyomo_lpcc.modelling.forms.products import ProductPairs
from pyomo_lpcc.modelling.forms.roots import RootPairs
from pyomo_lpcc.modelling.forms.sos import SpecialOrderedSets
from pyomo_lpcc.modelling.loader import LPCCSolutionLoader
from pyomo_lpcc.modelling.postsolve import ReplacedConstraint
from pyomo_lpcc.modelling.reading import extract
from tests.long_runs.combinations import check_combination, market
from tests.long_runs.duality_rows import stores
from tests.support import pair, solve_model


def box():
    """max 2x + 3y with x <= 4 and y <= 5, which is 23 alone and 15 if x and y make a pair."""
    m = pyo.ConcreteModel()
    m.v = pyo.Var([0, 1], bounds=lambda _, i: (0, 4 + i))
    m.gain = pyo.Objective(expr=2 * m.v[0] + 3 * m.v[1], sense=pyo.maximize)
    return m, m.v[0], m.v[1]


def best(m, *forms):
    found = extract(m, forms=forms)
    return found.sign * solve(found.problem).objective


@pytest.mark.parametrize(
    ("form", "write"),
    [
        (DeclaredPairs, lambda m, x, y: pair(x, y)),
        (SpecialOrderedSets, lambda m, x, y: pyo.SOSConstraint(var=m.v, sos=1)),
        (RootPairs, lambda m, x, y: pyo.Constraint(expr=pyo.sqrt(x**2 + y**2) == x + y)),
        (ProductPairs, lambda m, x, y: pyo.Constraint(expr=x * y == 0)),
    ],
)
def test_a_form_alone_reads_its_pair(form, write):
    m, x, y = box()
    m.either = write(m, x, y)
    assert extract(m, forms=[form]).problem.pairs == 1
    assert best(m, form) == pytest.approx(15)


def test_a_product_with_a_binary():
    m, x, y = box()
    m.on = pyo.Var(domain=pyo.Binary)
    m.one_of_them = pyo.Constraint(expr=m.on * x + (1 - m.on) * y <= 1)
    assert best(m, BinaryProductRows) == pytest.approx(17)
    with pytest.raises(ModelError, match="one_of_them"):
        extract(m, forms=[])


def test_a_follower():
    m, x, y = box()
    m.rival = SubModel(fixed=[x])
    m.rival.room = pyo.Constraint(expr=x + y >= 3)
    m.rival.cost = pyo.Objective(expr=y)
    assert best(m, Followers) == pytest.approx(9)


def test_a_row_that_a_pair_makes_linear():
    m, x, y = box()
    m.either = pair(x, y)
    m.cap = pyo.Constraint(expr=(x + 1) * y <= 3)
    assert best(m, DeclaredPairs, LinearisedRows) == pytest.approx(9)


@pytest.mark.parametrize("relation", [lambda a, b: a == b, lambda a, b: a >= b])
def test_a_pair_typed_with_abs_is_there_in_time_to_make_a_row_linear(relation):
    m, x, y = box()
    m.either = pyo.Constraint(expr=relation(abs(x - y), x + y))
    m.cap = pyo.Constraint(expr=(x + 1) * y <= 3)
    assert best(m, AbsolutePairs, LinearisedRows) == pytest.approx(9)
    with pytest.raises(ModelError, match="cap"):
        extract(m, forms=[LinearisedRows])


def test_a_large_abs_is_no_pair_if_a_side_can_be_negative():
    """x = -1 and y = 5 give 25 with no pair; with min(x, y) = 0 the best would be 15."""
    m, x, y = box()
    x.setlb(-1)
    m.either = pyo.Constraint(expr=abs(x - y) >= x + y)
    m.gain.set_value(3 * y - 10 * x - (y - 5) ** 2)
    assert solve_model(m).lpcc.objective == pytest.approx(25)


def tolled_road(allowance=0):
    """Ten cars pay 2 and a toll, or 8 elsewhere. So the best toll is 6."""
    m = pyo.ConcreteModel()
    m.toll, m.a, m.b = (pyo.Var(bounds=(0, 20)) for _ in range(3))
    m.u, m.cost, m.value = (pyo.Var() for _ in range(3))
    m.rows = pyo.ConstraintList(rule=[m.a + m.b == 10, m.u <= 2 + m.toll, m.u <= 8])
    m.spending = pyo.Constraint(expr=m.cost >= (2 + m.toll) * m.a + 8 * m.b)
    m.worth = pyo.Constraint(expr=m.value == 10 * m.u)
    m.no_gap = pyo.Constraint(expr=m.cost <= m.value + allowance)
    m.income = pyo.Objective(expr=m.toll * m.a, sense=pyo.maximize)
    return m


def test_a_gap_through_names():
    m = tolled_road()
    assert best(m, DefinedGaps) == pytest.approx(60)
    m.budget = pyo.Constraint(expr=m.cost + m.toll <= 64)
    assert best(m, DefinedGaps) == pytest.approx(40)


def test_a_variable_that_takes_up_the_gap_is_held_at_zero_by_one_pair():
    m = tolled_road()
    m.spare, m.unrelated = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1))
    m.spending.set_value((2 + m.toll) * m.a + 8 * m.b + m.spare == 10 * m.u)
    m.income.expr += m.unrelated
    assert extract(m).problem.pairs == 3
    assert best(m, *WRITTEN_FORMS) == pytest.approx(61)


def test_names_that_leave_a_gap_open_make_no_pairs():
    with pytest.raises(ModelError, match="spending"):
        extract(tolled_road(allowance=1e-3))
    m = tolled_road()
    m.no_gap.set_value(m.cost >= m.value)
    with pytest.raises(ModelError, match="spending"):
        extract(m)


@pytest.mark.parametrize("seed", range(2))
def test_a_duality_row_with_stores_gives_the_value_of_its_pairs(seed):
    by_row, by_pairs = (stores(seed, 4, 2, as_pairs) for as_pairs in (False, True))
    assert not extract(by_row, nonlinear=True).notes
    found, truth = (solve_model(m).lpcc for m in (by_row, by_pairs))
    assert found.objective == pytest.approx(truth.objective, abs=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_a_duality_row_with_many_stores_is_read(seed):
    by_row, by_pairs = (extract(stores(seed, 24, 4, as_pairs)) for as_pairs in (False, True))
    # Each one-sided row that names a value adds a pair, which makes it tight.
    assert 0 <= by_row.problem.pairs - by_pairs.problem.pairs <= 5


def test_forms_in_random_combinations():
    counts = Counter(map(check_combination, range(5)))
    assert counts["optimal"] and counts["optimal, with duals checked"]


@pytest.mark.parametrize("seed", range(2))
def test_combinations_with_more_followers_stay_linear(seed):
    m, _ = market(seed, is_reference=False, zones=4, rivals=5)
    assert extract(m, nonlinear=True).terms is None


def test_the_log_and_the_result_name_the_first_nonlinear_component():
    pytest.importorskip("casadi")
    m, x, y = box()
    m.either = pyo.Constraint(expr=x * y == 0)
    m.disc = pyo.Constraint(expr=x**2 + y**2 <= 9)
    m.larger_disc = pyo.Constraint(expr=x**2 + y**2 + x <= 30)
    log = io.StringIO()
    result = solve_model(m, tee=log).lpcc
    assert "is Constraint 'disc'" in result.reformulation
    assert "is Constraint 'disc'" in log.getvalue()


def test_a_nonlinear_follower_is_named_as_it_was_written_and_leaves_no_spare_columns():
    pytest.importorskip("casadi")
    m, x, y = box()
    m.f = SubModel(fixed=[x])
    m.f.near = pyo.Constraint(expr=abs(y - x) <= 2)
    m.f.cost = pyo.Objective(expr=pyo.exp(y) - 9 * y)
    found = extract(m, nonlinear=True)
    assert "is Objective 'f.cost'" in found.notes[0]
    sources = [o.source for o in found.assembly.column_owners if isinstance(o, Derived)]
    assert sum(source is m.f.near for source in sources) == 1  # for its abs


def test_the_leader_is_read_once_beside_a_nonlinear_follower(caplog):
    pytest.importorskip("casadi")
    m, x, y = box()
    m.warns = Complementarity(expr=complements(x == 1, y >= 0))
    m.f = SubModel(fixed=[x])
    m.f.cost = pyo.Objective(expr=pyo.exp(y) - 9 * y)
    extract(m, nonlinear=True)
    assert caplog.text.count("'warns'") == 1


def test_a_quadratic_row_with_a_parameter_that_has_lost_its_name():
    pytest.importorskip("casadi")
    m, x, y = box()
    m.centre = pyo.Param([0], mutable=True, initialize=0)
    m.disc = pyo.Constraint(expr=(x - m.centre[0]) * x + y**2 <= 13)
    m.centre.clear()
    m.centre._constructed = False
    m.centre.construct({0: 0})
    assert solve_model(m).lpcc.objective == pytest.approx(13)


class ExponentialCaps(Form):
    """A toy form, which reads exp(e) <= u as the linear row e <= log(u)."""

    def read_row(self, row):
        is_exponential = row.expression.getname() == "exp"
        if not is_exponential or row.lower > 0 or not 0 < row.upper < math.inf:
            return False
        exponent = self.reading.reader(row.expression.arg(0), row.constraint)
        if not exponent.is_affine:
            return False
        owner = Derived(row.constraint)
        index = self.assembly.add_row(exponent, owner, -math.inf, math.log(row.upper))
        self.assembly.postsolve.append(CapRecord(row.constraint, index, row.upper))
        return True


@dataclass
class CapRecord(ReplacedConstraint):
    constraint: pyo.Constraint
    row: int
    cap: float

    def dual(self, state):
        return state.multipliers.row[self.row] / self.cap


def test_a_toy_form_needs_one_class_and_one_entry_in_the_list():
    """y = log(20), so the objective is 8 + 3 log(20), and it rises by 3/20 with the cap."""
    m, x, y = box()
    m.cap = pyo.Constraint(expr=pyo.exp(y) <= 20)
    found = extract(m, forms=[*WRITTEN_FORMS, ExponentialCaps])
    result = solve(found.problem)
    assert -result.objective == pytest.approx(8 + 3 * np.log(20))
    loader = LPCCSolutionLoader(m, found, result.solutions)
    assert loader.get_duals() == {m.cap: pytest.approx(3 / 20)}
