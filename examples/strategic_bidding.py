"""A generator chooses its offer in a two-town market, and is paid its own town's price.

The price is the dual of the town's balance, so the profit is a dual times a quantity. The solver
finds the linear form that strong duality gives. The plot needs matplotlib.
"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, dual_of

DEMAND = {"north": 60, "south": 110}
LINE = 40  # the capacity of the line between the towns
# For each rival: its town, its capacity and its cost.
RIVALS = {"hydro": ("north", 120, 12), "gas": ("south", 30, 35), "peaker": ("south", 80, 55)}
OWN_CAPACITY = 80
OWN_COST = 20
PRICE_CAP = 60


def build():
    """Return the generator's problem, with the market as its follower."""
    m = pyo.ConcreteModel()
    m.offer = pyo.Var(bounds=(0, PRICE_CAP))

    m.market = market = SubModel(fixed=[m.offer])
    market.own = pyo.Var(bounds=(0, OWN_CAPACITY))
    market.rival = pyo.Var(list(RIVALS), bounds=lambda _, unit: (0, RIVALS[unit][1]))
    market.southward = pyo.Var(bounds=(-LINE, LINE))

    @market.Constraint(list(DEMAND))
    def balance(_, town):
        local = sum(market.rival[unit] for unit in RIVALS if RIVALS[unit][0] == town)
        if town == "south":
            return local + market.own + market.southward == DEMAND[town]
        return local - market.southward == DEMAND[town]

    rivals = sum(cost * market.rival[unit] for unit, (_, _, cost) in RIVALS.items())
    market.bill = pyo.Objective(expr=m.offer * market.own + rivals)

    m.price = pyo.Expression(expr=dual_of(market.balance["south"]))
    m.profit = pyo.Objective(expr=(m.price - OWN_COST) * market.own, sense=pyo.maximize)
    return m


def profit_at(offer):
    """Return the profit that one given offer earns."""
    m = build()
    m.offer.fix(offer)
    pyo.SolverFactory("lpcc_homotopy").solve(m)
    return m.profit()


def plot(m):
    """Save a plot of the profit at each offer, with the solver's answer marked."""
    from matplotlib import pyplot

    offers = range(10, PRICE_CAP + 1)
    figure, axes = pyplot.subplots(figsize=(6, 3.5), layout="constrained")
    axes.plot(offers, [profit_at(offer) for offer in offers], ".", label="one offer at a time")
    axes.plot(m.offer(), m.profit(), "o", fillstyle="none", markersize=12, label="the solve")
    axes.set(xlabel="offer", ylabel="profit")
    axes.legend(frameon=False)
    figure.savefig("strategic_bidding.png")
    pyplot.close(figure)


def main():
    """Solve the model, print the answer, and return the solved model."""
    m = build()
    results = pyo.SolverFactory("lpcc_homotopy").solve(m)
    print(f"The solution is {results.solver.termination_condition}. {results.lpcc.reformulation}")
    print(f"An offer of {m.offer():g} sells {m.market.own():g} at {m.price():g}: {m.profit():g}.")
    try:
        plot(m)
    except ImportError:
        print("Install matplotlib for the plot.")
    return m


if __name__ == "__main__":
    main()
