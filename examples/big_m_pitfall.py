"""A big-M ten times any quantity in the model still gives the wrong answer.

A seller chooses a contract of up to 10 kWh, and the buyer tops up whatever exceeds its
free 1 kWh. That rule happens to be written in MWh, so its multiplier is 1000. Any smaller
M cuts the optimum off, and the MILP solver reports "optimal" all the same.
"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, compare

MWH_PER_KWH = 0.001


def build():
    """Return the seller's problem, with the buyer as its follower."""
    m = pyo.ConcreteModel()
    m.contract = pyo.Var(bounds=(0, 10))

    m.buyer = buyer = SubModel(fixed=m.contract)
    buyer.top_up = pyo.Var(domain=pyo.NonNegativeReals)
    buyer.cover = pyo.Constraint(expr=MWH_PER_KWH * (buyer.top_up + 1 - m.contract) >= 0)
    buyer.bill = pyo.Objective(expr=buyer.top_up)

    m.revenue = pyo.Objective(expr=m.contract + buyer.top_up, sense=pyo.maximize)
    return m


def main():
    """Solve the model with pairs and with M = 100, and print both answers."""
    comparison = compare(build(), ["homotopy", "big_m"], big_m=100)
    print(comparison)
    return comparison


if __name__ == "__main__":
    main()
