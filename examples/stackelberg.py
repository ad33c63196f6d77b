"""A first Stackelberg game: how much should an incumbent produce to keep an entrant out?

The price is 12 less the total output. Each unit costs either firm 2, and each unit that
the entrant sells costs the incumbent 6 in lost custom elsewhere.
"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, check_followers


def build():
    m = pyo.ConcreteModel()
    m.output = pyo.Var(bounds=(0, 12))

    m.entrant = entrant = SubModel(fixed=[m.output])
    entrant.output = pyo.Var(bounds=(0, 4))
    price = 12 - m.output - entrant.output
    entrant.profit = pyo.Objective(expr=(price - 2) * entrant.output, sense=pyo.maximize)

    m.loss = pyo.Objective(expr=2 * m.output + 6 * entrant.output)
    return m


def main():
    m = build()
    results = pyo.SolverFactory("lpcc_homotopy").solve(m, tee=True)
    print(f"\nThe solution is {results.solver.termination_condition}.")
    print(f"The incumbent makes {m.output():g} and the entrant {m.entrant.output():g}.")
    print(f"Solved alone, the entrant would gain {check_followers(m)[0].gap:.3f}.")
    return m


if __name__ == "__main__":
    main()
