"""Toll setting: a leader prices some roads, and each trip then takes its cheapest route.

A road network is a dictionary with these keys:

    nodes   the number of nodes
    arcs    a list of [tail node, head node, travel cost, whether it may be tolled]
    trips   a list of [start node, end node, number of travellers]
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_lpcc.modelling.bilevel.submodel import SubModel, dual_of

RoadNetwork = dict[str, Any]


def tolls(
    data: RoadNetwork, trips: int | None = None, by_duality: bool = False
) -> pyo.ConcreteModel:
    """Return the model that sets tolls for the most revenue, with a follower for each trip.

    ``trips`` keeps only that many of the network's trips. The revenue is toll times flow. With
    ``by_duality`` it is written in the linear form that strong duality gives instead: the cost of
    the cheapest route, less its travel cost. ``data`` is the road network: its "nodes", "arcs" and
    "trips".
    """
    arcs = data["arcs"]
    nodes = range(data["nodes"])
    journeys = data["trips"][:trips]
    travel_costs = []
    tolled_arcs = []
    # For each node its arcs, with the sign 1 for those that leave it and -1 for those that enter.
    arcs_at: list[list[tuple[int, int]]] = [[] for _ in nodes]
    for arc, (tail, head, travel_cost, is_tolled) in enumerate(arcs):
        travel_costs.append(travel_cost)
        arcs_at[tail].append((arc, 1))
        arcs_at[head].append((arc, -1))
        if is_tolled:
            tolled_arcs.append(arc)

    m = pyo.ConcreteModel()
    m.toll = pyo.Var(tolled_arcs, within=pyo.NonNegativeReals)
    m.trip = SubModel(range(len(journeys)), fixed=[m.toll])
    revenues = []
    for trip, (start, end, travellers) in zip(m.trip.values(), journeys, strict=True):
        trip.flow = pyo.Var(range(len(arcs)), within=pyo.NonNegativeReals)
        travel = sum(cost * trip.flow[arc] for arc, cost in enumerate(travel_costs))
        paid = sum(m.toll[arc] * trip.flow[arc] for arc in tolled_arcs)
        trip.cost = pyo.Objective(expr=travel + paid)
        supply = [0] * len(nodes)
        supply[start] += 1
        supply[end] -= 1
        trip.node = pyo.Constraint(nodes)
        for node in nodes:
            outflow = sum(sign * trip.flow[arc] for arc, sign in arcs_at[node])
            trip.node[node] = outflow == supply[node]
        if by_duality:
            route_cost = dual_of(trip.node[start]) - dual_of(trip.node[end])
            revenues.append(travellers * (route_cost - travel))
        else:
            revenues.append(travellers * paid)
    m.goal = pyo.Objective(expr=sum(revenues), sense=pyo.maximize)
    return m


def road_network(side: int, trips: int, seed: int) -> RoadNetwork:
    """Return a random square grid of two-way streets, with side x side nodes and that many trips.

    The streets along the rows and down the first column are never tolled, so every trip has a free
    route. Each other street is tolled with probability one half, and then costs half as much.
    """
    rng = np.random.default_rng(seed)
    nodes = side * side
    arcs = []
    for node in range(nodes):
        row, column = divmod(node, side)
        # The draws are made even at the grid's edge, where there is no street.
        cost_along = float(rng.integers(5, 35))
        is_tolled = bool(column > 0 and rng.random() < 0.5)
        cost_down = float(rng.integers(5, 35))
        if is_tolled:
            cost_down /= 2
        if column < side - 1:
            arcs.append([node, node + 1, cost_along, False])
            arcs.append([node + 1, node, cost_along, False])
        if row < side - 1:
            arcs.append([node, node + side, cost_down, is_tolled])
            arcs.append([node + side, node, cost_down, is_tolled])
    endpoints = [rng.choice(nodes, 2, replace=False).tolist() for _ in range(trips)]
    journeys = [[start, end, float(rng.integers(1, 100))] for start, end in endpoints]
    return {"nodes": nodes, "arcs": arcs, "trips": journeys}
