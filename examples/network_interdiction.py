"""Which links should be closed, within a budget, to cut a network's greatest flow the most?"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel

CAPACITY = {
    ("source", "a"): 9,
    ("source", "b"): 7,
    ("source", "c"): 5,
    ("a", "b"): 3,
    ("a", "d"): 6,
    ("b", "d"): 4,
    ("b", "e"): 8,
    ("c", "e"): 6,
    ("c", "sink"): 2,
    ("d", "sink"): 11,
    ("e", "d"): 3,
    ("e", "sink"): 7,
}
JUNCTIONS = ["a", "b", "c", "d", "e"]
BUDGET = 2


def build():
    """Return the attacker's problem, with the network's operator as its follower."""
    m = pyo.ConcreteModel()
    m.links = pyo.Set(initialize=list(CAPACITY))
    m.closed = pyo.Var(m.links, bounds=(0, 1))
    m.budget = pyo.Constraint(expr=sum(m.closed.values()) <= BUDGET)

    m.operator = operator = SubModel(fixed=m.closed)
    operator.flow = flow = pyo.Var(m.links, domain=pyo.NonNegativeReals)

    def inflow(node):
        return sum(flow[i, j] for i, j in m.links if j == node)

    @operator.Constraint(m.links)
    def capacity(_, i, j):
        return flow[i, j] <= CAPACITY[i, j] * (1 - m.closed[i, j])

    @operator.Constraint(JUNCTIONS)
    def balance(_, node):
        return inflow(node) == sum(flow[i, j] for i, j in m.links if i == node)

    operator.delivered = pyo.Objective(expr=inflow("sink"), sense=pyo.maximize)
    m.delivered = pyo.Objective(expr=inflow("sink"))
    return m


def main():
    """Solve the model, print the answer, and return the solved model."""
    m = build()
    results = pyo.SolverFactory("lpcc_homotopy").solve(m)
    closed = [link for link in m.links if m.closed[link]() > 1e-6]
    print(f"{results.solver.termination_condition}: closing {closed} leaves {m.delivered():g}.")
    return m


if __name__ == "__main__":
    main()
