"""A big-M model, solved as it was written. One of its M's is too small, and is found and mended.

A seller chooses a contract of up to 10 kWh, and the buyer tops up whatever exceeds its free
1 kWh. The buyer's conditions are typed out, with a binary for each pair. Its rule is written in
MWh, so that rule's multiplier has to reach 1000.
"""

import pyomo.environ as pyo

from pyomo_lpcc import check_big_m

MWH_PER_KWH = 0.001


def build():
    """Return the seller's problem, with the buyer's conditions written as big-M rows."""
    m = pyo.ConcreteModel()
    m.big = pyo.Param(initialize=100, mutable=True)
    m.contract = pyo.Var(bounds=(0, 10))
    m.top_up = pyo.Var(domain=pyo.NonNegativeReals)
    m.worth = pyo.Var(domain=pyo.NonNegativeReals)
    m.binds = pyo.Var(domain=pyo.Binary)
    m.buys = pyo.Var(domain=pyo.Binary)

    # The buyer covers the contract, and `worth` is the multiplier of that rule.
    spare = MWH_PER_KWH * (m.top_up + 1 - m.contract)
    loss = 1 - MWH_PER_KWH * m.worth
    m.cover = pyo.Constraint(expr=spare >= 0)
    m.no_gain = pyo.Constraint(expr=loss >= 0)

    # Either `worth` or `spare` is zero, and so is either `top_up` or `loss`.
    m.worth_cap = pyo.Constraint(expr=m.worth <= m.big * m.binds)
    m.spare_cap = pyo.Constraint(expr=spare <= m.big * (1 - m.binds))
    m.top_up_cap = pyo.Constraint(expr=m.top_up <= m.big * m.buys)
    m.loss_cap = pyo.Constraint(expr=loss <= m.big * (1 - m.buys))
    m.revenue = pyo.Objective(expr=m.contract + m.top_up, sense=pyo.maximize)
    return m


def main():
    """Check the M's, enlarge them, and solve again."""
    m = build()
    solver = pyo.SolverFactory("lpcc_homotopy")
    check = check_big_m(m)
    print(check)
    m.big = 2 * max(row.needed for row in check.too_small)
    solver.solve(m)
    print(f"With M = {m.big.value:g}, the revenue is {m.revenue():g}.")
    return check, m


if __name__ == "__main__":
    main()
