"""Pairs typed with big-M's or roots, products in rows, and zero-sum games."""

import itertools
from collections import Counter

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate

from pyomo_lpcc import LPCC, ModelError, SubModel, check_big_m, solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.options import Options
from pyomo_lpcc.reductions.order import reduce_problem
from pyomo_lpcc.reductions.solver_input import SolverInput
from tests.long_runs.big_m import typed_differential
from tests.long_runs.duality_rows import Gap, check_gap
from tests.support import example, solve_model, two_minima, with_suffixes


def test_spellings_and_near_misses_against_enumeration():
    counts = typed_differential([*range(60), 1050])
    assert min(counts["small M"], counts["valid M"], counts["optimal"]) >= 10


def test_arrays_are_searched_too_and_a_side_at_its_m_is_warned_of(caplog):
    rows = [[1, 0, -4], [0, 1, 5]]
    problem = LPCC([-2, -3, 0], lower=0, upper=[9, 9, 1], rows=rows, row_upper=[0, 5], integer=[2])
    result = solve(problem)
    assert (result.status, result.z.tolist()) == ("optimal", [0, 5, 0])
    assert result.reformulation.startswith("1 pair was found in big-M rows")
    assert result.multipliers.row.tolist() == [-2, -3]
    assert "ends at its big-M in row 1." in caplog.text


@pytest.mark.parametrize(
    "options", [{"starts": 1, "search_nodes": 0}, {"effort": np.inf, "time_limit": 20}], ids=str
)
def test_a_milp_keeps_its_proof_and_an_m_that_is_a_bound_draws_no_warning(caplog, options):
    rng, T = np.random.default_rng(0), range(400)
    m = pyo.ConcreteModel()
    m.fill, m.drain, m.level = (pyo.Var(T, bounds=(0, top)) for top in (1, 1, 3))
    m.fills, m.rows = pyo.Var(T, domain=pyo.Binary), pyo.ConstraintList()
    for t in T:
        m.rows.add(m.level[t] == m.level[T[t - 1]] + 0.9 * m.fill[t] - m.drain[t])
        m.rows.add(m.fill[t] <= m.fills[t])
        m.rows.add(m.drain[t] <= 1 - m.fills[t])
    m.cost = pyo.Objective(expr=sum(rng.normal() * (m.fill[t] - m.drain[t]) for t in T))
    result = solve_model(m, **options).lpcc
    assert (result.status, result.reformulation[:9], caplog.text) == ("optimal", "400 pairs", "")


def test_the_rows_that_gdp_leaves_are_a_pair():
    m = two_minima()
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(m)
    pyo.TransformationFactory("gdp.bigm").apply_to(m, bigM=4.5)
    result = solve_model(m).lpcc
    assert (result.status, result.objective, result.stationarity) == ("optimal", 13.5, "strong")
    check = check_big_m(m)
    assert (check.objective_without, check.valid, check.too_small[0].needed) == (15, False, 5)


def test_the_example_finds_its_m_too_small_and_mends_it():
    script = example("big_m_check")
    check, m = script.main()
    assert (check.objective, check.objective_without) == pytest.approx((1, 19))
    assert "worth_cap: M is 100, and needs to be 1000" in str(check)
    assert m.revenue() == pytest.approx(19)
    assert check_big_m(m).valid
    check_big_m(fresh := script.build())
    assert fresh.contract.value is None


def test_a_large_constant_hides_no_small_m():
    m = example("big_m_check").build()
    m.revenue.set_value(m.revenue.expr + 1e7)
    assert not check_big_m(m).valid


def test_a_model_with_no_big_m_cannot_be_checked():
    with pytest.raises(ModelError, match="No pair was found"):
        check_big_m(two_minima())


def market(pair):
    """We offer up to 6 seats at a cost of 2. Others offer 4 at 5 and 10 at 9, and 7 are wanted."""
    m = with_suffixes(pyo.ConcreteModel())
    m.seats, m.fare = pyo.Var(bounds=(0, 6)), pyo.Var()
    m.taken, m.rent, m.loss = (pyo.Var(range(3), bounds=(0, None)) for _ in range(3))
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.taken.values()) == 7)
    for i, (cost, room) in enumerate([(2, m.seats), (5, 4), (9, 10)]):
        m.rows.add(m.taken[i] <= room)
        m.rows.add(cost + m.rent[i] - m.loss[i] == m.fare)
        m.rows.add(pair(m.loss[i], m.taken[i]))
        m.rows.add(pair(m.rent[i], room - m.taken[i]))
    m.profit = pyo.Expression(expr=(m.fare - 2) * m.taken[0])
    return m


def assert_stationary(m, objective):
    variables = list(m.component_data_objects(pyo.Var))
    total = np.array(differentiate(objective.expr, wrt_list=variables), float)
    for row in m.component_data_objects(pyo.Constraint):
        total -= m.dual[row] * np.array(differentiate(row.body, wrt_list=variables))
    assert total == pytest.approx([m.rc[variable] for variable in variables], abs=1e-7)


@pytest.mark.parametrize(
    "pair",
    [
        lambda a, b: pyo.sqrt(a**2 + b**2) == a + b,
        lambda a, b: 3 * (a - (b * b + a**2) ** 0.5) == -3 * b,
        lambda a, b: pyo.sqrt(4 * a**2 + (-b) ** 2) - 2 * a - b == 0,
        lambda a, b: abs(a - b) == a + b,
    ],
)
def test_exact_spellings_of_a_pair(pair):
    m = market(pair)
    m.gain = pyo.Objective(expr=m.profit, sense=pyo.maximize)
    assert (solve_model(m).lpcc.status, m.gain()) == ("optimal", pytest.approx(21))


@pytest.mark.parametrize(
    "pair",
    [
        lambda a, b: pyo.sqrt(a**2 + b**2 + 1e-12) == a + b,
        lambda a, b: pyo.sqrt(a**2 + b**2) == a + b + 1e-9,
        lambda a, b: pyo.sqrt(a**2 + b**2) <= a + b,
        lambda a, b: pyo.sqrt(a**2 + b**2) == a + 2 * b,
        lambda a, b: (a**2 + b**2) ** 0.4 == a + b,
    ],
)
@pytest.mark.usefixtures("without_casadi")
def test_near_misses_of_a_root_are_refused(pair):
    with pytest.raises(ModelError, match="nonlinear"):
        solve_model(market(pair))


def test_a_roots_dual_is_that_of_the_function_as_written():
    m = with_suffixes(pyo.ConcreteModel())
    m.x, m.y = pyo.Var(bounds=(None, 4)), pyo.Var(bounds=(None, 5))
    m.pair = pyo.Constraint(expr=2 * (m.x + m.y - pyo.sqrt(m.x**2 + m.y**2)) == 0)
    m.gain = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
    solve_model(m)
    assert (m.gain(), m.dual[m.pair]) == (15, 1)


def test_a_floor_on_a_profit():
    m = market(lambda a, b: a * b == 0)
    m.worthwhile = pyo.Constraint(expr=m.profit >= 15)
    m.carried = pyo.Objective(expr=m.taken[0])
    assert (solve_model(m).lpcc.status, m.carried()) == ("optimal", pytest.approx(15 / 7))
    assert m.dual[m.worthwhile] == pytest.approx(1 / 7)
    assert_stationary(m, m.carried)


@pytest.mark.usefixtures("without_casadi")
def test_a_product_that_the_pairs_leave_curved_is_refused():
    m = market(lambda a, b: a * b == 0)
    m.worthwhile = pyo.Constraint(expr=m.fare * m.seats**1 + m.fare**2 >= 15)
    with pytest.raises(ModelError, match="worthwhile"):
        solve_model(m)


def test_a_zero_sum_game_is_linear_and_proved():
    rng = np.random.default_rng(0)
    cost, extra, every = rng.integers(1, 30, 14), rng.integers(5, 40, 14), range(14)
    m = pyo.ConcreteModel()
    m.spoilt = pyo.Var(every, within=pyo.Binary)
    m.few = pyo.Constraint(expr=sum(m.spoilt.values()) <= 3)
    m.buyer = f = SubModel(fixed=[m.spoilt])
    f.buys = pyo.Var(every, bounds=(0, 1))
    f.need = pyo.Constraint(expr=sum(f.buys.values()) == 4)
    f.bill = pyo.Objective(expr=sum((cost[i] + extra[i] * m.spoilt[i]) * f.buys[i] for i in every))
    m.harm = pyo.Objective(expr=f.bill.expr, sense=pyo.maximize)
    result = solve_model(m).lpcc
    choices = (np.isin(every, chosen) for chosen in itertools.combinations(every, 3))
    best = max(np.sort(cost + extra * spoilt)[:4].sum() for spoilt in choices)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best))
    assert "linear" in result.reformulation


def test_a_check_that_found_no_point_does_not_clear_the_m():
    m = pyo.ConcreteModel()
    m.a, m.b, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9)), pyo.Var(domain=pyo.Binary)
    m.rows = pyo.ConstraintList(rule=[m.a <= 5 * m.y, m.b <= 5 * (1 - m.y)])
    m.cost = pyo.Objective(expr=-2 * m.a - m.b)
    assert "nothing is known" in str(check_big_m(m, time_limit=1e-9))


@pytest.mark.usefixtures("without_casadi")
def test_duality_rows_against_enumeration():
    counts = Counter(map(check_gap, range(25)))
    assert min(counts["optimal"], counts["near miss refused"]) >= 4


@pytest.mark.parametrize(("size", "density"), [(12, 1.0), (60, 0.05)])
def test_larger_duality_rows_are_matched(size, density):
    for seed in range(5):
        case = Gap(seed, size, size + 3, density)
        case.model.gap = pyo.Constraint(expr=case.gap == 0)
        assert extract(case.model).problem.pairs == len(case.pairs)


def test_a_duality_row_and_its_duals():
    m = with_suffixes(pyo.ConcreteModel())
    m.ask, m.price = pyo.Var(bounds=(2, 8)), pyo.Var()
    m.sold = pyo.Var(range(3), bounds=lambda m, i: (0, [5, 4, 10][i]))
    m.rent, asks = pyo.Var(range(3), bounds=(0, None)), [m.ask, 5, 9]
    m.total = pyo.Constraint(expr=sum(m.sold.values()) == 7)
    m.no_gain = pyo.Constraint(range(3), rule=lambda m, i: asks[i] + m.rent[i] >= m.price)
    cost = sum(asks[i] * m.sold[i] + m.sold[i].ub * m.rent[i] for i in range(3))
    m.no_gap = pyo.Constraint(expr=cost == 7 * m.price)
    m.gain = pyo.Objective(expr=(m.price - 2) * m.sold[0], sense=pyo.maximize)
    assert (solve_model(m).lpcc.status, m.gain()) == ("optimal", pytest.approx(18))
    assert_stationary(m, m.gain)


def transport(size, costs):
    """A shipper's rows and its dual's, with the two values that a duality row equates."""
    m, every = with_suffixes(pyo.ConcreteModel()), range(size)
    m.toll, m.flow = pyo.Var(bounds=(0, 10)), pyo.Var(every, every, bounds=(0, None))
    m.rent, m.price = pyo.Var(every, bounds=(0, None)), pyo.Var(every)
    cost = {(i, j): float(costs[i][j]) + (m.toll if i == 0 else 0) for i, j in m.flow}
    m.supply = pyo.Constraint(every, rule=lambda m, i: sum(m.flow[i, :]) <= 8)
    m.demand = pyo.Constraint(every, rule=lambda m, j: sum(m.flow[:, j]) == 3)
    m.no_gain = pyo.Constraint(
        every, every, rule=lambda m, i, j: m.price[j] - m.rent[i] <= cost[i, j]
    )
    m.gain = pyo.Objective(expr=m.toll * sum(m.flow[0, :]), sense=pyo.maximize)
    return m, sum(cost[a] * m.flow[a] for a in cost), 3 * sum(m.price[:]) - 8 * sum(m.rent[:])


def test_a_duality_row_whose_data_tie():
    m, cost, worth = transport(15, np.random.default_rng(0).integers(1, 3, (15, 15)))
    m.no_gap = pyo.Constraint(expr=cost == worth)
    assert extract(m).problem.pairs == 15 * 15 + 15


@pytest.mark.parametrize("named", [[0], [1], [0, 1]])
def test_a_duality_row_through_defined_variables(named):
    m, *values = transport(2, [[1, 2], [5, 7]])
    m.total, m.defined = pyo.Var(named), pyo.ConstraintList()
    for i in named:
        m.defined.add(m.total[i] == values[i])
        values[i] = m.total[i]
    m.no_gap = pyo.Constraint(expr=values[0] == values[1])
    assert (solve_model(m).lpcc.status, m.gain()) == ("optimal", pytest.approx(24))
    assert_stationary(m, m.gain)


@pytest.mark.usefixtures("without_casadi")
def test_a_mistyped_duality_row_is_refused_after_a_bounded_search():
    m, cost, worth = transport(20, np.random.default_rng(0).uniform(1, 9, (20, 20)))
    m.more = pyo.Var(bounds=(0, 1))
    for j, row in m.demand.items():
        row.set_value(sum(m.flow[:, j]) >= 3 + m.more)
        m.price[j].setlb(0)
    m.no_gap = pyo.Constraint(expr=cost == 1.01 * (worth + m.more * sum(m.price[:])))
    with pytest.raises(ModelError, match="no_gap"):
        solve_model(m)


def test_a_guessed_m_has_no_say_in_the_units():
    def units(m):
        rows = [[1, 0, -m], [0, 1, m], [1, 2, 0]]
        problem = LPCC(
            [-1, -3, 0],
            lower=[0, 0, 0],
            upper=[np.inf, np.inf, 1],
            rows=rows,
            row_lower=[-np.inf] * 3,
            row_upper=[0, m, 4],
            integer=[2],
        )
        return reduce_problem(SolverInput(problem), Options(), Clock()).scaled.column.tolist()

    assert units(10.0) == units(1e7)


def test_pairs_typed_with_abs_and_a_profit_that_two_rows_hold():
    m = market(lambda a, b: abs(a - b) == a + b)
    m.takings, m.outlay = pyo.Var(), pyo.Var(bounds=(0, None))
    m.books = pyo.Constraint(expr=m.fare * m.taken[0] - m.takings >= 0)
    m.bills = pyo.Constraint(expr=m.outlay == 2 * m.taken[0])
    m.loss_made = pyo.Objective(expr=m.outlay - m.takings)
    assert (solve_model(m).lpcc.status, m.loss_made()) == ("optimal", pytest.approx(-21))
