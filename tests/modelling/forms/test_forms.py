"""Forms that are complementarity in disguise, integers, and refusals that help."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import milp

from pyomo_lpcc import LPCC, ModelError, SubModel, check_followers, solve
from tests.long_runs.enumeration import differential
from tests.long_runs.mixtures import mixed_differential
from tests.modelling import written
from tests.support import pair, printed, solve_model, two_minima, with_suffixes

REFUSED = {
    "product_inside_a_pair": r"Products inside a pair \(1\): Complementarity 'pair'.*Fix one",
    "general_nonlinear": r"General nonlinear terms \(1\).*x\*\*3",
    "integer_follower": r"'fleet.vans' is an integer variable.*Relax its domain",
    "three_levels": r"'mid.low' is nested.*Declare it on the leader",
}
MODELS = [
    n
    for n, f in vars(written).items()
    if getattr(f, "__module__", "") == written.__name__ and n[0] != "_"
]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.usefixtures("without_casadi")
def test_each_written_form_gives_its_value_or_a_fitting_refusal(name):
    m, best = getattr(written, name)()
    before = printed(m)
    if name in REFUSED:
        with pytest.raises(ModelError, match=REFUSED[name]):
            solve_model(m)
    else:
        assert solve_model(m, load_solutions=False, effort=0.2).lpcc.objective == pytest.approx(
            best
        )
    assert printed(m) == before


def test_mixtures_against_enumeration():
    counts = mixed_differential(range(20))
    assert counts["optimal"] + counts["infeasible"] + counts["unbounded"] == 20


def test_integers_against_enumeration():
    counts = differential(range(30), integers=True)
    assert counts["optimal"] + counts["infeasible"] + counts["unbounded"] == 30


def test_a_plain_milp_gets_highs_answer_and_bound():
    rng = np.random.default_rng(0)
    weights, worth = rng.integers(1, 60, (5, 40)), rng.integers(1, 90, 40)
    room = weights.sum(axis=1) / 3
    result = solve(LPCC(-worth, lower=0, upper=1, rows=weights, row_upper=room, integer=range(40)))
    best = milp(
        -worth,
        constraints=(weights, -np.inf, room),
        bounds=(0, 1),
        integrality=1,
        options={"mip_rel_gap": 0},
    )
    assert (result.status, result.stage, result.curves) == ("optimal", "mip", ())
    assert result.objective == pytest.approx(best.fun) == pytest.approx(result.bound)


@pytest.mark.parametrize(
    "options", [{}, {"prove_global": True, "search_nodes": 0, "starts": 1}], ids=str
)
@pytest.mark.parametrize("capped", [True, False])
def test_a_big_m_does_not_leak(options, capped):
    """Each unit gains 9 by its x and pays 0.5 for its b, with x <= 1e9 b."""
    m, units = pyo.ConcreteModel(), range(12)
    m.x, m.y = pyo.Var(units, bounds=(0, 9 if capped else None)), pyo.Var(bounds=(0, 9))
    m.b = pyo.Var(units, domain=pyo.Binary)
    m.on = pyo.Constraint(units, rule=lambda m, i: m.x[i] <= 1e9 * m.b[i])
    m.cap = pyo.Constraint(units, rule=lambda m, i: m.x[i] + m.y <= 9)
    m.pair = pair(m.x[0], m.y)
    m.cost = pyo.Objective(expr=sum(m.b[i] / 2 - m.x[i] for i in units))
    result = solve_model(m, **options).lpcc
    assert (result.status, result.objective) == ("optimal", pytest.approx(-8.5 * 12))


def test_local_means_for_these_integers_and_duals_hold_them_fixed():
    m = with_suffixes(two_minima())
    m.n = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.room = pyo.Constraint(expr=m.y + m.n <= 6.5)
    m.gain.expr += 2.5 * m.n
    result = solve_model(m, search_nodes=0, starts=1).lpcc
    assert "for these integer values" in result.message
    assert m.dual[m.room] == (3 if m.room.body() == 6.5 else 0)
    assert solve_model(m).lpcc.objective == 23


def products(write):
    """max 2x + 3y with y <= 5 - u, x <= 4: 15, and 3 for each unit of the limit."""
    m = with_suffixes(pyo.ConcreteModel())
    m.x, m.y, m.u = pyo.Var(bounds=(0, 4)), pyo.Var(), pyo.Var(bounds=(0, 1))
    m.sign, m.cap = pyo.Constraint(expr=m.y - m.u >= 0), pyo.Constraint(expr=m.y + m.u <= 5)
    m.gain = pyo.Objective(expr=2 * m.x + 3 * m.y, sense=pyo.maximize)
    m.product = pyo.Constraint(expr=write(m.x, m.y, m.u))
    return m


@pytest.mark.parametrize(
    ("write", "dual"),
    [
        (lambda x, y, u: x * y == 0, 0.4),
        (lambda x, y, u: 2 * x * (y - u) <= 0, 0.2),
        (lambda x, y, u: -x * y >= 0, -0.4),
        (lambda x, y, u: x * (u - y) == 0, -0.4),
        (lambda x, y, u: x * y == x * u, 0.4),
        (lambda x, y, u: x * y + u * y + 1 <= 1, None),
        (lambda x, y, u: x * y - x * u + 4 * u - u * x <= 0, 0.4),
    ],
)
def test_products_and_their_duals(write, dual):
    m = products(write)
    assert solve_model(m).lpcc.objective == pytest.approx(15)
    assert m.dual[m.cap] == pytest.approx(3)
    assert dual is None or m.dual[m.product] == pytest.approx(dual)
    slopes = [
        pyo.differentiate(c.body, wrt_list=[m.x, m.y, m.u]) for c in (m.sign, m.cap, m.product)
    ]
    pull = np.array([m.dual[c] for c in (m.sign, m.cap, m.product)]) @ slopes
    assert pull + [m.rc[v] for v in (m.x, m.y, m.u)] == pytest.approx([2, 3, 0])


def test_a_product_that_always_holds_is_no_pair():
    assert solve_model(products(lambda x, y, u: x * y >= 0)).lpcc.objective == pytest.approx(23)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda x, y, u: x * (y - 2) == 0, r"'product'.*sign of its factor y -2"),
        (lambda x, y, u: x * y - 2 * x == 0, r"'product'.*sign of its factor"),
        (lambda x, y, u: x * y <= 1e-8, r"'product' is nonlinear"),
        (lambda x, y, u: x * y - u * (4 - x) == 0, r"'product' is nonlinear"),
    ],
)
@pytest.mark.usefixtures("without_casadi")
def test_products_that_are_not_pairs(write, message):
    with pytest.raises(ModelError, match=message):
        solve_model(products(write))


@pytest.mark.parametrize("form", ["SOS2", "CC", "INC"])
def test_piecewise(form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var()
    points, heights = [0, 1, 2, 3, 4, 5], [3, 0, 4, 1, 5, -1]
    m.curve = pyo.Piecewise(
        m.y, m.x, pw_pts=points, f_rule=heights, pw_constr_type="EQ", pw_repn=form
    )
    m.within, m.cost = pyo.Constraint(expr=(1.5, m.x, 4.5)), pyo.Objective(expr=m.y)
    solve_model(m)
    assert (m.x.value, m.y.value) == pytest.approx((3, 1))


@pytest.mark.parametrize(("sense", "best", "pairs"), [(pyo.minimize, 2, 0), (pyo.maximize, 8, 2)])
def test_abs_needs_a_pair_only_where_it_is_not_convex(sense, best, pairs):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-2, 5))
    m.goal = pyo.Objective(expr=abs(m.x - 1) + abs(3 - m.x), sense=sense)
    result = solve_model(m).lpcc
    assert (result.objective, len(result.multipliers.left)) == (pytest.approx(best), pairs)


def tracker(weight=2):
    """The follower tracks x, but pays 1 for each unit, so it follows while weight exceeds 1."""
    m = pyo.ConcreteModel()
    m.x, m.f = pyo.Var(bounds=(0, 6)), SubModel()
    m.f.y = pyo.Var(bounds=(0, 9))
    m.f.near = pyo.Constraint(expr=abs(m.f.y - 1) <= 3)
    m.f.cost = pyo.Objective(expr=weight * abs(m.f.y - m.x) + m.f.y)
    m.gain = pyo.Objective(expr=3 * m.f.y - abs(m.x - 1), sense=pyo.maximize)
    return m


def test_abs_in_a_follower():
    m = tracker()
    assert solve_model(m).lpcc.objective == pytest.approx(9)
    assert check_followers(m)[0].gap == pytest.approx(0, abs=1e-9)
    assert solve_model(tracker(0.5)).lpcc.objective == pytest.approx(0)
    with pytest.raises(ModelError, match="abs in Objective 'f.cost' makes SubModel 'f' nonconvex"):
        solve_model(tracker(-1))


@pytest.mark.parametrize("seed", [0, 1, 2, 16, 67, 94])
def test_binaries_in_a_followers_rows_against_enumeration(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.b, m.f = pyo.Var(range(3), domain=pyo.Binary), SubModel()
    m.f.y = pyo.Var(range(3), bounds=[(0, 5), (0, None), (None, None)][seed % 3])

    def dot(variables, least=-1):
        return sum(rng.uniform(least, 1) * v for v in variables.values())

    m.f.rows = pyo.ConstraintList()
    for i, y in m.f.y.items():
        m.f.rows.add((-4, y + m.b[i] * dot(m.f.y, 0) / 4, 3))
    m.f.rows.add(dot(m.f.y) + m.b[0] * dot(m.f.y) == 0)
    m.f.cost = pyo.Objective(expr=dot(m.f.y) + m.b[1] * dot(m.f.y))
    m.cost = pyo.Objective(expr=dot(m.f.y) + dot(m.b) + m.b[2] * dot(m.f.y))
    # With an unbounded relaxation, the proof can outlast the default patience.
    found, values = solve_model(m, effort=10).lpcc, []
    assert check_followers(m)[0].gap == pytest.approx(0, abs=1e-7)
    for choice in itertools.product((0, 1), repeat=3):
        for variable, value in zip(m.b.values(), choice, strict=True):
            variable.fix(value)
        values.append(solve_model(m).lpcc.objective)
    assert (found.status, found.objective) == ("optimal", pytest.approx(min(values)))


def test_a_bound_keeps_its_reduced_cost_under_a_binary():
    m = with_suffixes(pyo.ConcreteModel())
    m.b, m.x = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(1, 4))
    m.gain = pyo.Objective(expr=3 * m.b * m.x - m.x, sense=pyo.maximize)
    assert (solve_model(m).lpcc.objective, m.rc[m.x]) == pytest.approx((8, 2))


@pytest.mark.usefixtures("without_casadi")
def test_one_error_lists_every_kind_of_blocker():
    m = two_minima()
    m.curved = pyo.Constraint(range(3), rule=lambda m, i: pyo.exp(m.x) <= i)
    m.bad = pair(m.x, m.x * m.y)
    m.f = SubModel()
    m.f.n = pyo.Var(range(2), domain=pyo.Integers)
    m.f.cost = pyo.Objective(expr=m.f.n[0] + m.f.n[1])
    with pytest.raises(ModelError) as raised:
        solve_model(m)
    kinds = [line.partition(":")[0] for line in str(raised.value).splitlines()[1:]]
    assert kinds == [
        "- General nonlinear terms (3)",
        "- Products inside a pair (1)",
        "- Integer variables of a follower (2)",
    ]
    assert "complements" not in str(raised.value)
