import logging
import math

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity, ComplementarityList, complements

from pyomo_lpcc import ModelError
from tests.support import ending, printed, solve_model, two_minima


def projection(target, condition):
    """x is the point nearest ``target`` in the range that ``condition`` describes."""
    m = pyo.ConcreteModel()
    m.x, m.low = pyo.Var(), pyo.Param(initialize=1, mutable=True)
    m.pair = Complementarity(expr=condition(m, m.x, m.x - target))
    return m


FORMS = {
    "two >=": (lambda m, x, f: complements(x >= 1, f >= 0), 1, math.inf),
    "two <=": (lambda m, x, f: complements(-f <= 0, m.low <= x), 1, math.inf),
    "upper": (lambda m, x, f: complements(x <= 3, f <= 0), -math.inf, 3),
    "variables on both sides": (
        lambda m, x, f: complements(2 * x >= x + 1, f + x >= x),
        1,
        math.inf,
    ),
    "range": (lambda m, x, f: complements(pyo.inequality(1, x, 3), f), 1, 3),
    "range second": (lambda m, x, f: complements(f, pyo.inequality(m.low, x, 3)), 1, 3),
    "tuple": (lambda m, x, f: complements((2, 2 * x, 6), f), 1, 3),
    "tuple second": (lambda m, x, f: complements(f, (m.low, x, 3)), 1, 3),
    "infinite upper": (lambda m, x, f: complements(pyo.inequality(1, x, math.inf), f), 1, math.inf),
    "no lower": (lambda m, x, f: complements((None, x, 3), f), -math.inf, 3),
    "no limits": (lambda m, x, f: complements((-1e20, x, None), f), -math.inf, math.inf),
    "one-sided tuples": (lambda m, x, f: complements((1, x, None), (0, f, math.inf)), 1, math.inf),
    "closed range": (lambda m, x, f: complements((3, x, 3), f), 3, 3),
    "equality": (lambda m, x, f: complements(f == 0, x), -math.inf, math.inf),
    "equality second": (lambda m, x, f: complements(x, x == 3), 3, 3),
}


@pytest.mark.parametrize("homotopy", ["tailored", "watson"])
@pytest.mark.parametrize("target", [-2, 2, 5])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_means_what_pyomo_says(form, target, homotopy, caplog):
    condition, low, high = FORMS[form]
    m = projection(target, condition)
    assert ending(solve_model(m, homotopy=homotopy)) == "optimal"
    assert m.x.value == pytest.approx(min(max(target, low), high))
    assert not caplog.records


def test_an_inequality_opposite_an_equality_is_dropped_with_a_warning(caplog):
    m = projection(2, lambda m, x, f: complements(x >= 7, f == 0))
    with caplog.at_level(logging.WARNING):
        solve_model(m)
    assert m.x.value == 2
    assert "'pair'" in caplog.text
    assert "dropped" in caplog.text


@pytest.mark.parametrize(("value", "x"), [(0, 4), (2, 0), (-1, None)])
def test_a_fixed_variable_as_a_side(value, x):
    m = two_minima()
    m.y.fix(value)
    assert ending(solve_model(m)) == ("infeasible" if x is None else "optimal")
    assert (m.x.value, m.y.value) == (x, value)


def test_a_variable_fixed_outside_its_bounds_is_infeasible():
    m = two_minima()
    m.x.fix(6)
    assert solve_model(m).lpcc.conflict == ("bounds of x",)


def test_indexed_listed_nested_referenced_and_deactivated_parts():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(5), bounds=(0, 1)), pyo.Var(range(5), bounds=(0, 2))
    m.gain = pyo.Objective(expr=sum(m.x.values()) + sum(m.y.values()) + 7, sense=pyo.maximize)

    def apart(_, i):
        return complements(m.x[i] >= 0, m.y[i] >= 0)

    m.indexed = Complementarity([0, 1], rule=apart)
    m.indexed[1].deactivate()
    m.outer = pyo.Block([0])
    m.outer[0].inner = pyo.Block()
    m.outer[0].inner.listed = ComplementarityList()
    m.outer[0].inner.listed.add(apart(m, 2))
    m.off = pyo.Block()
    m.off.pair = Complementarity(expr=apart(m, 3))
    m.off.nonlinear = pyo.Constraint(expr=m.x[3] ** 2 == 0)
    m.off.deactivate()
    m.outer[0].cap = pyo.Constraint(expr=m.y[4] <= 0.5)
    m.caps, m.same_x = pyo.Reference(m.outer[:].cap), pyo.Reference(m.x)
    solve_model(m)
    assert [v.value for v in m.x.values()] == [0, 1, 0, 1, 1]
    assert m.gain() == 7 + 3 + 8.5


def test_an_abstract_instance_and_edits_between_solves():
    a = pyo.AbstractModel()
    a.cap = pyo.Param(mutable=True)
    a.x, a.y = pyo.Var(domain=pyo.UnitInterval), pyo.Var(bounds=lambda m: (0, m.cap))
    a.total = pyo.Expression(rule=lambda m: m.x + m.y)
    a.gain = pyo.Objective(rule=lambda m: m.total, sense=pyo.maximize)
    a.pair = Complementarity(rule=lambda m: complements(m.x >= 0, m.y >= 0))
    with pytest.raises(ModelError, match="create_instance"):
        solve_model(a)
    m, solver = a.create_instance({None: {"cap": {None: 3}}}), pyo.SolverFactory("lpcc_homotopy")
    edits = [
        (lambda: None, 3),
        (lambda: m.cap.set_value(0.5), 1),
        (lambda: m.total.set_value(m.x + 4 * m.y), 2),
        (m.pair.deactivate, 3),
        (lambda: m.y.fix(0.25), 2),
    ]
    for edit, gain in edits:
        edit()
        solver.solve(m)
        assert m.gain() == gain


@pytest.mark.parametrize("form", ["two >=", "upper", "range", "equality"])
def test_after_standard_form(form):
    condition, low, high = FORMS[form]
    for target in (-2, 5):
        m = projection(target, condition)
        m.pull = pyo.Objective(expr=-m.x)
        pyo.TransformationFactory("mpec.standard_form").apply_to(m)
        solve_model(m)
        assert m.x.value == pytest.approx(min(max(target, low), high))


def test_after_core_kkt():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 3) ** 2 + (m.y - 3) ** 2)
    m.limit = pyo.Constraint(expr=m.x + m.y <= 3)
    pyo.TransformationFactory("core.kkt").apply_to(m)
    solve_model(m)
    assert (m.x.value, m.y.value) == pytest.approx((1, 2))


@pytest.mark.parametrize(
    "options", [{}, {"polish": "ipopt"}, {"prove_global": True}, {"homotopy": "watson"}], ids=str
)
def test_empty_and_constant_models(options):
    m = pyo.ConcreteModel()
    assert ending(solve_model(m, **options)) == "optimal"
    m.cost = pyo.Objective(expr=4)
    assert solve_model(m, **options).problem.upper_bound == 4
    m.never = pyo.Constraint(expr=pyo.Constraint.Infeasible)
    assert solve_model(m, **options).lpcc.conflict == ("never",)


def test_a_variable_with_a_zero_coefficient_still_gets_a_value():
    m = two_minima()
    m.off, m.idle, m.unused = (
        pyo.Param(initialize=0, mutable=True),
        pyo.Var(bounds=(2, 2)),
        pyo.Var(),
    )
    m.gain.expr += m.off * m.idle
    solve_model(m)
    assert (m.gain(), m.idle.value, m.unused.value) == (15, 2, None)


def test_the_model_is_only_read():
    m = projection(5, FORMS["range"][0])
    before = printed(m)
    solve_model(m, load_solutions=False)
    assert printed(m) == before


def disjunct_with_a_pair(m):
    m.bad = Disjunct()
    m.bad.pair = Complementarity(expr=complements(m.x >= 1, m.y >= 1))


def variable(**settings):
    def add(m):
        m.bad = pyo.Var(**settings)
        if settings.get("domain") is None:
            m.bad.fix()
        m.use = pyo.Constraint(expr=m.bad + m.x <= 9)

    return add


def sos(m):
    m.z = pyo.Var([1, 2], domain=pyo.NonNegativeReals)
    return pyo.SOSConstraint(var=m.z, sos=3)


def pair(*sides):
    return lambda m: Complementarity(expr=complements(*(side(m) for side in sides)))


REFUSED = {
    "nonlinear side": (pair(lambda m: m.x >= 0, lambda m: pyo.exp(m.y) >= 1), "'bad' is nonlinear"),
    "discrete": (variable(domain=pyo.RangeSet(0, 1, 0.5)), "'bad' has the domain"),
    "fixed at nothing": (variable(), "'use' holds a NaN"),
    "disjunct": (disjunct_with_a_pair, "Disjunct 'bad'.*complements"),
    "sos": (sos, "SOSConstraint 'bad'"),
    "logic": (
        lambda m: pyo.LogicalConstraint(expr=pyo.exactly(1, True, False)),
        "LogicalConstraint 'bad'",
    ),
    "objectives": (lambda m: pyo.Objective(expr=m.x), "2 active objectives.*'bad'"),
    "nan coefficient": (lambda m: pyo.Constraint(expr=m.nan * m.x <= 1), "'bad' holds a NaN"),
    "nan limit": (lambda m: pyo.Constraint(expr=m.x <= m.nan), "'bad'"),
    "nan side": (pair(lambda m: m.x >= m.nan, lambda m: m.y >= 0), "'bad' holds a NaN"),
    "nan bound": (lambda m: m.y.setub(m.nan), "'y' holds a NaN"),
    "infinite coefficient": (lambda m: pyo.Constraint(expr=math.inf * m.x <= 1), "'bad' holds"),
    "bool": (pair(lambda m: m.x >= 0, lambda m: sum([]) >= 0), "'bad'.*bool.*mutable=True"),
    "one bound": (pair(lambda m: m.x >= 0, lambda m: m.y), "'bad' has 1 finite bounds"),
    "infinite bound": (pair(lambda m: m.x >= -math.inf, lambda m: m.y >= 0), "'bad' has 1 finite"),
    "three bounds": (pair(lambda m: (0, m.x, 1), lambda m: m.y >= 0), "'bad' has 3 finite bounds"),
    "strict": (pair(lambda m: m.x > 0, lambda m: m.y >= 0), "'bad' has a strict"),
}


@pytest.mark.parametrize("fault", REFUSED)
@pytest.mark.usefixtures("without_casadi")
def test_refusals_name_the_component_and_leave_the_values(fault):
    add, message = REFUSED[fault]
    m = two_minima()
    m.nan = pyo.Param(initialize=0, mutable=True)
    if (component := add(m)) is not None:
        m.bad = component
    m.nan.set_value(math.nan)
    with pytest.raises(ModelError, match=message):
        solve_model(m)
    assert (m.x.value, m.y.value) == (None, None)
