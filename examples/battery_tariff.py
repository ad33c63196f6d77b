"""Hourly rebates that lead a battery, trading on price, to absorb the midday solar surplus.

Draws the plan and the homotopy curve, which needs matplotlib (the plot extra).
"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel, plot_path

HOURS = range(8, 20)
PRICES = [24.3, 26.1, 28.7, 31.4, 33.2, 34.6, 32.5, 29.8, 30.9, 36.2, 41.0, 38.4]
PRICE = dict(zip(HOURS, PRICES, strict=True))
WANTED = dict(zip(HOURS, [0, 0, 0.5, 1, 1, 1, 0.5, 0, -1, -1, -1, -1], strict=True))


def build():
    """Return the utility's problem, with the battery as its follower."""
    m = pyo.ConcreteModel()
    m.rebate = pyo.Var(HOURS, bounds=(0, 8))

    m.battery = battery = SubModel(fixed=m.rebate)
    battery.charge = pyo.Var(HOURS, bounds=(-1, 1))
    battery.level = pyo.Var(HOURS, bounds=(0, 4))
    battery.bill = pyo.Objective(
        expr=sum((PRICE[h] - m.rebate[h]) * battery.charge[h] for h in HOURS)
    )

    @battery.Constraint(HOURS)
    def balance(b, h):
        earlier_level = b.level[h - 1] if h > HOURS[0] else 0
        return b.level[h] == earlier_level + b.charge[h]

    # The miss is the distance from the charging power that the utility wants.
    m.miss = pyo.Var(HOURS)
    m.over = pyo.Constraint(HOURS, rule=lambda m, h: m.miss[h] >= battery.charge[h] - WANTED[h])
    m.under = pyo.Constraint(HOURS, rule=lambda m, h: m.miss[h] >= WANTED[h] - battery.charge[h])
    m.cost = pyo.Objective(expr=sum(m.miss[h] + 0.05 * m.rebate[h] for h in HOURS))
    return m


def draw_plan(m, file):
    """Save a plot of the prices and of the battery's charging."""
    import matplotlib.pyplot as plt

    figure, (money, power) = plt.subplots(2, sharex=True, layout="constrained")
    money.plot(HOURS, [PRICE[h] for h in HOURS], "o-", label="market price")
    money.plot(HOURS, [PRICE[h] - m.rebate[h]() for h in HOURS], "o-", label="after the rebate")
    money.set_ylabel("price")
    power.bar(HOURS, [m.battery.charge[h]() for h in HOURS], color="lightgray", label="battery")
    power.plot(HOURS, [WANTED[h] for h in HOURS], "ko", label="wanted")
    power.set(xlabel="hour", ylabel="charging power")
    money.legend()
    power.legend()
    figure.savefig(file)


def main():
    """Solve the model, print the answer, and return the solved model."""
    m = build()
    solver = pyo.SolverFactory("lpcc_homotopy")
    results = solver.solve(m, options={"folds": "follow", "keep_path": True})
    print(f"{results.solver.termination_condition}: cost {m.cost():.3f}")
    plot_path(results, [m.rebate[h] for h in range(10, 15)], file="battery_curve.png")
    draw_plan(m, "battery_tariff.png")
    print("Wrote battery_tariff.png and battery_curve.png.")
    return m


if __name__ == "__main__":
    main()
