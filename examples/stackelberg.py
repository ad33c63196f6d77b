"""The textbook Stackelberg game: a leader chooses its output, and a follower answers.

The price is 12 less the total output, and each unit costs either firm 2.
"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, check_followers


def build():
    """Return the leader's problem, with the other firm as its follower."""
    m = pyo.ConcreteModel()
    m.output = pyo.Var(domain=pyo.NonNegativeReals)
    m.follower = follower = SubModel(fixed=[m.output])
    follower.output = pyo.Var(domain=pyo.NonNegativeReals)

    margin = 12 - m.output - follower.output - 2
    follower.profit = pyo.Objective(expr=margin * follower.output, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=margin * m.output, sense=pyo.maximize)
    return m


def main():
    """Solve the model, print the answer, and return the solved model."""
    m = build()
    results = pyo.SolverFactory("lpcc_homotopy").solve(m, tee=True)
    print(f"\nThe solution is {results.solver.termination_condition}.")
    print(f"The leader makes {m.output():g} and earns {m.profit():g}.")
    print(f"The follower makes {m.follower.output():g} and earns {m.follower.profit():g}.")
    print(f"Solved alone, the follower would gain {check_followers(m)[0].gap:.3f}.")
    return m


if __name__ == "__main__":
    main()
