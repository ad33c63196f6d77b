"""Binary decisions: which depots should a firm open, when buyers go to the nearest open one?

The firm would rather they went where its margin is best, so it may pay to leave a depot shut.
"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel

RENT = {"hill": 90, "mill": 60, "quay": 120, "yard": 40}
MARGIN = {"hill": 7, "mill": 4, "quay": 8, "yard": 3}
BUYERS = {"ash": 30, "elm": 45, "oak": 25}
MILES = {
    "ash": {"hill": 4, "mill": 2, "quay": 9, "yard": 6},
    "elm": {"hill": 8, "mill": 5, "quay": 3, "yard": 1},
    "oak": {"hill": 2, "mill": 7, "quay": 6, "yard": 5},
}


def build():
    """Return the firm's problem, with a follower for each town."""
    m = pyo.ConcreteModel()
    m.open = pyo.Var(list(RENT), domain=pyo.Binary)

    def shop(town, name):
        """Write the problem of one town: to travel the least, to depots that are open."""
        town.share = share = pyo.Var(list(RENT), domain=pyo.NonNegativeReals)
        town.served = pyo.Constraint(expr=sum(share.values()) == 1)
        town.if_open = pyo.Constraint(list(RENT), rule=lambda _, d: share[d] - m.open[d] <= 0)
        town.travel = pyo.Objective(expr=sum(MILES[name][d] * share[d] for d in RENT))

    m.town = SubModel(list(BUYERS), rule=shop, fixed=[m.open])
    sales = sum(MARGIN[d] * n * m.town[name].share[d] for name, n in BUYERS.items() for d in RENT)
    rent = sum(RENT[d] * m.open[d] for d in RENT)
    m.profit = pyo.Objective(expr=sales - rent, sense=pyo.maximize)
    return m


def main():
    """Solve the model, print the answer, and return the solved model."""
    m = build()
    results = pyo.SolverFactory("lpcc_homotopy").solve(m)
    print(f"The solution is {results.solver.termination_condition}: {m.profit():g}.")
    print("Open:", ", ".join(depot for depot in RENT if m.open[depot].value))
    return m


if __name__ == "__main__":
    main()
