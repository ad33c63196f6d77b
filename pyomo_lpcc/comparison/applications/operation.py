"""A battery, a site, a retailer and a membrane, as their users write them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.modelling.bilevel.submodel import SubModel


def storage(hours: int, seed: int = 0) -> Any:
    """A lossy battery that may not charge and discharge at once, under prices that go negative."""
    rng, T = np.random.default_rng(seed), range(hours)
    weather = np.convolve(rng.normal(0, 25, hours + 23), np.ones(24) / 5, "valid")
    price = (
        25 + 35 * np.sin(np.arange(hours) * np.pi / 12) + weather + rng.normal(0, 8, hours)
    ).tolist()
    m = pyo.ConcreteModel()
    m.charge, m.discharge, m.level = (
        pyo.Var(T, bounds=(0, 50)),
        pyo.Var(T, bounds=(0, 50)),
        pyo.Var(T, bounds=(0, 200)),
    )
    m.balance = pyo.Constraint(
        T,
        rule=lambda _, t: (
            m.level[t] == (m.level[t - 1] if t else 100) + 0.9 * m.charge[t] - m.discharge[t] / 0.9
        ),
    )
    m.one_way = Complementarity(
        T, rule=lambda _, t: complements(m.charge[t] >= 0, m.discharge[t] >= 0)
    )
    m.goal = pyo.Objective(
        expr=sum(price[t] * (m.discharge[t] - m.charge[t]) for t in T), sense=pyo.maximize
    )
    return m


def site(periods: int, seed: int = 0) -> Any:
    """A site buys power, heat and cold, with costs from 3e-5 to 0.27 and a leaking store.

    Any gift is feasible, and 0 is best.
    """
    rng, T = np.random.default_rng(seed), range(periods)
    m = pyo.ConcreteModel()
    m.gift = pyo.Var(T, bounds=(0, 1))
    m.goal = pyo.Objective(expr=sum(m.gift.values()))
    m.site = b = SubModel(fixed=[m.gift])
    limits = dict(
        grid=(0, 12000),
        steam=(0, 9000),
        engine=(40, 1100),
        burner=(40, 900),
        chiller=(0, 550),
        absorber=(0, 900),
        melt=(-450, 450),
        ice=(250, 2600),
    )
    for name, bounds in limits.items():
        b.add_component(name, pyo.Var(T, bounds=bounds))
    b.rows = rows = pyo.ConstraintList()
    for t in T:
        power, heat, cold = rng.integers((4000, 3000, 1200), (6000, 4000, 1900)).tolist()
        rows.add(
            b.grid[t] + b.engine[t] + m.gift[t] - b.chiller[t] - 0.003 * b.absorber[t] == power
        )
        rows.add(b.steam[t] + b.burner[t] + 1.2 * b.engine[t] - b.absorber[t] >= heat)
        rows.add(4 * b.chiller[t] + 0.75 * b.absorber[t] + b.melt[t] == cold)
        rows.add(b.ice[t] == 0.997 * (b.ice[t - 1] if t else 250) - 0.25 * b.melt[t])
        for unit in (b.engine, b.burner) if t else ():
            rows.add((-450, unit[t] - unit[t - 1], 450))
    running = {
        b.steam.name: 0.085,
        b.engine.name: 0.27,
        b.burner.name: 0.11,
        b.chiller.name: 0.002,
        b.absorber.name: 3e-5,
    }
    bill = sum(cost * sum(m.find_component(name).values()) for name, cost in running.items())
    b.bill = pyo.Objective(
        expr=bill + sum((0.09 if t < 0.7 * periods else 0.17) * b.grid[t] for t in T)
    )
    return m


def retailer(homes: int, hours: int = 24, seed: int = 0) -> Any:
    """Hourly prices under a cap on their mean. Each home has a quadratic utility and a need."""
    rng, T = np.random.default_rng(seed), range(hours)
    wholesale = (40 + 20 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 5, hours)).tolist()
    m = pyo.ConcreteModel()
    m.price = pyo.Var(T, bounds=(20, 140))
    m.fair = pyo.Constraint(expr=sum(m.price.values()) <= 75 * hours)
    m.home = SubModel(range(homes), fixed=[m.price])
    for home in m.home.values():
        worth, fading = rng.uniform(50, 130, hours).tolist(), float(rng.uniform(8, 25))
        home.use = use = pyo.Var(T, bounds=(0, float(rng.uniform(1.5, 3))))
        home.need = pyo.Constraint(expr=sum(use.values()) >= hours * float(rng.uniform(0.6, 1.2)))
        home.utility = pyo.Objective(
            expr=sum((worth[t] - m.price[t]) * use[t] - fading * use[t] ** 2 / 2 for t in T),
            sense=pyo.maximize,
        )
    m.goal = pyo.Objective(
        expr=sum((m.price[t] - wholesale[t]) * home.use[t] for home in m.home.values() for t in T),
        sense=pyo.maximize,
    )
    return m


def membrane(side: int, seed: int = 0) -> Any:
    """Load a membrane above an obstacle so that it follows a shape, in least squares."""
    rng, load = np.random.default_rng(seed), 100 / (side + 1) ** 2
    X, Y = np.meshgrid(*[np.linspace(0, 1, side)] * 2)
    shape = np.maximum(
        0, np.sin(rng.uniform(5, 9) * X + rng.random()) * np.cos(rng.uniform(4, 8) * Y)
    ).tolist()
    m, N = pyo.ConcreteModel(), range(side)
    m.force, m.height = pyo.Var(N, N, bounds=(0, 2)), pyo.Var(N, N)

    def contact(_: Any, i: int, j: int) -> Any:
        around = sum(
            m.height[p] for p in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)) if p in m.height
        )
        return complements(
            m.height[i, j] >= 0, 4 * m.height[i, j] - around + load * (1 - m.force[i, j]) >= 0
        )

    m.contact = Complementarity(N, N, rule=contact)
    m.goal = pyo.Objective(
        expr=sum(
            (m.height[i, j] - shape[i][j]) ** 2 + 0.01 * m.force[i, j] ** 2 for i, j in m.force
        )
    )
    return m
