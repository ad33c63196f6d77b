"""The two examples of Watson, Billups, Mitchell and Easterling (2013), section 5.

Draws the curve from the start of each of the paper's four figures, and says where the
outcome differs from the paper's account. Needs matplotlib.
"""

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
    """The printed f0[0] = 1 leaves the first row infeasible at x1 = 0.001, so it is raised."""
    f0 = np.r_[5 - x1 if x1 > 1 else 4.999, np.full(10, 1.001)]
    h0 = np.r_[0.1, np.arange(1, 6, 0.5)]
    return WatsonStart([x1, SMALL], [SMALL, y2, SMALL], f0, [0.3, 0.25, 0.125], h0)


def start_2(x1, y1):
    return WatsonStart([x1, SMALL], [y1, SMALL], SMALL, [0.3, 0.25], [0.1, 1, 1.5, 2, 2.5, 3])


# For each figure: the problem, the column drawn, its name, and each start with the paper's account.
FIGURES = {
    "5.1": (
        EXAMPLE_1,
        1,
        "x2",
        {"solid": (start_1(SMALL), "ends on the ray"), "dashed": (start_1(4), "ends on the ray")},
    ),
    "5.2": (EXAMPLE_1, 1, "x2", {"solid": (start_1(SMALL, 0.3), "reaches the ray at length")}),
    "5.3": (
        EXAMPLE_2,
        3,
        "y2",
        {
            "solid": (start_2(0.5, 1.5), "creeps to the degenerate optimum as v2 grows"),
            "dashed": (start_2(SMALL, SMALL), "ends at x = (2, 8), y2 = 0.781"),
        },
    ),
    "5.4": (EXAMPLE_2, 1, "x2", {"solid": (start_2(SMALL, 0.2), "reaches a solution at length")}),
}


def track(problem, start, sign, damping="linear", max_steps=3000):
    """The curve alone. Section 5 uses the damping 1 - lambda and the sign +1."""
    options = {"damping": damping, "damping_sign": sign, "max_steps": max_steps}
    return solve(
        problem, homotopy="watson", watson_start=start, polish="none", keep_path=True, **options
    )


def describe(curve, degenerate_in_paper=False):
    point = ", ".join(f"{value:.3f}" for value in np.round(curve.z, 3) + 0.0)
    text = f"{curve.ending} at lambda = {curve.final_lambda:.4g}, ({point}), {curve.folds} folds"
    if curve.ending == "reached":
        return text
    if curve.ending == "multipliers diverge":
        return text if degenerate_in_paper else f"{text}. DIFFERS: a degenerate limit"
    return f"{text}. DIFFERS: it does not get near lambda = 1"


def main(file="paper_curves.png"):
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(2, 4, figsize=(14, 6), layout="constrained")
    print("Figures 5.1 (solid) and 5.2 DIFFER at the outset: their printed start is not valid.")
    curves = {}
    for (number, (problem, column, name, starts)), pair in zip(
        FIGURES.items(), grid.T, strict=True
    ):
        for style, (start, account) in starts.items():
            print(f"Figure {number}, {style}. The paper: {account}.")
            for sign, axes in zip((1, -1), pair, strict=True):
                result = track(problem, start, sign)
                curves[number, style, sign] = curve = result.curves[0]
                print(f"    sign {sign:+d}: {describe(curve, 'degenerate' in account)}")
                path = result.path
                axes.plot(path.lambdas, path.points[:, column], linestyle=style)
                axes.plot(
                    path.lambdas[path.folds], path.points[path.folds, column], "k.", markersize=4
                )
                axes.set(
                    title=f"Figure {number}, sign {sign:+d}",
                    xlabel="λ",
                    xlim=(-0.03, 1.03),
                    ylabel=name,
                )
    curve = track(EXAMPLE_2, start_2(SMALL, SMALL), 1, "tanh").curves[0]
    print("Figure 5.3, dashed, DIFFERS in y2: the paper's value comes with the tanh damping,")
    print(f"which its section 5 says it did not use.\n    sign +1, tanh: {describe(curve)}")
    figure.savefig(file, dpi=80)
    print(f"Wrote {file}; dots are folds.")
    return curves


if __name__ == "__main__":
    main()
