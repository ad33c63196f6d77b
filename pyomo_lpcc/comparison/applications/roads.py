"""Toll setting, as its users write it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_lpcc.modelling.bilevel.submodel import SubModel, dual_of

Data = dict[str, Any]


def tolls(data: Data, trips: int | None = None, by_duality: bool = False) -> Any:
    """Set tolls for the most revenue, when each trip takes its cheapest route.

    `by_duality` writes toll times flow in the linear form that strong duality gives.
    """
    arcs, nodes, journeys = data["arcs"], range(data["nodes"]), data["trips"][:trips]
    tolled = [a for a, arc in enumerate(arcs) if arc[3]]
    ends: list[list[tuple[int, int]]] = [[] for _ in nodes]
    for a, (tail, head, _, _) in enumerate(arcs):
        ends[tail].append((a, 1))
        ends[head].append((a, -1))
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(tolled, within=pyo.NonNegativeReals)
    m.trip = SubModel(range(len(journeys)), fixed=[m.toll])
    revenue = []
    for trip, (start, end, demand) in zip(m.trip.values(), journeys, strict=True):
        trip.flow = flow = pyo.Var(range(len(arcs)), within=pyo.NonNegativeReals)
        travel, paid = (
            sum(arc[2] * flow[a] for a, arc in enumerate(arcs)),
            sum(m.toll[a] * flow[a] for a in tolled),
        )
        trip.cost = pyo.Objective(expr=travel + paid)
        trip.node = pyo.Constraint(nodes)
        for i in nodes:
            trip.node[i] = sum(s * flow[a] for a, s in ends[i]) == (i == start) - (i == end)
        revenue.append(
            demand
            * (dual_of(trip.node[start]) - dual_of(trip.node[end]) - travel if by_duality else paid)
        )
    m.goal = pyo.Objective(expr=sum(revenue), sense=pyo.maximize)
    return m


def road_network(side: int, trips: int, seed: int) -> Data:
    """A square of streets. Some are tolled, and every trip can avoid them."""
    rng, arcs, nodes = np.random.default_rng(seed), [], side * side
    for node in range(nodes):
        row, column = divmod(node, side)
        # The first column and all the rows' streets stay free.
        for other, exists, may_toll in (
            (node + 1, column < side - 1, False),
            (node + side, row < side - 1, column > 0),
        ):
            tolled = bool(may_toll and rng.random() < 0.5)
            cost = float(rng.integers(5, 35)) / (1 + tolled)
            arcs += [[node, other, cost, tolled], [other, node, cost, tolled]] * exists
    ends = [rng.choice(nodes, 2, replace=False).tolist() for _ in range(trips)]
    return {
        "nodes": nodes,
        "arcs": arcs,
        "trips": [[*two, float(rng.integers(1, 100))] for two in ends],
    }
