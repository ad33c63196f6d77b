"""An operator sets tolls on three roads for the most revenue. Each trip takes its cheapest route.

A toll is counted in minutes, and the revenue is toll times flow.
"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel

MINUTES = {
    ("west", "gate"): 2,
    ("north", "gate"): 3,
    ("gate", "centre"): 3,
    ("centre", "port"): 2,
    ("centre", "east"): 4,
    ("west", "centre"): 12,
    ("north", "centre"): 10,
    ("west", "port"): 20,
    ("north", "east"): 19,
    ("east", "port"): 6,
    ("port", "east"): 9,
}
TOLLED = [("gate", "centre"), ("centre", "port"), ("centre", "east")]
TRIPS = {
    ("west", "port"): 50,
    ("north", "east"): 30,
    ("west", "centre"): 40,
    ("north", "centre"): 15,
}
PLACES = sorted({place for road in MINUTES for place in road})


def build():
    """Return the operator's problem, with a follower for each trip."""
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(TOLLED, domain=pyo.NonNegativeReals)

    def route(trip, start, end):
        """Write the problem of one trip: to send one traveller by the cheapest route."""
        trip.flow = flow = pyo.Var(list(MINUTES), domain=pyo.NonNegativeReals)
        trip.paid = pyo.Expression(expr=sum(m.toll[road] * flow[road] for road in TOLLED))
        trip.cost = pyo.Objective(expr=trip.paid + sum(t * flow[r] for r, t in MINUTES.items()))

        @trip.Constraint(PLACES)
        def conserved(_, place):
            leaving = sum(flow[i, j] for i, j in MINUTES if i == place)
            arriving = sum(flow[i, j] for i, j in MINUTES if j == place)
            supply = {start: 1, end: -1}
            return leaving - arriving == supply.get(place, 0)

    m.trip = SubModel(list(TRIPS), rule=route, fixed=[m.toll])
    revenue = sum(travellers * m.trip[ends].paid for ends, travellers in TRIPS.items())
    m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
    return m


def main():
    """Solve the model, print the answer, and return the solved model."""
    m = build()
    results = pyo.SolverFactory("lpcc_homotopy").solve(m)
    print(f"The solution is {results.solver.termination_condition}: {m.revenue():g}.")
    for (i, j), toll in m.toll.items():
        print(f"  toll from {i} to {j}: {toll():g}")
    for (i, j), trip in m.trip.items():
        print(f"  a trip from {i} to {j} pays {trip.paid():g}")
    return m


if __name__ == "__main__":
    main()
