"""A competitive power market with complementarity conditions and no objective.

Also runs as:  pyomo solve examples/market_equilibrium.py --solver=lpcc_homotopy --summary
"""

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import pyomo_lpcc  # noqa: F401  (registers the solver)

# For each plant: its cost of the first unit, the rise of that cost with output, its capacity.
PLANTS = {"wind": (0, 0, 30), "coal": (20, 0.5, 50), "gas": (30, 1, 40), "oil": (80, 1, 20)}

model = m = pyo.ConcreteModel()
m.price = pyo.Var()
m.output = pyo.Var(list(PLANTS))


def runs_while_it_pays(m, plant):
    first, rise, capacity = PLANTS[plant]
    loss_on_the_last_unit = first + rise * m.output[plant] - m.price
    return complements(pyo.inequality(0, m.output[plant], capacity), loss_on_the_last_unit)


m.supply = Complementarity(list(PLANTS), rule=runs_while_it_pays)
m.demand = pyo.Expression(expr=120 - m.price)
m.clearing = Complementarity(expr=complements(m.price >= 0, sum(m.output.values()) >= m.demand))


def main():
    """Solve the model, print the answer, and return the solved model."""
    pyo.assert_optimal_termination(pyo.SolverFactory("lpcc_homotopy").solve(m))
    print(f"price {m.price():g}:", {plant: round(m.output[plant](), 6) for plant in PLANTS})
    return m


if __name__ == "__main__":
    main()
