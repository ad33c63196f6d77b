import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.mpec import Complementarity, complements

from pyomo_lpcc import ModelError, SubModel, check_followers, dual_of
from pyomo_lpcc.modelling.reading import extract
from tests.support import ending, instance_files, printed, solve_model

KKT = pyo.TransformationFactory("lpcc.bilevel_kkt")


def simple(**listed):
    """The follower picks y = max(0, 3 - x). The leader would like y = 9, and settles for 3."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 9))
    m.gain = pyo.Objective(expr=m.x + 2 * m.y, sense=pyo.maximize)
    m.follower = SubModel(**{name: rule(m) for name, rule in listed.items()})
    m.follower.cost = pyo.Objective(expr=m.y)
    m.follower.limit = pyo.Constraint(expr=m.x + m.y >= 3)
    return m


@pytest.mark.parametrize(
    ("listed", "gain"),
    [
        ({"fixed": lambda m: m.x}, 6),
        ({"fixed": lambda m: [m.x]}, 6),
        ({"fixed": lambda m: (v for v in [m.x])}, 6),
        ({"var": lambda m: m.y}, 6),
        ({"fixed": lambda m: []}, 5),
        ({}, 23),
    ],
)
def test_who_owns_a_variable(listed, gain, caplog):
    m = simple(**listed)
    assert ending(solve_model(m)) == "optimal"
    assert m.gain() == gain
    assert ("owns no free variable" in caplog.text) == (not listed)


def test_solving_leaves_the_model_and_the_transformation_agrees():
    m = simple(fixed=lambda m: m.x)
    before = printed(m)
    solve_model(m, load_solutions=False)
    copy = KKT.create_using(m)
    assert printed(m) == before
    assert len(list(copy.component_data_objects(Complementarity, active=True))) == 3
    KKT.apply_to(copy)  # a second time changes nothing
    pyo.TransformationFactory("mpec.standard_form").apply_to(copy)
    solve_model(copy)
    assert copy.gain() == 6


def test_the_transformed_model_follows_mutable_parameters():
    m = simple(fixed=lambda m: m.x)
    m.floor, m.price = pyo.Param(initialize=0, mutable=True), pyo.Param(initialize=1, mutable=True)
    m.y.setlb(m.floor)
    m.follower.cost.expr = m.price * m.y
    KKT.apply_to(m)
    for parameter, setting, gain in ((m.floor, 2, 9), (m.price, -1, 23)):
        parameter.set_value(setting)
        solve_model(m)
        assert m.gain() == gain
        assert check_followers(m)[0].gap == 0


def test_an_abstract_model_in_the_old_style():
    a = pyo.AbstractModel()
    a.x = pyo.Var([1], bounds=(0, 5))
    a.sub = SubModel(fixed=a.x)
    a.sub.y = pyo.Var(domain=pyo.NonNegativeReals)
    a.sub.cost = pyo.Objective(rule=lambda b: b.y)
    a.sub.limit = pyo.Constraint(rule=lambda b: b.model().x[1] + b.y >= 3)
    a.gain = pyo.Objective(rule=lambda m: m.x[1] + 2 * m.sub.y, sense=pyo.maximize)
    m = a.create_instance()
    solve_model(m)
    assert m.gain() == 6


def test_a_nash_game_of_indexed_followers():
    """Cournot: each of three firms makes (12 - tax) / 4, and the total may not exceed 6."""
    m = pyo.ConcreteModel()
    m.tax, m.q = pyo.Var(bounds=(0, 12)), pyo.Var(range(3), domain=pyo.NonNegativeReals)

    def firm(b, i):
        b.profit = pyo.Objective(expr=(12 - sum(m.q.values()) - m.tax) * m.q[i], sense=pyo.maximize)

    m.firm = SubModel(
        range(3), rule=firm, fixed=lambda m, i: [m.tax, [m.q[j] for j in m.q if j != i]]
    )
    m.cap, m.cost = pyo.Constraint(expr=sum(m.q.values()) <= 6), pyo.Objective(expr=m.tax)
    solve_model(m)
    assert [m.tax.value, *(q.value for q in m.q.values())] == pytest.approx([4, 2, 2, 2])
    assert [check.gap for check in check_followers(m)] == pytest.approx([0] * 3, abs=1e-9)


@pytest.mark.parametrize("sense", [1, -1])
def test_the_leader_can_cap_a_clearing_price(sense):
    """Supply costs 10 up to 4 units and then 30, so a cap of 20 holds demand to 4."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Var(bounds=(1, 9))
    m.market = market = SubModel(fixed=m.demand)
    market.cheap, market.dear = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 10))
    market.cost = pyo.Objective(expr=sense * (10 * market.cheap + 30 * market.dear), sense=sense)
    market.balance = pyo.Constraint(
        ["noon, north"], rule=lambda b, _: b.cheap + b.dear - m.demand == 0
    )
    price = sense * dual_of(market.balance["noon, north"])
    m.cap = pyo.Constraint(expr=price <= 20)
    m.gain = pyo.Objective(expr=m.demand + 0.01 * price, sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for model in (KKT.create_using(m), m.clone(), m):
        solve_model(model)
        assert model.gain() == pytest.approx(4.2)
    assert m.dual[market.balance["noon, north"]] == pytest.approx(sense * 20)
    assert len(m.dual) == 2


def random_bilevel(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.f = f = SubModel(fixed=m.x)
    f.y = pyo.Var(range(4), bounds=(-2, 3))
    f.y[0].domain = pyo.NonNegativeReals

    def linear(*variables):
        return sum(rng.normal() * v for variable in variables for v in variable.values())

    # x enters only the objective's slope and one row, so that the follower's duals stay unique.
    f.row = pyo.ConstraintList()
    for row in (
        linear(f.y) + 0.1 * linear(m.x) == 0.1,
        (-0.5, linear(f.y), 0.7),
        linear(f.y) <= 1,
        linear(f.y) >= -1,
    ):
        f.row.add(row)
    sense = [1, -1][seed % 2]
    curvature = linear(f.y) ** 2 + 0.1 * sum(y**2 for y in f.y.values()) if seed % 4 < 2 else 0
    f.cost = pyo.Objective(
        expr=sense * (linear(f.y) + linear(m.x) * linear(f.y) + curvature), sense=sense
    )
    m.cost = pyo.Objective(expr=linear(m.x, f.y))
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("seed", range(12))
def test_a_follower_solved_alone_confirms_its_objective_and_duals(seed):
    m = random_bilevel(seed)
    transformed = solve_model(KKT.create_using(m))
    results = solve_model(m)
    assert ending(results) == ending(transformed) == "optimal"
    assert results.lpcc.objective == pytest.approx(transformed.lpcc.objective)
    (check,) = check_followers(m)
    assert check.gap == pytest.approx(0, abs=1e-6)
    m.x.fix()
    alone = Highs().solve(m.f, load_solutions=False)
    assert m.f.cost() == pytest.approx(alone.incumbent_objective, abs=1e-6)
    active = sum(min(row.lslack(), row.uslack()) < 1e-7 for row in m.f.row.values())
    active += sum(min(y.value - y.lb, y.ub - y.value) < 1e-7 for y in m.f.y.values())
    if active <= len(m.f.y):
        for row, dual in alone.solution_loader.get_duals().items():
            assert m.dual[row] == pytest.approx(dual, abs=1e-4)
        for y, cost in alone.solution_loader.get_reduced_costs(list(m.f.y.values())).items():
            assert m.rc[y] == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_warm_start_recovers_the_followers_multipliers(seed):
    m = random_bilevel(seed)
    solve_model(m)
    m.f.row[1].set_value(m.f.row[1].body == 0.101)
    warm, cold = solve_model(m, warmstart=True).lpcc, solve_model(m).lpcc
    assert (warm.stage, warm.steps) == ("warm start", 0)
    assert warm.objective == pytest.approx(cold.objective)


@pytest.mark.parametrize("seed", range(8))
def test_the_matrices_and_the_components_state_the_same_conditions(seed):
    """The direct solution, with its multipliers, satisfies the transformation's conditions."""
    m = random_bilevel(seed)
    m.f.y[1].bounds, m.f.y[2].bounds = (None, 3), (None, None)
    m.price = pyo.Expression(expr=dual_of(m.f.row[2]))
    m.cost.expr += 0.1 * m.price
    direct, single = solve_model(m).lpcc, KKT.create_using(m)
    for (name, limit), multiplier in single.f.lpcc_kkt.multiplier.items():
        part, sense = m.find_component(name), int(m.f.cost.sense)
        dual = m.rc[part] if part.ctype is pyo.Var else m.dual[part]
        ways = {"equal": dual, "lower": max(sense * dual, 0), "upper": max(-sense * dual, 0)}
        multiplier.value = ways[limit]
    stated = extract(single)
    assert stated.problem.violation(stated.current_values()) <= 1e-7
    assert solve_model(single).lpcc.objective == pytest.approx(direct.objective)


def test_the_check_reports_a_follower_that_could_do_better():
    m = simple(fixed=lambda m: m.x)
    with pytest.raises(ModelError, match="no value"):
        check_followers(m)
    m.x.value, m.y.value = 1, 7
    (check,) = check_followers(m)
    assert (check.name, check.objective, check.best_objective, check.gap) == ("follower", 7, 2, 5)
    m.follower.cost.expr = (m.y - 4) ** 2
    assert check_followers(m)[0].gap == pytest.approx(9)
    m.y.setub(1)
    assert (check_followers(m)[0].status, check_followers(m)[0].violation) == ("infeasible", 6)


@pytest.mark.parametrize("prove_global", [False, True], ids=["default", "prove_global"])
def test_an_integer_leader(prove_global):
    m = simple(fixed=lambda m: m.x)
    m.x.domain, m.x.bounds = pyo.Integers, (0.5, 4.5)
    solve_model(m, prove_global=prove_global)
    assert (m.x.value, m.y.value) == (1, 2)


def rival(m):
    m.rival = SubModel(fixed=m.x)
    m.rival.cost = pyo.Objective(expr=-m.y)


def put(name, build):
    return lambda m: m.follower.add_component(name, build(m))


REFUSED = {
    "integer": (
        lambda m: setattr(m.y, "domain", pyo.Binary),
        "'y' is an integer variable of SubModel",
    ),
    "concave": (lambda m: m.follower.cost.set_value(-(m.y**2)), "'follower.cost' .*nonconvex"),
    "cubic": (lambda m: m.follower.cost.set_value(m.y**3), "'follower.cost' is nonlinear"),
    "indefinite": (
        lambda m: m.follower.cost.set_value(m.y**2 + m.z**2 + 3 * m.y * m.z),
        "nonconvex",
    ),
    "nested": (put("inner", lambda m: SubModel()), "'follower.inner' is nested"),
    "no objective": (lambda m: m.follower.cost.deactivate(), "'follower' has no active objectives"),
    "two owners": (rival, "unclear who owns Var 'y'"),
    "product in a row": (
        put("c", lambda m: pyo.Constraint(expr=m.x * m.y <= 1)),
        "'follower.c' is nonlinear",
    ),
    "pair": (
        put("p", lambda m: Complementarity(expr=complements(m.y >= 0, m.z >= 0))),
        "'follower.p'",
    ),
    "own dual": (
        put("c", lambda m: pyo.Constraint(expr=dual_of(m.follower.limit) <= m.y)),
        "its own dual",
    ),
}


@pytest.mark.parametrize("fault", REFUSED)
@pytest.mark.usefixtures("without_casadi")
def test_refusals(fault):
    spoil, message = REFUSED[fault]
    m = simple(fixed=lambda m: m.x)
    m.z = pyo.Var()
    spoil(m)
    before = printed(m)
    with pytest.raises(ModelError, match=message):
        solve_model(m)
    assert printed(m) == before


def test_fixed_takes_only_variables_and_dual_of_only_a_followers_constraint():
    with pytest.raises(ModelError, match="fixed= takes variables"):
        solve_model(simple(fixed=lambda m: ["x"]))
    m = simple()
    m.cap = pyo.Constraint(expr=m.x <= 1)
    with pytest.raises(ModelError, match="'cap' is not in a SubModel"):
        dual_of(m.cap)


def from_basblib(data):
    m = pyo.ConcreteModel()
    m.z = pyo.Var(
        range(len(data["lower"])), bounds=lambda _, j: (data["lower"][j], data["upper"][j])
    )
    z = list(m.z.values())
    m.follower = SubModel(fixed=z[: data["leader_size"]])

    def dot(weights):
        return sum(w * v for w, v in zip(weights, z, strict=True))

    for block, level in ((m, data["leader"]), (m.follower, data["follower"])):
        square = sum(v * dot(row) for v, row in zip(z, level.get("hessian") or [], strict=False))
        block.cost = pyo.Objective(expr=dot(level["cost"]) + square / 2 + level.get("constant", 0))
        block.rows = pyo.ConstraintList()
        for low, row, high in zip(level["lower"], level["matrix"], level["upper"], strict=True):
            block.rows.add((low, dot(row), high))
    return m


@pytest.mark.parametrize("folder", ["basblib", "basblib-quadratic"])
def test_basblib(folder):
    for path in instance_files(folder):
        data = json.loads(path.read_text())
        for m in (from_basblib(data), KKT.create_using(from_basblib(data))):
            statuses = [data["reference"]["status"], "locallyOptimal"][
                : 2 - data.get("convex", True)
            ]
            assert ending(solve_model(m)) in statuses, path.name
            if data["reference"]["objective"] is not None:
                assert m.cost() == pytest.approx(
                    data["reference"]["objective"], abs=1e-7, rel=1e-6
                ), path.name
                assert check_followers(m)[0].gap == pytest.approx(0, abs=1e-6), path.name


@pytest.mark.parametrize(
    ("cost", "row", "gain"),
    [
        (lambda m: -m.f.y, lambda m: m.f.y <= m.gate * m.f.v, 7),
        (lambda m: abs(m.f.y - m.x) + 0.1 * m.f.y, lambda m: m.f.y >= m.f.v, 15),
        (lambda m: -m.f.y, lambda m: abs(m.f.y - 1) + abs(m.f.v - 1) <= abs(m.x - 1), 15),
        (lambda m: (abs(m.x - 4) - 3) * m.f.y, lambda m: m.gate * m.f.y + m.f.y <= 8, 24),
        (lambda m: m.named - 0.5 * m.f.y, lambda m: m.gate * m.named + m.f.v <= 9, 12),
    ],
)
def test_the_transformation_takes_abs_and_products_with_a_binary(cost, row, gain):
    m = pyo.ConcreteModel()
    m.gate, m.x = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 5))
    m.f = f = SubModel(fixed=[m.gate, m.x])
    f.y, f.v = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 4))
    m.named = pyo.Expression(expr=abs(f.y - m.x + 1))
    f.cost, f.row = pyo.Objective(expr=cost(m)), pyo.Constraint(expr=row(m))
    m.gain = pyo.Objective(expr=3 * f.y - 5 * m.gate, sense=pyo.maximize)
    written = str(m.named.expr), str(f.row.expr)
    assert solve_model(m).lpcc.objective == pytest.approx(gain)
    KKT.apply_to(m)
    assert (str(m.named.expr), str(f.row.expr)) == written
    assert solve_model(m := m.clone()).lpcc.objective == pytest.approx(gain)
    assert check_followers(m)[0].gap == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("is_transformed", [False, True])
@pytest.mark.parametrize(
    ("cost", "row", "least"),
    [
        (lambda m: pyo.Expr_if(m.p >= 0, (m.f.y - m.x) ** 2, m.f.y), lambda m: m.f.y >= 0, 2),
        (lambda m: pyo.Expr_if(m.p <= 0, -abs(m.f.y - m.x), m.f.y), lambda m: m.f.y >= 0, 1),
        (lambda m: m.f.y, lambda m: pyo.Expr_if(m.p >= 0, m.f.y, 2 * m.f.y) >= m.x - 1, 0.5),
        (lambda m: abs(m.f.y - m.x) ** 2, lambda m: m.f.y >= 0, 2),
    ],
)
def test_a_choice_on_data_and_a_squared_abs_in_a_follower(cost, row, least, is_transformed):
    m = pyo.ConcreteModel()
    m.x, m.p = pyo.Var(bounds=(0, 4)), pyo.Param(mutable=True, initialize=1)
    m.f = SubModel(fixed=[m.x])
    m.f.y = pyo.Var(bounds=(0, 5))
    m.f.cost, m.f.row = pyo.Objective(expr=cost(m)), pyo.Constraint(expr=row(m))
    m.loss = pyo.Objective(expr=(m.x - 3) ** 2 + (m.f.y - 1) ** 2)
    if is_transformed:
        KKT.apply_to(m)
    assert ending(solve_model(m)) == "optimal"
    assert m.loss() == pytest.approx(least)
