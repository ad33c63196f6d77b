"""``sensitivity`` and ``worst_case`` on small bilevel problems with whole numbers, so that ties
and degeneracy are common, against enumeration.

A long run:  python -m tests.long_runs questions
"""

import itertools
from collections import Counter

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

from pyomo_lpcc import SubModel, sensitivity, worst_case
from tests.support import printed, solve_model

TOP, STEP = 4, 1e-5


class Game:
    """The follower takes y in [0, TOP]^2, with A y + B x <= b, at the least cost c'y."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.A, self.B = rng.integers(-2, 3, (2, 2)), rng.integers(-1, 2, 2)
        self.A[~self.A.any(axis=1), 0] = 1
        self.f, self.coupling = rng.integers(-3, 4, 3), rng.integers(-1, 3, 2)
        # The limits b, the costs c, one of the leader's costs, its bound, and its own limit.
        self.p = np.r_[rng.integers(0, 5, 2), rng.integers(-1, 2, 2), self.f[0], 3, 4].astype(float)
        self.model = m = pyo.ConcreteModel()
        m.p = pyo.Param(range(7), mutable=True, initialize=dict(enumerate(self.p.tolist())))
        m.x, m.f = pyo.Var(bounds=(0, m.p[5])), SubModel()
        m.f.y = y = pyo.Var(range(2), bounds=(0, TOP))
        A, B, f, g = (x.tolist() for x in (self.A, self.B, self.f, self.coupling))
        m.f.rows = pyo.Constraint(
            range(2), rule=lambda _, i: A[i][0] * y[0] + A[i][1] * y[1] + B[i] * m.x <= m.p[i]
        )
        m.f.cost = pyo.Objective(expr=m.p[2] * y[0] + m.p[3] * y[1])
        m.own = pyo.Constraint(expr=m.x + g[0] * y[0] + g[1] * y[1] <= m.p[6])
        m.cost = pyo.Objective(expr=m.p[4] * m.x + f[1] * y[0] + f[2] * y[1])

    def rows(self, p):
        """Return the follower's rows over (x, y), its bounds included, and their limits."""
        matrix = np.c_[np.r_[self.B, [0] * 4], np.r_[self.A, np.eye(2), -np.eye(2)]]
        return matrix, np.r_[p[:2], TOP, TOP, 0, 0]

    def least(self, p, through):
        """Return the leader's least cost on the follower's optimal faces ``through`` a point."""
        rows, limits = self.rows(p)
        active = np.flatnonzero(self.rows(self.p)[1] - rows @ through < 1e-7)
        best = np.inf
        for face in (list(f) for k in range(3) for f in itertools.combinations(active, k)):
            normals = rows[face, 1:].T
            duals = np.linalg.lstsq(normals, -p[2:4], rcond=None)[0]
            if (duals >= -1e-12).all() and np.allclose(normals @ duals, -p[2:4], 0, 1e-12):
                found = linprog(
                    [p[4], *self.f[1:]],
                    np.r_[rows, [[1, *self.coupling]]],
                    np.r_[limits, p[6]],
                    rows[face],
                    limits[face],
                    bounds=[(0, p[5]), (None, None), (None, None)],
                    options={
                        "primal_feasibility_tolerance": 1e-10,
                        "dual_feasibility_tolerance": 1e-10,
                    },
                )
                best = min(best, found.fun if found.status == 0 else np.inf)
        return best

    def responses(self, x):
        """Return the vertices of the follower's optimal set."""
        rows, limits = self.rows(self.p)
        rows, limits = rows[:, 1:], limits - rows[:, 0] * x
        twos = (list(two) for two in itertools.combinations(range(6), 2))
        points = [
            np.linalg.solve(rows[t], limits[t]) for t in twos if abs(np.linalg.det(rows[t])) > 0.5
        ]
        points = np.array([y for y in points if (rows @ y <= limits + 1e-9).all()])
        return points[points @ self.p[2:4] <= (points @ self.p[2:4]).min() + 1e-9]


def check_questions(seed):
    """Check the worst case and two slopes of one game, and count the kinds of answer."""
    game = Game(seed)
    counts = Counter()
    m = game.model
    if solve_model(m).lpcc.status != "optimal":
        return Counter(["infeasible"])
    before, point = printed(m), np.array([v.value or 0.0 for v in (m.x, *m.f.y.values())])
    worst, responses = worst_case(m), game.responses(point[0])
    assert abs(worst.objective - game.p[4] * point[0] - (responses @ game.f[1:]).max()) < 1e-6, (
        "worst"
    )
    breach = point[0] + (responses @ game.coupling).max() - game.p[6]
    assert abs(sum(row.violation for row in worst.broken) - max(breach, 0)) < 1e-6, "broken"
    assert worst.proved, "proof"
    counts.update(["worse"] * (worst.objective > m.cost() + 1e-6) + ["broken"] * len(worst.broken))
    for k in np.random.default_rng(seed).choice(7, 2, replace=False):
        (record,) = sensitivity(m, m.p[k])
        for way, slope in ((-1, record.down), (1, record.up)):
            true = way * (game.least(game.p + way * STEP * np.eye(7)[k], point) - m.cost()) / STEP
            if abs(true) > 1e3:
                assert slope is None and "not survive" in record.message, f"jump in p[{k}]"
            else:
                assert slope is not None and abs(slope - true) < 1e-3, f"p[{k}]: {slope}, {true}"
        counts[record.message[:12] or "smooth"] += 1
    assert printed(m) == before, "changed"
    return counts
