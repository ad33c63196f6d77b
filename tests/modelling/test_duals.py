import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.calculus.derivatives import differentiate
from pyomo.mpec import Complementarity, complements

from tests.support import solve_model


def mixed_model(seed, sense):
    """Every kind of row and pair, each with a parameter in ``shift`` that raises its limit."""
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.shift = shift = pyo.Param(range(11), initialize=0.0, mutable=True)
    m.z = pyo.Var(range(7), bounds=(-5, 5))

    def linear():
        return sum(rng.normal() * z for z in m.z.values()) + rng.uniform(-1, 1)

    e = m.bodies = [linear() for _ in range(11)]
    m.cost = pyo.Objective(expr=linear(), sense=sense)
    m.row = pyo.ConstraintList()
    for row in (
        e[0] == shift[0],
        e[1] <= shift[1],
        e[2] >= shift[2],
        (shift[3] - 1, e[3], shift[3] + 1),
    ):
        m.row.add(row)
    m.plain = Complementarity(expr=complements(e[4] >= shift[4], -e[5] <= -shift[5]))
    m.box = Complementarity(expr=complements(e[6] - shift[6], (shift[7] - 1, e[7], shift[7] + 1)))
    m.capped = Complementarity(expr=complements((None, e[8], shift[8]), e[9] - shift[9]))
    m.equal = Complementarity(expr=complements(e[10] == shift[10], m.z[0]))
    for name in ("dual", "rc", "pair_dual"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return m


def multipliers(m):
    pairs = [y for pair in (m.plain, m.box, m.capped, m.equal) for y in m.pair_dual[pair]]
    return [m.dual[row] for row in m.row.values()] + pairs[:-1]


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize(
    ("seed", "options"),
    [(0, {}), (2, {}), (3, {}), (0, {"polish": "ipopt"}), (2, {"homotopy": "watson"})],
    ids=str,
)
def test_duals_are_stationary_and_match_finite_differences(seed, sense, options):
    m = mixed_model(seed, sense)
    base = solve_model(m, options=options).lpcc.objective
    duals = multipliers(m)
    lagrangian = m.cost.expr - sum(y * body for y, body in zip(duals, m.bodies, strict=True))
    for z in m.z.values():
        assert differentiate(lagrangian, wrt=z) == pytest.approx(m.rc[z], abs=1e-7)
    for shift, dual in zip(m.shift.values(), duals, strict=True):
        shift.set_value(1e-5)
        moved = solve_model(m, warmstart=True, load_solutions=False).lpcc.objective
        shift.set_value(0.0)
        assert (moved - base) / 1e-5 == pytest.approx(dual, abs=2e-3)


def test_load_from_brings_the_same_duals():
    m = mixed_model(0, pyo.maximize)
    results = solve_model(m, load_solutions=False)
    assert not m.dual
    m.solutions.load_from(results)
    stored, costs = multipliers(m), [m.rc[z] for z in m.z.values()]
    solve_model(m)
    assert (stored, costs) == (multipliers(m), [m.rc[z] for z in m.z.values()])
