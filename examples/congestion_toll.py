"""A toll on congested roads: a nonlinear model with an equilibrium inside.

Drivers choose between a short road that jams and a long one that hardly does. Each takes the one
that is quicker, toll included. The town sets a toll on the short road for the least total delay.
It needs the 'nonlinear' extra.
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_lpcc  # noqa: F401  (registers the solver)

DRIVERS = 3000
MINUTES = {"short": 10, "long": 25}  # on an empty road
CAPACITY = {"short": 1000, "long": 4000}


def build():
    """Return the town's problem, with the drivers' choice of road as pairs."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 30))  # in minutes' worth
    m.flow = pyo.Var(MINUTES, within=pyo.NonNegativeReals)
    m.quickest = pyo.Var()
    m.delay = pyo.Expression(
        MINUTES,
        rule=lambda m, road: MINUTES[road] * (1 + 0.15 * (m.flow[road] / CAPACITY[road]) ** 4),
    )
    m.everyone = pyo.Constraint(expr=sum(m.flow.values()) == DRIVERS)

    def is_used_only_if_quickest(m, road):
        felt = m.delay[road]
        if road == "short":
            felt = felt + m.toll
        return complements(m.flow[road] >= 0, felt >= m.quickest)

    m.choice = Complementarity(MINUTES, rule=is_used_only_if_quickest)
    m.mean = pyo.Objective(expr=sum(m.flow[road] * m.delay[road] for road in MINUTES) / DRIVERS)
    return m


def main():
    """Solve the model without a toll and with one, and print the mean trip times."""
    m = build()
    solver = pyo.SolverFactory("lpcc_homotopy")
    m.toll.fix(0)
    untolled = solver.solve(m).lpcc.objective
    m.toll.unfix()
    result = solver.solve(m).lpcc
    print(result.message)
    print(f"A toll worth {m.toll.value:.1f} minutes cuts the mean trip", end=" ")
    print(f"from {untolled:.1f} to {result.objective:.1f} minutes.")
    return m


if __name__ == "__main__":
    main()
