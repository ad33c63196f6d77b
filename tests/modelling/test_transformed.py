"""Pyomo features that could change a model's meaning: each gives the right answer or a refusal."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc import ModelError, SubModel, dual_of
from tests.support import pair, solve_model

RIGHT = [
    "core.relax_integer_vars",
    "core.fix_integer_vars",
    "core.expand_connectors",
    "core.logical_to_linear",
    "core.tighten_constraints_from_vars",
    "mpec.standard_form",
    "mpec.simple_nonlinear",
    "mpec.simple_disjunction",
    "mpec.nl",
    "contrib.detect_fixed_vars",
    "contrib.deactivate_trivial_constraints",
    "contrib.propagate_eq_var_bounds",
    "contrib.remove_zero_terms",
]


def single_level():
    """-3.2, at x = 2 and y = -3."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.twin = pyo.Var(bounds=(-5, 5)), pyo.Var(bounds=(-3, 3)), pyo.Var(bounds=(-9, 9))
    m.same = pyo.Constraint(expr=m.x - m.twin == 0)
    m.pair = Complementarity(expr=complements(m.x <= 2, m.x + m.y <= 1))
    m.cost = pyo.Objective(expr=m.y - 0.1 * m.twin)
    return m


def market(capped=True):
    """4 with the price capped, and otherwise 9."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(1, 9))
    m.served = pyo.Objective(expr=m.demand, sense=pyo.maximize)
    m.k = k = SubModel(fixed=[m.demand])
    k.cheap, k.dear = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 10))
    k.cost = pyo.Objective(expr=10 * k.cheap + 30 * k.dear)
    k.balance = pyo.Constraint(expr=k.cheap + k.dear - m.demand == 0)
    if capped:
        m.cap = pyo.Constraint(expr=dual_of(k.balance) <= 20)
    return m


def scaled(m, variable=None, **settings):
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    if variable:
        m.scaling_factor[m.find_component(variable)] = 10
    return pyo.TransformationFactory("core.scale_model").create_using(m, **settings)


@pytest.mark.parametrize("name", RIGHT)
@pytest.mark.parametrize(("build", "best"), [(single_level, -3.2), (market, 4)])
def test_transformations_that_keep_the_answer(name, build, best):
    m = build()
    pyo.TransformationFactory(name).apply_to(m)
    assert solve_model(m).lpcc.objective == pytest.approx(best)


@pytest.mark.parametrize("rename", [True, False])
def test_scale_model(rename):
    assert solve_model(
        scaled(single_level(), "twin", rename=rename)
    ).lpcc.objective == pytest.approx(-3.2)
    assert solve_model(
        scaled(market(False), "k.dear", rename=rename)
    ).lpcc.objective == pytest.approx(9)
    with pytest.raises(
        ModelError, match="core.scale_model rescaled Var '.*x', but not in .*'pair'"
    ):
        solve_model(scaled(single_level(), "x", rename=rename))
    with pytest.raises(ModelError, match="core.scale_model has cut 'k.*dual_of'"):
        solve_model(scaled(market(), "k.balance", rename=rename))


@pytest.mark.parametrize("build", [single_level, market])
def test_aggregated_variables_are_refused(build):
    m = build()
    m.one, m.other = pyo.Var(), pyo.Var()
    m.equal = pyo.Constraint(expr=m.one == m.other)
    pyo.TransformationFactory("contrib.aggregate_vars").apply_to(m)
    with pytest.raises(ModelError, match="contrib.aggregate_vars"):
        solve_model(m)


def test_slack_variables_leave_a_follower_without_its_objective():
    m = market()
    pyo.TransformationFactory("core.add_slack_variables").apply_to(m)
    with pytest.raises(ModelError, match="'k' has no active objectives"):
        solve_model(m)


@pytest.mark.parametrize(("listed", "best"), [(None, None), ("fixed", 10), ("var", 0)])
def test_a_reference_does_not_hand_over_a_variable(listed, best):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.f = f = SubModel(**({listed: [m.x]} if listed else {}))
    f.y, f.x = pyo.Var(bounds=(0, None)), pyo.Reference(m.x)
    f.floor, f.cost = pyo.Constraint(expr=f.y >= m.x), pyo.Objective(expr=f.y)
    m.gain = pyo.Objective(expr=f.y, sense=pyo.maximize)
    if best is None:
        with pytest.raises(ModelError, match="unclear who owns Var 'x'.*Reference"):
            solve_model(m)
    else:
        assert solve_model(m).lpcc.objective == best


def test_references_to_another_levels_constraints():
    m = market()
    m.goals, m.rows = pyo.Reference(m.k.cost), pyo.Reference(m.k.balance)
    assert solve_model(m).lpcc.objective == 4
    m.k.borrowed = pyo.Reference(m.cap)
    with pytest.raises(
        ModelError, match="Reference 'k.borrowed' puts Constraint 'cap' in two levels"
    ):
        solve_model(m)


def test_a_model_with_units():
    units, m = pyo.units, pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4), units=units.km), pyo.Var(bounds=(0, None), units=units.m)
    m.cap = pyo.Constraint(expr=units.convert(m.y, units.km) <= 5 * units.km)
    m.pair = pair(m.x - 0 * units.km, m.y)
    m.gain = pyo.Objective(expr=2 * m.x + 3 * units.convert(m.y, units.km), sense=pyo.maximize)
    solve_model(m)
    assert (m.x.value, m.y.value) == pytest.approx((0, 5000))
