"""Models of a battery, an industrial site, an electricity retailer and a membrane."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc.comparison.families import membrane_target
from pyomo_lpcc.modelling.bilevel.submodel import SubModel

# The site's variables, each with its bounds in every period.
SITE_BOUNDS = {
    "grid": (0, 12000),
    "steam": (0, 9000),
    "engine": (40, 1100),
    "burner": (40, 900),
    "chiller": (0, 550),
    "absorber": (0, 900),
    "melt": (-450, 450),
    "ice": (250, 2600),
}
# The cost of one unit of each of those that have a constant price.
SITE_COSTS = {"steam": 0.085, "engine": 0.27, "burner": 0.11, "chiller": 0.002, "absorber": 3e-5}


def storage(hours: int, seed: int = 0) -> pyo.ConcreteModel:
    """Return the model of a lossy battery that trades, and may not charge and discharge at once.

    Prices sometimes go negative. Doing both at once would then pay, so the pairs matter.
    """
    rng = np.random.default_rng(seed)
    daily_wave = 25 + 35 * np.sin(np.arange(hours) * np.pi / 12)
    weather = np.convolve(rng.normal(0, 25, hours + 23), np.ones(24) / 5, "valid")
    price = (daily_wave + weather + rng.normal(0, 8, hours)).tolist()

    times = range(hours)
    m = pyo.ConcreteModel()
    m.charge = pyo.Var(times, bounds=(0, 50))
    m.discharge = pyo.Var(times, bounds=(0, 50))
    m.level = pyo.Var(times, bounds=(0, 200))

    @m.Constraint(times)
    def balance(_: BlockData, t: int) -> NumericValue:
        """Carry the level into hour t. It starts at 100, and a tenth is lost each way."""
        before = m.level[t - 1] if t > 0 else 100
        return m.level[t] == before + 0.9 * m.charge[t] - m.discharge[t] / 0.9

    m.one_way = Complementarity(
        times, rule=lambda _, t: complements(m.charge[t] >= 0, m.discharge[t] >= 0)
    )
    profit = sum(price[t] * (m.discharge[t] - m.charge[t]) for t in times)
    m.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def site(periods: int, seed: int = 0) -> pyo.ConcreteModel:
    """Return a model whose follower is a site that meets its demands for power, heat and cold.

    The leader may give the site a little free power, and minimises that gift. Any gift is feasible,
    so the optimum is 0. The difficulty is numerical: the follower's costs run from 3e-5 to 0.27,
    and its ice store leaks slowly.
    """
    rng = np.random.default_rng(seed)
    times = range(periods)
    m = pyo.ConcreteModel()
    m.gift = pyo.Var(times, bounds=(0, 1))
    m.goal = pyo.Objective(expr=sum(m.gift.values()))
    m.site = SubModel(fixed=[m.gift])
    s = m.site
    for name, bounds in SITE_BOUNDS.items():
        s.add_component(name, pyo.Var(times, bounds=bounds))

    s.rows = pyo.ConstraintList()
    for t in times:
        power, heat, cold = rng.integers((4000, 3000, 1200), (6000, 4000, 1900)).tolist()
        power_supply = s.grid[t] + s.engine[t] + m.gift[t]
        s.rows.add(power_supply - s.chiller[t] - 0.003 * s.absorber[t] == power)
        s.rows.add(s.steam[t] + s.burner[t] + 1.2 * s.engine[t] - s.absorber[t] >= heat)
        s.rows.add(4 * s.chiller[t] + 0.75 * s.absorber[t] + s.melt[t] == cold)
        ice_before = s.ice[t - 1] if t > 0 else 250
        s.rows.add(s.ice[t] == 0.997 * ice_before - 0.25 * s.melt[t])
        if t > 0:
            s.rows.add((-450, s.engine[t] - s.engine[t - 1], 450))
            s.rows.add((-450, s.burner[t] - s.burner[t - 1], 450))

    running_cost = sum(cost * sum(s.component(name).values()) for name, cost in SITE_COSTS.items())
    grid_price = [0.09 if t < 0.7 * periods else 0.17 for t in times]
    grid_cost = sum(grid_price[t] * s.grid[t] for t in times)
    s.bill = pyo.Objective(expr=running_cost + grid_cost)
    return m


def retailer(homes: int, hours: int = 24, seed: int = 0) -> pyo.ConcreteModel:
    """Return the model of a retailer who sets hourly prices for profit, under a cap on their mean.

    Each home is a follower. It maximises a concave quadratic utility less its bill, and must use
    some least amount in all.
    """
    rng = np.random.default_rng(seed)
    daily_wave = 40 + 20 * np.sin(np.arange(hours) * np.pi / 12)
    wholesale = (daily_wave + rng.normal(0, 5, hours)).tolist()

    times = range(hours)
    m = pyo.ConcreteModel()
    m.price = pyo.Var(times, bounds=(20, 140))
    m.fair = pyo.Constraint(expr=sum(m.price.values()) <= 75 * hours)
    m.home = SubModel(range(homes), fixed=[m.price])
    for home in m.home.values():
        # The worth of the first unit in each hour, and how much less each further unit is worth.
        worth = rng.uniform(50, 130, hours).tolist()
        decline = float(rng.uniform(8, 25))
        most_per_hour = float(rng.uniform(1.5, 3))
        least_in_all = hours * float(rng.uniform(0.6, 1.2))
        home.use = pyo.Var(times, bounds=(0, most_per_hour))
        use = home.use
        home.need = pyo.Constraint(expr=sum(use.values()) >= least_in_all)
        surplus = sum((worth[t] - m.price[t]) * use[t] - decline * use[t] ** 2 / 2 for t in times)
        home.utility = pyo.Objective(expr=surplus, sense=pyo.maximize)
    profit = sum(
        (m.price[t] - wholesale[t]) * home.use[t] for home in m.home.values() for t in times
    )
    m.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def membrane(side: int, seed: int = 0) -> pyo.ConcreteModel:
    """Return the model of pushing a membrane above a floor into a target shape, in least squares.

    The membrane is a grid of side x side points, with a force to choose at each of them.
    """
    target = membrane_target(side, seed).tolist()
    load = 100 / (side + 1) ** 2
    axis = range(side)
    m = pyo.ConcreteModel()
    m.force = pyo.Var(axis, axis, bounds=(0, 2))
    m.height = pyo.Var(axis, axis)

    def contact(_: BlockData, i: int, j: int) -> object:
        """Say that the point (i, j) touches the floor, or else the floor does not push on it."""
        neighbours = [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)]
        around = sum(m.height[point] for point in neighbours if point in m.height)
        floor_force = 4 * m.height[i, j] - around + load * (1 - m.force[i, j])
        return complements(m.height[i, j] >= 0, floor_force >= 0)

    m.contact = Complementarity(axis, axis, rule=contact)
    misfit_and_effort = sum(
        (m.height[i, j] - target[i][j]) ** 2 + 0.01 * m.force[i, j] ** 2 for i, j in m.force
    )
    m.goal = pyo.Objective(expr=misfit_and_effort)
    return m
