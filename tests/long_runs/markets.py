"""``sensitivity`` on random markets in users' units, against exact rational arithmetic.

A firm sells into a market with rivals whose costs are linear or quadratic, behind a line with a
limit, and unmet demand has a lost-load price. The firm either bids a price or withholds capacity.
The data are decimals drawn from a few values, so that ties, kinks and break-even are common.

The truth needs no solver. Once each seller is known to be off, partly on or full, the price and the
firm's sales lie on a line segment, on which the profit is a concave quadratic. The best profit over
those regimes that hold the model's point is computed at the parameter's value and 1e-40 beside it.

A long run:  python -m tests.long_runs markets
"""

import itertools
import random
from collections import Counter
from fractions import Fraction

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, dual_of, sensitivity
from tests.support import solve_model

STEP = Fraction(1, 10**40)
HUGE = Fraction(10**20)
RIVALS = range(3)


def random_data(rng):
    """Return the market's numbers by name. Prices and quantities each have a unit of their own."""
    price = Fraction(10) ** rng.choice([-3, -2, 0, 0, 1, 2, 3])
    quantity = Fraction(10) ** rng.choice([-3, -1, 0, 0, 1, 3, 4])
    is_round = rng.random() < 0.6

    def draw(*choices):
        number = Fraction(rng.choice(choices))
        if is_round:
            return number
        return number * Fraction(rng.randint(700, 1300), 1000)

    data = {
        "cost": price * draw(0, 10, 20, 20, 30),
        "wear": price / quantity * draw(0, 0, "0.1"),
        "size": quantity * draw(20, 40, 60),
        "line": quantity * draw(20, 40, 100, 100),
        "demand": quantity * draw(30, 40, 60, 80, 100, 150),
        "cap": price * draw(30, 50, 90),
        "lost_load": price * rng.choice([200, 1000]),
        "efficiency": Fraction(rng.choice([1, 1, "0.9"])),
        "square": price / quantity * draw(0, 0, "0.05"),
    }
    if price >= 1:
        data["lost_load"] = max(data["lost_load"], rng.choice([0, 10**4, 10**6]))
    for i in RIVALS:
        data[f"cost{i}"] = price * draw(0, 10, 20, 20, 30, 50)
        data[f"square{i}"] = price / quantity * draw(0, 0, "0.001", "0.25", "0.5")
        data[f"size{i}"] = quantity * draw(0, 20, 20, 40, 40, 200)
    return data


def build(data, withholds):
    """Return the market as a bilevel model whose every number is a mutable parameter."""
    m = pyo.ConcreteModel()
    m.p = p = pyo.Param(list(data), mutable=True, initialize={k: float(x) for k, x in data.items()})
    m.choice = pyo.Var(bounds=(0, p["size"] if withholds else p["cap"]))
    m.market = market = SubModel(fixed=[m.choice])
    market.sold = pyo.Var(bounds=(0, None if withholds else p["size"]))
    market.rival = pyo.Var(RIVALS, bounds=lambda _, i: (0, p[f"size{i}"]))
    market.shed = pyo.Var(bounds=(0, None))
    market.line = pyo.Constraint(expr=market.sold <= p["line"])
    if withholds:
        market.offered = pyo.Constraint(expr=market.sold <= m.choice)
    supply = p["efficiency"] * market.sold + sum(market.rival.values()) + market.shed
    market.balance = pyo.Constraint(expr=supply == p["demand"])
    bill = (p["cost"] if withholds else m.choice) * market.sold + p["lost_load"] * market.shed
    for i, amount in market.rival.items():
        bill += p[f"cost{i}"] * amount + (p[f"square{i}"] + p["square"]) * amount**2
    market.bill = pyo.Objective(expr=bill)
    margin = p["efficiency"] * dual_of(market.balance) - p["cost"]
    profit = margin * market.sold - p["wear"] * market.sold**2
    m.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def regimes_through_point(m, data, withholds):
    """Return the states of (the firm, each rival, lost load) that the model's quantities allow."""
    market = m.market
    tolerance = 1e-9 * float(data["demand"])

    def states(amount, **limits):
        reached = [name for name, limit in limits.items() if abs(amount - limit) <= tolerance]
        return ["partly", *reached]

    sold = market.sold.value
    if withholds:
        firm = states(sold, off=0, line=data["line"], withheld=m.choice.value)
    else:
        firm = states(sold, off=0, line=data["line"], size=data["size"])
    rivals = [states(market.rival[i].value, off=0, full=data[f"size{i}"]) for i in RIVALS]
    return list(itertools.product(firm, *rivals, states(market.shed.value, off=0)))


def best_in_regime(data, withholds, regime):
    """Return the greatest profit in one regime, or None if the regime is empty."""
    efficiency = data["efficiency"]
    sellers = [
        (data[f"cost{i}"], data[f"square{i}"] + data["square"], data[f"size{i}"]) for i in RIVALS
    ]
    sellers.append((data["lost_load"], 0, HUGE))

    # The others supply base + response * price, and up to ``spare`` more at a marginal seller.
    least_prices, greatest_prices = [-HUGE], [HUGE]
    base = response = spare = Fraction(0)
    for (cost, square, size), state in zip(sellers, regime[1:], strict=True):
        if size < 0:
            return None
        last_cost = cost + 2 * square * size
        if state == "off":
            greatest_prices.append(cost)
        elif state == "full":
            least_prices.append(last_cost)
            base += size
        else:
            least_prices.append(cost)
            greatest_prices.append(last_cost)
            if square:
                response += 1 / (2 * square)
                base -= cost / (2 * square)
            else:
                spare += size

    firm = regime[0]
    least_sold, most_sold = Fraction(0), min(data["size"], data["line"])
    if firm == "off":
        most_sold = min(most_sold, 0)
    else:
        least_prices.append((data["cost"] if withholds else 0) / efficiency)
    if firm in ("off", "partly"):
        greatest_prices.append((data["cost"] if withholds else data["cap"]) / efficiency)
    if firm in ("line", "size"):
        least_sold = data[firm]
    low, high = max(least_prices), min(greatest_prices)
    if low > high:
        return None

    residual = data["demand"] - base
    least_sold = max(least_sold, (residual - response * high - spare) / efficiency)
    most_sold = min(most_sold, (residual - response * low) / efficiency)
    if least_sold > most_sold:
        return None
    # The best price for given sales is intercept - fall * sold.
    intercept, fall = high, 0
    if response and not spare:
        intercept, fall = residual / response, efficiency / response
    linear = efficiency * intercept - data["cost"]
    curvature = efficiency * fall + data["wear"]
    candidates = [least_sold, most_sold]
    if curvature > 0:
        candidates.append(min(max(linear / (2 * curvature), least_sold), most_sold))
    return max(linear * sold - curvature * sold**2 for sold in candidates)


def best_profit(data, withholds, regimes):
    """Return the greatest profit in any regime, or None if there is no convex, feasible market."""
    if any(data[f"square{i}"] + data["square"] < 0 for i in RIVALS):
        return None
    profits = [best_in_regime(data, withholds, regime) for regime in regimes]
    return max((profit for profit in profits if profit is not None), default=None)


def true_slope(data, withholds, regimes, name, way):
    """Return the one-sided derivative, or None if the profit jumps or there is no market."""
    moved = best_profit(data | {name: data[name] + way * STEP}, withholds, regimes)
    if moved is None:
        return None
    slope = way * (moved - best_profit(data, withholds, regimes)) / STEP
    return float(slope) if abs(slope) < HUGE else None


def check_market(seed):
    """Compare two parameters of one market with the truth, and count the kinds of answer."""
    rng = random.Random(seed)
    data = random_data(rng)
    withholds = rng.random() < 0.5
    m = build(data, withholds)
    solve_model(m)
    regimes = regimes_through_point(m, data, withholds)
    turnover = float(data["cap"] * data["demand"])
    optimum = best_profit(data, withholds, regimes)
    if optimum is None or abs(optimum - m.profit()) > 1e-7 * (turnover + abs(optimum)):
        return Counter(["not solved"])

    counts = Counter(["markets"])
    # Most limits are slack, so the first parameter is one that matters, if there is one.
    names = rng.sample(sorted(data), len(data))
    matters = (name for name in names if true_slope(data, withholds, regimes, name, 1) != 0)
    first = next(matters, names[0])
    names.remove(first)
    for name in (first, names[-1]):
        (record,) = sensitivity(m, m.p[name])
        down, up = (true_slope(data, withholds, regimes, name, way) for way in (-1, 1))
        report = f"{name}: {record}, but the truth is {down}, {up}"
        if name.startswith(("size", "line", "demand")):
            natural = float(data["cap"])
        elif name.startswith(("square", "wear")):
            natural = float(data["demand"] ** 2)
        else:
            natural = turnover if name == "efficiency" else float(data["demand"])
        for found, true in ((record.down, down), (record.up, up)):
            assert (found is None) == (true is None), report
            assert true is None or abs(found - true) <= 1e-6 * abs(true) + 1e-9 * natural, report
        if down is None or up is None:
            assert "does not survive" in record.message, report
            counts["one-sided"] += 1
        elif abs(down - up) <= 1e-15 * (natural + abs(up)):
            assert record.message == "", report
            counts["smooth" if abs(up) > 1e-15 * natural else "zero"] += 1
        else:
            is_clear = abs(down - up) > 1e-5 * abs(up) + 1e-8 * natural
            assert record.message == "There is a kink." or not is_clear, report
            counts["kink"] += 1
    return counts
