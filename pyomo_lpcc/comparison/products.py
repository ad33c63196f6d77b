"""Ipopt on the LPCC with each pair written as a bounded product."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pyomo_lpcc.clock import Clock
from pyomo_lpcc.optional import require
from pyomo_lpcc.problem import LPCC, Vector

SCHOLTES_BOUNDS = tuple(10.0**-k for k in range(9))
# The adaptive barrier is both faster and better than Ipopt's default on these problems.
IPOPT_SETTINGS = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "option_file_name": ""}


class ProductProgram:
    """The NLP over (z, a, b), with exact sparse derivatives.

    A side that is not a plain variable gets one, so every product has two entries in
    the Jacobian and one in the Hessian.
    """

    def __init__(self, problem: LPCC, clock: Clock) -> None:
        self.clock = clock
        sides = sp.vstack([problem.left, problem.right], format="csr")
        offset = np.r_[problem.left_offset, problem.right_offset]
        plain = (np.diff(sides.indptr) == 1) & (offset == 0) & (sides.sum(axis=1) == 1)
        plain[problem.pairs :] &= abs(problem.left - problem.right).sum(axis=1) > 0
        added = int((~plain).sum())
        column = problem.size + np.cumsum(~plain) - 1
        column[plain] = sides.indices[sides.indptr[:-1][plain]]
        self.a, self.b = np.split(column, 2)
        self.cost = np.r_[problem.cost, np.zeros(added)]
        self.lower = np.r_[problem.lower, np.zeros(added)]
        self.lower[column] = np.maximum(self.lower[column], 0)
        self.upper = np.r_[problem.upper, np.full(added, np.inf)]
        self.linear = sp.block_array(
            [[problem.rows, None], [sides[~plain], -sp.eye_array(added)]], format="csr"
        )
        self.linear_lower = np.r_[problem.row_lower, -offset[~plain]]
        self.linear_upper = np.r_[problem.row_upper, -offset[~plain]]
        self.curvature = sp.csr_array(
            (problem.size,) * 2 if problem.hessian is None else problem.hessian, copy=True
        )
        self.curvature.resize(len(self.cost), len(self.cost))
        self._half = sp.tril(self.curvature, format="coo")
        z = np.clip(0.0, problem.lower, problem.upper)
        self.start = np.r_[z, np.maximum(sides @ z + offset, 0)[~plain]]

    def objective(self, x: Vector) -> float:
        return float((self.cost + self.curvature @ x / 2) @ x)

    def gradient(self, x: Vector) -> Vector:
        return self.cost + self.curvature @ x

    def constraints(self, x: Vector) -> Vector:
        return np.concatenate([self.linear @ x, x[self.a] * x[self.b]])

    def jacobianstructure(self) -> tuple[Vector, Vector]:
        entries = self.linear.tocoo()
        products = self.linear.shape[0] + np.arange(len(self.a))
        return np.r_[entries.row, products, products], np.r_[entries.col, self.a, self.b]

    def jacobian(self, x: Vector) -> Vector:
        return np.concatenate([self.linear.data, x[self.b], x[self.a]])

    def hessianstructure(self) -> tuple[Vector, Vector]:
        a, b, half = self.a, self.b, self._half
        return np.r_[np.maximum(a, b), half.row], np.r_[np.minimum(a, b), half.col]

    def hessian(self, x: Vector, multipliers: Vector, objective_factor: float) -> Vector:
        products = multipliers[len(multipliers) - len(self.a) :]
        return np.concatenate([products, objective_factor * self._half.data])

    def intermediate(self, *progress: float) -> bool:
        return self.clock.remaining() > 0


def solve_products(problem: LPCC, bounds: Sequence[float], clock: Clock) -> tuple[Vector, str]:
    """Solve with the products at most each of ``bounds`` in turn, each from the last point."""
    cyipopt = require("cyipopt")
    program = ProductProgram(problem, clock)
    x = program.start
    for bound in bounds:
        nlp = cyipopt.Problem(
            n=len(x),
            m=len(program.linear_lower) + problem.pairs,
            problem_obj=program,
            lb=program.lower,
            ub=program.upper,
            cl=np.r_[program.linear_lower, np.full(problem.pairs, -np.inf)],
            cu=np.r_[program.linear_upper, np.full(problem.pairs, bound)],
        )
        for name, setting in IPOPT_SETTINGS.items():
            nlp.add_option(name, setting)
        x, info = nlp.solve(x)
        if clock.remaining() <= 0:
            return x[: problem.size], "time limit"
    return x[: problem.size], "converged" if info["status"] in (0, 1) else "did not converge"
