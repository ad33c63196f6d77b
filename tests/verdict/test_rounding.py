"""Points and proofs outlast the rounding between the rewritten objective and the written one."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_lpcc import LPCC, SubModel, dual_of, solve
from pyomo_lpcc.pieces.subproblem import Unbounded
from pyomo_lpcc.search.move import Move
from tests.support import solve_model, solve_with


def offer_against_square_costs(unit, square):
    """The rivals alone clear the market below our cost of 50, so the best profit is 0."""
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, 90))
    m.market = f = SubModel(fixed=[m.offer])
    f.ours, f.gas, f.coal = (pyo.Var(bounds=(0, size * unit)) for size in (4, 3, 4))
    f.shed = pyo.Var(bounds=(0, None))
    rivals = 20 * f.gas + square / unit * f.gas**2 + 10 * f.coal
    f.cost = pyo.Objective(expr=m.offer * f.ours + rivals + 1e5 * f.shed)
    f.balance = pyo.Constraint(expr=f.ours + f.gas + f.coal + f.shed == 5.37 * unit)
    m.profit = pyo.Objective(expr=(dual_of(f.balance) - 50) * f.ours, sense=pyo.maximize)
    return m


@pytest.mark.parametrize("unit", [1, 1e2, 1e4, 3e4, 1e5])
@pytest.mark.parametrize("square", [1, 10])
def test_a_profit_of_zero_among_large_terms_is_proved(unit, square):
    result = solve_model(offer_against_square_costs(unit, square), prove_global=True).lpcc
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-8 * unit))


@pytest.mark.parametrize("sign", [1, -1])
def test_two_products_that_cancel_leave_no_noise_to_run_along(sign):
    """Minimise u (y1 + y2) + x, which is x wherever u complements both y1 + 0.3 x and y2 - 0.3 x.

    The two coefficients differ by rounding, and u has no bound. With x = 1 the optimum is 1.
    """
    problem = LPCC(
        [0, 1, 0, 0],
        hessian=[[0, 0, 1, 1], [0, 0, 0, 0], [1, 0, 0, 0], [1, 0, 0, 0]],
        rows=[[0, 1, 0, 0]],
        row_lower=1,
        row_upper=1,
        left=[[1, 0, 0, 0], [1, 0, 0, 0]],
        right=[[0, sign * (0.1 + 0.2), 1, 0], [0, sign * -0.3, 0, 1]],
    )
    result = solve(problem)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


def test_a_ray_that_the_written_objective_does_not_have_leaves_the_point():
    class FalseRay(Move):
        name = "false ray"
        visits_settled_parts = True

        def run(self, turn):
            raise Unbounded(turn.part.incumbent.z, np.array([1.0, 0.0]))

    problem = LPCC([-2, -6], hessian=2 * np.eye(2), left=[[1, 0]], right=[[0, 1]], constant=20)
    result = solve_with({"closing": [FalseRay]}, problem)
    assert (result.status, result.bound) == ("feasible", None)
    assert result.objective == pytest.approx(11)


@pytest.mark.parametrize("penalty", [1e2, 1e3, 1e4])
def test_a_heavy_penalty_does_not_keep_scip_from_a_proof(penalty):
    """A unit of slack gains at most 20, so none is used, and the optimum is -32 at x = z = 4."""
    problem = LPCC(
        [0, 0, 0, penalty],
        hessian=[[0, -1, -2, 0], [-1, 0, 0, 0], [-2, 0, 0, 0], [0, 0, 0, 0]],
        lower=0,
        upper=[10, 10, 10, np.inf],
        rows=[[1, 1, 1, -1]],
        row_upper=8,
        left=[[0, 1, 0, 0]],
        right=[[0, 0, 1, 0]],
    )
    result = solve(problem, prove_global=True, effort=0.125)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-32))


LINES = [(0, 1, 10, 60.3), (1, 2, 8, 45.7), (2, 3, 12, 51.1), (3, 0, 9, 38.9)]


def investor():
    """An investor in wind farms, stores and a line is paid the prices of two days' markets."""
    rng, hours, buses = np.random.default_rng(0), range(4), range(4)
    shape = 1 + 0.5 * np.sin(np.arange(4) * 2 * np.pi / 4)
    demand = rng.uniform(25, 75, (4, 4, 2)) * shape[None, :, None]
    wind = rng.uniform(0.1, 0.95, (4, 2))
    cost, size = [18.3, 33.1, 71.7, 48.9], [151.0, 83.0, 90.0, 61.0]
    m = pyo.ConcreteModel()
    m.farm, m.store = pyo.Var([1, 2], within=pyo.Binary), pyo.Var([2, 3], within=pyo.Binary)
    m.line = pyo.Var(within=pyo.Binary)

    def market(b, day):
        b.made = pyo.Var(buses, hours, bounds=lambda b, n, t: (0, size[n]))
        b.wind = pyo.Var([1, 2], hours, bounds=(0, None))
        b.fill, b.drain, b.level = (pyo.Var([2, 3], hours, bounds=(0, None)) for _ in range(3))
        b.angle = pyo.Var(buses, hours, bounds=(-30, 30))
        b.shed = pyo.Var(buses, hours, bounds=(0, None))
        b.flow = pyo.Var(range(4), hours, bounds=lambda b, k, t: (-LINES[k][3], LINES[k][3]))
        b.new_flow = pyo.Var(hours, bounds=(-47.3, 47.3))
        b.rows = pyo.ConstraintList()
        for t in hours:
            b.rows.add(b.angle[0, t] == 0)
        for k, t in b.flow:
            tail, head, susceptance, _ = LINES[k]
            b.rows.add(b.flow[k, t] == susceptance * (b.angle[tail, t] - b.angle[head, t]))
        for t in hours:
            b.rows.add(b.new_flow[t] == m.line * 11 * (b.angle[0, t] - b.angle[2, t]))
        for n, t in b.wind:
            b.rows.add(b.wind[n, t] <= 53 * wind[t, day] * m.farm[n])
        for variable, most in ((b.fill, 17), (b.drain, 17), (b.level, 41)):
            for n, t in variable:
                b.rows.add(variable[n, t] <= most * m.store[n])
        for n, t in b.level:
            before = b.level[n, (t - 1) % 4]
            b.rows.add(b.level[n, t] == before + 0.93 * b.fill[n, t] - b.drain[n, t] / 0.93)

        @b.Constraint(buses, hours)
        def balance(b, n, t):
            supply = b.made[n, t] + b.shed[n, t] + sold(b, n, t)
            for k, (tail, head, _, _) in enumerate(LINES):
                if n in (tail, head):
                    supply += (1 if n == head else -1) * b.flow[k, t]
            return supply + {0: -1, 2: 1}.get(n, 0) * b.new_flow[t] == demand[n, t, day]

        b.cost = pyo.Objective(
            expr=sum(cost[n] * b.made[n, t] + 500 * b.shed[n, t] for n, t in b.made)
        )

    def sold(b, n, t):
        from_wind = b.wind[n, t] if n in m.farm else 0
        return from_wind + (b.drain[n, t] - b.fill[n, t] if n in m.store else 0)

    m.market = SubModel(range(2), rule=market, fixed=[m.farm, m.store, m.line])
    income = sum(
        dual_of(b.balance[n, t]) * sold(b, n, t)
        for b in m.market.values()
        for t in hours
        for n in (1, 2, 3)
    )
    rent = 700 * sum(m.farm.values()) + 60 * sum(m.store.values()) + 90 * m.line
    m.profit = pyo.Objective(expr=income / 2 - 4 * rent, sense=pyo.maximize)
    return m


def test_a_fixed_plan_keeps_its_solution():
    """Products that cancel but for rounding must not make a ray, which would cost the point."""
    m = investor()
    for variable, built in zip([*m.farm[:], *m.store[:], m.line], (1, 1, 1, 0, 0), strict=True):
        variable.fix(built)
    result = solve_model(m).lpcc
    assert result.status in ("optimal", "locally_optimal")
    assert result.objective == pytest.approx(3020.0381)
