"""Bounds on sides, cuts and penalties, set to work at once, against a plain enumeration.

A long run, with the exact and the quadratic problems too:  python -m tests.long_runs proofs
"""

from collections import Counter

import numpy as np
import piqp
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements
from scipy.optimize import linprog

from pyomo_lpcc import SubModel
from pyomo_lpcc.modelling.reading import extract
from pyomo_lpcc.search.moves.tree import BranchAndBound
from pyomo_lpcc.search.repertoire import LINEAR
from pyomo_lpcc.tree.branch_and_bound import Tree
from tests.long_runs.enumeration import differential
from tests.long_runs.faces import quadratic_differential
from tests.long_runs.rational import exact_differential
from tests.support import solve_with

# The first point is often poor, so the proof has to find the optimum within its own bounds.
OPTIONS = {"prove_global": True, "starts": 1, "search_nodes": 0, "time_limit": 20}


class EagerTree(Tree):
    """A tree that has already paid for its penalties, if its objective allows any."""

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        if self._solver._work_until_penalties < np.inf:
            self._solver._work_until_penalties = -1


class EagerProof(BranchAndBound):
    """Branch and bound as if it had long been at work, which is when these steps come in."""

    def __init__(self):
        super().__init__()
        self.branching_work = 1e11

    def _branch(self, turn):
        if self.tree is None:
            lp, part = turn.solver, turn.part
            self.tree = EagerTree(lp, lp.relaxed, None, part.value, part.gap.below, thorough=True)
        super()._branch(turn)


def solve_eagerly(problem, **options):
    """Solve an LPCC, or a model that minimises, with ``EagerProof`` as the leading prover."""
    return solve_with({"proving": [EagerProof, *LINEAR.proving[1:]]}, problem, **options)


def dot(row, variables):
    return sum(float(k) * v for k, v in zip(row, variables, strict=True))


def bilevel(rng, m, draw):
    n, unit = 5, float(rng.choice([1, 0.01, 70]))
    m.x = pyo.Var(range(n), bounds=(0, 1), domain=pyo.Binary if rng.random() < 0.3 else pyo.Reals)
    m.f = f = SubModel(fixed=[m.x])
    f.y, f.free, f.rows = pyo.Var(range(n), bounds=(0, unit)), pyo.Var(), pyo.ConstraintList()
    x, y = list(m.x.values()), list(f.y.values())
    f.rows.add(f.free == dot(draw(n), y) + unit * dot(draw(n), x))
    for j in np.flatnonzero(rng.random(n) < 0.5):
        f.rows.add(y[j] <= unit * (float(rng.choice([1, 1, 1.2])) - x[j]))
    for _ in range(2):
        f.rows.add(dot(draw(n), y) + unit * dot(draw(n) / 3, x) + 0 * f.free <= 2 * unit)
    own = dot(draw(n) - 1, y) + float(rng.integers(2)) * (x[0] * y[1] + f.free)
    f.cost = pyo.Objective(expr=own)
    m.few = pyo.Constraint(expr=sum(x) <= 2)
    return dot(draw(n) + 1, y) + unit * dot(draw(n) / 5, x)


def network(rng, m, draw):
    m.x, m.unit = pyo.Var(range(3), bounds=(-1, 1)), pyo.VarList()
    layer = list(m.x.values())
    for _ in range(3):
        below, layer = layer, [m.unit.add() for _ in range(4)]
        for unit in layer:
            m.pairs.add(complements(unit >= 0, unit >= dot(draw(len(below)), below) + draw(1)[0]))
    return dot(draw(4), layer)


def box_conditions(rng, m, draw):
    n = 6
    half, cost = draw(n, n), draw(n)
    m.x, m.up = pyo.Var(range(n)), pyo.Var(range(n))
    for row, k, x, up in zip(half + half.T, cost, m.x.values(), m.up.values(), strict=True):
        m.pairs.add(complements(x >= 0, up + dot(row, m.x.values()) + k >= 0))
        m.pairs.add(complements(up >= 0, x <= 1))
    return dot(cost, m.x.values()) - sum(m.up.values())


def subset(rng, m, draw):
    n, form, rows = 8, rng.integers(4), int(rng.choice([6, 12, 30]))
    m.up, m.down, m.rows = (
        pyo.Var(range(n)),
        pyo.Var(range(n), bounds=(0, None)),
        pyo.ConstraintList(),
    )
    m.out = pyo.Var(range(n), bounds=(0, 1), domain=pyo.Binary if form == 3 else pyo.Reals)
    weights = []
    for up, down, out in zip(m.up.values(), m.down.values(), m.out.values(), strict=True):
        weights.append(up - down if form == 1 else up)
        up.setlb(0 if form else None)
        if form == 3:
            m.rows.add(up <= 3 * (1 - out))
            m.rows.add(up >= 0.1 * (1 - out))
        else:
            m.pairs.add(complements([down, up + down, up][form] >= 0, out >= 0))
        for way in () if form else (1, -1):
            m.rows.add(way * up <= down)
    m.rows.add(sum(m.out.values()) >= n - 3)
    if rng.random() < 0.4:
        m.rows.add(sum(weights) == 1)
    data = (draw(rows, n) + draw(rows, 1)) * rng.choice([1, 1, 0.01, 30], n)
    misses = (dot(row, weights) - k for row, k in zip(data, 2 * draw(rows), strict=True))
    return sum(miss**2 for miss in misses) - float(rng.choice([0, 0.5])) * sum(m.out.values())


def drawn(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    digits, m.pairs = rng.choice([0, 1, 9]), ComplementarityList()
    family = (bilevel, network, box_conditions, subset)[seed % 4]
    m.goal = pyo.Objective(
        expr=family(rng, m, lambda *shape: (2 * rng.normal(size=shape)).round(digits))
    )
    return m


def least(problem):
    """Depth first, by SciPy's LP or PIQP, cutting off only what a relaxation rules out."""
    eye, rows = np.eye(problem.size), problem.rows.toarray()
    sides = np.vstack(
        [
            problem.left.toarray(),
            eye[problem.integer],
            problem.right.toarray(),
            -eye[problem.integer],
        ]
    )
    whole = np.ones(len(problem.integer))
    offsets = np.r_[problem.left_offset, 0 * whole, problem.right_offset, whole]
    matrix = np.vstack([eye, -eye, rows, -rows, -sides])
    limit = np.r_[problem.upper, -problem.lower, problem.row_upper, -problem.row_lower, offsets]
    matrix, limit, count = matrix[np.isfinite(limit)], limit[np.isfinite(limit)], len(sides) // 2

    def relaxed(pinned):
        equal = sides[pinned], -offsets[pinned]
        cost = problem.cost * (problem.hessian is None)
        found = linprog(
            cost, matrix, limit, *equal, bounds=(None, None), options={"presolve": False}
        )
        if problem.hessian is None or found.status == 2:
            return found.fun if found.status == 0 else np.inf if found.status == 2 else -np.inf
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_rel = 1e-10
        square, normals, others = map(
            np.asfortranarray, (problem.hessian.toarray(), equal[0], matrix)
        )
        solver.setup(square, problem.cost, normals, equal[1], others, None, limit)
        is_solved = solver.solve() == piqp.PIQP_SOLVED
        return problem.objective(solver.result.x) - problem.constant if is_solved else -np.inf

    def below(pinned, best):
        if (value := relaxed(pinned)) >= best or len(pinned) == count:
            return min(value, best)
        return below([*pinned, count + len(pinned)], below([*pinned, len(pinned)], best))

    return below([], np.inf) + problem.constant


def check_proof(seed):
    m = drawn(seed)
    best = least(extract(m).problem)
    if best == -np.inf:
        return "no truth"
    result = solve_eagerly(m, **OPTIONS)
    assert result.status == ("optimal" if best < np.inf else "infeasible"), result.status
    slack = 1e-5 * max(1, abs(best))
    assert best == np.inf or result.bound <= best + slack, "bound"
    assert best == np.inf or abs(result.objective - best) <= slack, "objective"
    assert best == np.inf or result.dual_residual <= 1e-6, "duals"
    return f"proved, found by {'the proof' if result.stage == 'search' else 'the start'}"


def check_all_kinds(seed):
    """Prove one problem of each kind eagerly, and count the outcomes."""
    counts = Counter([check_proof(seed)])
    kinds = {
        "exact": exact_differential([seed], solve_eagerly, **OPTIONS),
        "quadratic": quadratic_differential([seed], solve_eagerly, **OPTIONS),
        "integer": differential([seed], True, solve_eagerly, **OPTIONS),
    }
    for kind, outcomes in kinds.items():
        counts.update({(kind, outcome): count for outcome, count in outcomes.items()})
    return counts
