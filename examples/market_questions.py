"""After one answer: how it moves with the data, and whether it rests on a tie.

A firm with 60 MW at a cost of 10 offers into a market with two rivals, under a cap on its offer.
Run with a file name to save the plot there.
"""

import sys

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, dual_of, sensitivity, sweep, worst_case


def build():
    """Return the firm's problem, with the market that clears its offer as the follower."""
    m = pyo.ConcreteModel()
    m.cap = pyo.Param(mutable=True, initialize=80)
    m.demand = pyo.Param(mutable=True, initialize=90)
    m.offer = pyo.Var(bounds=(0, m.cap))

    offers = {"firm": m.offer, "gas": 20, "oil": 50}
    sizes = {"firm": 60, "gas": 50, "oil": 100}
    m.market = market = SubModel(fixed=[m.offer])
    market.sold = pyo.Var(offers, bounds=lambda _, seller: (0, sizes[seller]))
    market.balance = pyo.Constraint(expr=sum(market.sold.values()) == m.demand)
    market.bill = pyo.Objective(expr=sum(offers[seller] * market.sold[seller] for seller in offers))

    m.price = pyo.Expression(expr=dual_of(market.balance))
    m.profit = pyo.Objective(expr=(m.price - 10) * market.sold["firm"], sense=pyo.maximize)
    return m


def main(plot=None):
    """Print and return the slopes, the worst case and a sweep of the cap."""
    m = build()
    pyo.SolverFactory("lpcc_homotopy").solve(m)
    print(f"The firm offers at {m.offer.value:g}, and earns {m.profit():g}.")

    # How does the profit change with the cap and with the demand?
    slopes = sensitivity(m, [m.cap, m.demand])
    for record in slopes:
        print(f"Per unit of {record.name}: {record.down:.4g} down, {record.up:.4g} up.")

    # What if the market breaks its ties against the firm?
    worst = worst_case(m)
    print(worst)

    # What happens under other caps?
    recorded = {"price": m.price, "sold": m.market.sold["firm"]}
    caps = sweep(m, m.cap, range(10, 70, 5), record=recorded)
    print(caps)
    if plot:
        caps.plot(plot)
    return slopes, worst, caps


if __name__ == "__main__":
    main(*sys.argv[1:])
