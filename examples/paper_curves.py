"""The two examples of Watson, Billups, Mitchell and Easterling (2013), section 5.

Draws the curve from the start of each of the paper's four figures, and says where the
outcome differs from the paper's account. Needs matplotlib.
"""

from typing import NamedTuple

import numpy as np

from pyomo_lpcc import LPCC, WatsonStart, solve

SMALL = 1e-3

# The paper prints c = (1, 0), but its solution and its v0 follow from c = (0, 1).
EXAMPLE_1 = LPCC.from_standard_form(
    c=[0, 1],
    d=[2, 0, -1],
    A=np.vstack([[1, 1], np.eye(2), -np.eye(2), np.zeros((6, 2))]),
    B=np.vstack([np.zeros((5, 3)), -np.eye(3), np.eye(3)]),
    f=[5, 0, 0, -7, -0.5, -0.5, -0.5, -0.5, 0, 0, 0],
    N=[[0, 1], [1, 0], [1, 1]],
    M=[[0, 0, -1], [1, 1, 0], [0, -1, 0]],
    q=[1, 0, 2],
)
EXAMPLE_2 = LPCC.from_standard_form(
    c=[-2, 1],
    d=[-1, 0],
    A=[[-2, 0], [-2, 0], [-1, 0], [0, 0], [1, 0], [0, 1]],
    B=[[1, 0], [-1, 0], [-2, 0], [-1, 1], [0, 0], [0, 0]],
    f=[-4, -6, -6, -2, 0, 0],
    N=[[3, 0], [3, 1]],
    M=[[-2, 0], [6, 0]],
    q=[2, -14],
)


def start_1(x1, y2=SMALL):
    """Return the paper's start for its first example, with these values of x1 and y2."""
    # The printed f0[0] = 1 leaves the first row infeasible at x1 = 0.001, so there it is raised.
    first_shift = 5 - x1 if x1 > 1 else 4.999
    return WatsonStart(
        x0=[x1, SMALL],
        y0=[SMALL, y2, SMALL],
        f0=np.r_[first_shift, np.full(10, 1.001)],
        g0=[0.3, 0.25, 0.125],
        h0=np.r_[0.1, np.arange(1, 6, 0.5)],
    )


def start_2(x1, y1):
    """Return the paper's start for its second example, with these values of x1 and y1."""
    return WatsonStart(
        x0=[x1, SMALL], y0=[y1, SMALL], f0=SMALL, g0=[0.3, 0.25], h0=[0.1, 1, 1.5, 2, 2.5, 3]
    )


class Line(NamedTuple):
    """Describes one curve in a figure of the paper."""

    style: str
    start: WatsonStart
    account: str  # what the paper says that the curve does


class Figure(NamedTuple):
    """Describes a figure of the paper, which plots one variable against lambda."""

    number: str
    problem: LPCC
    variable: str
    column: int  # of that variable in (x, y)
    lines: list[Line]


FIGURES = [
    Figure(
        "5.1",
        EXAMPLE_1,
        variable="x2",
        column=1,
        lines=[
            Line("solid", start_1(SMALL), "ends on the ray"),
            Line("dashed", start_1(4), "ends on the ray"),
        ],
    ),
    Figure(
        "5.2",
        EXAMPLE_1,
        variable="x2",
        column=1,
        lines=[Line("solid", start_1(SMALL, 0.3), "reaches the ray at length")],
    ),
    Figure(
        "5.3",
        EXAMPLE_2,
        variable="y2",
        column=3,
        lines=[
            Line("solid", start_2(0.5, 1.5), "creeps to the degenerate optimum as v2 grows"),
            Line("dashed", start_2(SMALL, SMALL), "ends at x = (2, 8), y2 = 0.781"),
        ],
    ),
    Figure(
        "5.4",
        EXAMPLE_2,
        variable="x2",
        column=1,
        lines=[Line("solid", start_2(SMALL, 0.2), "reaches a solution at length")],
    ),
]


def track(problem, start, sign, damping="linear", max_steps=3000):
    """Track the paper's curve from the start, with no LP to finish it, and return the result.

    The paper's section 5 uses the linear damping 1 - lambda and the sign +1.
    """
    return solve(
        problem,
        homotopy="watson",
        watson_start=start,
        damping=damping,
        damping_sign=sign,
        max_steps=max_steps,
        polish="none",
        keep_path=True,
    )


def describe(curve, degenerate_in_paper=False):
    """Return a line that says where the curve ended, and whether that differs from the paper."""
    rounded = np.round(curve.z, 3) + 0.0  # adding zero turns -0.0 into 0.0
    point = ", ".join(f"{value:.3f}" for value in rounded)
    text = f"{curve.ending} at lambda = {curve.final_lambda:.4g}, ({point}), {curve.folds} folds"
    if curve.ending == "reached":
        return text
    if curve.ending == "multipliers diverge":
        return text if degenerate_in_paper else f"{text}. DIFFERS: a degenerate limit"
    return f"{text}. DIFFERS: it does not get near lambda = 1"


def draw(axes, figure, line, sign, path):
    """Plot the figure's variable against lambda along the path, with a dot at each fold."""
    values = path.points[:, figure.column]
    axes.plot(path.lambdas, values, linestyle=line.style)
    axes.plot(path.lambdas[path.folds], values[path.folds], "k.", markersize=4)
    title = f"Figure {figure.number}, sign {sign:+d}"
    axes.set(title=title, xlabel="λ", xlim=(-0.03, 1.03), ylabel=figure.variable)


def main(file="paper_curves.png"):
    """Draw each figure with both signs, and return the curves by (figure, line style, sign)."""
    import matplotlib.pyplot as plt

    picture, grid = plt.subplots(2, 4, figsize=(14, 6), layout="constrained")
    print("Figures 5.1 (solid) and 5.2 DIFFER at the outset: their printed start is not valid.")
    curves = {}
    for column, figure in enumerate(FIGURES):
        for line in figure.lines:
            print(f"Figure {figure.number}, {line.style}. The paper: {line.account}.")
            for row, sign in enumerate([1, -1]):
                result = track(figure.problem, line.start, sign)
                curve = result.curves[0]
                curves[figure.number, line.style, sign] = curve
                print(f"    sign {sign:+d}: {describe(curve, 'degenerate' in line.account)}")
                draw(grid[row, column], figure, line, sign, result.path)

    curve = track(EXAMPLE_2, start_2(SMALL, SMALL), 1, "tanh").curves[0]
    print("Figure 5.3, dashed, DIFFERS in y2: the paper's value comes with the tanh damping,")
    print(f"which its section 5 says it did not use.\n    sign +1, tanh: {describe(curve)}")
    picture.savefig(file, dpi=80)
    print(f"Wrote {file}; dots are folds.")
    return curves


if __name__ == "__main__":
    main()
