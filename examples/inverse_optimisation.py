"""Which profit margins, near our estimates, explain the plan that a workshop was seen to run?"""

import pyomo.environ as pyo

from pyomo_lpcc import SubModel

PRODUCTS = ["chairs", "tables"]
ESTIMATE = {"chairs": 2.0, "tables": 7.0}
OBSERVED = {"chairs": 29.0, "tables": 21.0}
USE = {"wood": {"chairs": 1, "tables": 3}, "labour": {"chairs": 2, "tables": 1}}
STOCK = {"wood": 90, "labour": 80}


def build():
    """Return the problem of fitting the margins, with the workshop as its follower."""
    m = pyo.ConcreteModel()
    m.margin = pyo.Var(PRODUCTS, bounds=(0.5, 20))

    m.workshop = shop = SubModel(fixed=m.margin)
    shop.made = pyo.Var(PRODUCTS, domain=pyo.NonNegativeReals)
    shop.profit = pyo.Objective(
        expr=sum(m.margin[p] * shop.made[p] for p in PRODUCTS), sense=pyo.maximize
    )

    @shop.Constraint(list(STOCK))
    def stock(_, resource):
        return sum(USE[resource][p] * shop.made[p] for p in PRODUCTS) <= STOCK[resource]

    # The misfit is the sum of the absolute errors, in the margins and in the plan.
    margin_errors = [m.margin[p] - ESTIMATE[p] for p in PRODUCTS]
    plan_errors = [shop.made[p] - OBSERVED[p] for p in PRODUCTS]
    errors = margin_errors + plan_errors
    m.size = pyo.Var(range(len(errors)))
    m.absolute = pyo.ConstraintList()
    for size, error in zip(m.size.values(), errors, strict=True):
        m.absolute.add(size >= error)
        m.absolute.add(size >= -error)
    m.misfit = pyo.Objective(expr=sum(m.size.values()))
    return m


def main():
    """Solve the model, print the answer, and return the solved model."""
    m = build()
    results = pyo.SolverFactory("lpcc_homotopy").solve(m)
    print(f"{results.solver.termination_condition}: misfit {m.misfit():.3f}")
    for p in PRODUCTS:
        print(f"{p}: margin {m.margin[p]():.3f}, made {m.workshop.made[p]():.3f}")
    return m


if __name__ == "__main__":
    main()
