from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_lpcc import LPCC, ModelError, diagnose, solve
from pyomo_lpcc.comparison import families
from pyomo_lpcc.homotopy import ncp
from pyomo_lpcc.homotopy.standard_form import StandardForm
from pyomo_lpcc.homotopy.watson import WatsonMap
from pyomo_lpcc.homotopy.watson_start import draw_start
from tests.support import central_differences, example, solve_model, two_minima

paper = example("paper_curves")
magnitudes = st.floats(-15, 15).map(lambda exponent: 10**exponent)


@settings(max_examples=60)
@given(st.sampled_from([1, 3, 5, 7]), magnitudes, magnitudes)
def test_ncp_agrees_with_exact_arithmetic(k, a, b):
    exact = Fraction(a) ** k + Fraction(b) ** k - abs(Fraction(a) - Fraction(b)) ** k
    assert ncp.value(k, np.array([a]), np.array([b]))[0] == pytest.approx(
        float(exact), rel=1e-13, abs=0
    )


@settings(max_examples=60)
@given(st.sampled_from([3, 5]), st.integers(-3, 3), st.integers(-3, 3))
def test_ncp_is_positively_oriented_and_zero_only_if_complementary(k, a, b):
    assert np.sign(ncp.value(k, np.array([a], float), np.array([b], float))[0]) == np.sign(
        min(a, b)
    )


@pytest.mark.parametrize(("hours", "is_sparse"), [(2, False), (30, True)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("damping", ["tanh", "linear"])
def test_the_start_is_a_zero_and_the_jacobian_is_exact(damping, sign, hours, is_sparse):
    form = StandardForm(families.tariff(hours, 0).problem)
    rng = np.random.default_rng(0)
    homotopy = WatsonMap(form, draw_start(form, rng, None), damping, sign)
    assert sp.issparse(homotopy.jacobian(homotopy.start)) == is_sparse
    assert homotopy.residual(homotopy.start) == pytest.approx(0, abs=1e-8)
    y = np.r_[homotopy.start[:-1] + rng.normal(0, 0.3, len(homotopy.start) - 1), 0.02]
    jacobian = sp.csr_array(homotopy.jacobian(y)).toarray()
    differences = central_differences(homotopy.residual, y)
    np.testing.assert_allclose(jacobian, differences, rtol=1e-5, atol=1e-4)


def test_the_printed_damping_is_selectable_exactly():
    homotopy = WatsonMap(StandardForm(paper.EXAMPLE_2), paper.start_2(0.5, 1.5), "tanh", 1)
    y = np.r_[homotopy.w0, homotopy.u0, homotopy.v0 + 1, -np.log(0.99)]
    psi = homotopy.psi(0.99, homotopy.w0)
    assert homotopy.residual(y)[-2:] == pytest.approx(psi + 1 - np.tanh(60 * 0.01 / 0.99))


@pytest.mark.parametrize(
    ("problem", "start", "u0", "q0", "v0"),
    [
        (
            paper.EXAMPLE_1,
            paper.start_1(4),
            "5.77 1.34e-2 0.80 4.21e-2 0.5 0.64 0.79 0.93 1.54 1.62 1.69",
            "1.78 -1.34 -3.76",
            "-3.65e-3 3.36e-3 1.42e-2",
        ),
        (
            paper.EXAMPLE_2,
            paper.start_2(0.5, 1.5),
            "1.646e-3 2.741e-2 8.260e-2 1.357 1.499 22.362",
            "-0.488 6.159",
            "3.538e-2 5.615e-3",
        ),
    ],
    ids=["example 1", "example 2"],
)
def test_derived_starts_have_the_printed_digits(problem, start, u0, q0, v0):
    homotopy = WatsonMap(StandardForm(problem), start, "linear", 1)
    for values, printed in ((homotopy.u0, u0), (homotopy.q0, q0), (homotopy.v0, v0)):
        for value, text in zip(values, printed.split(), strict=True):
            digits, _, exponent = text.partition("e")
            last_place = 10.0 ** (int(exponent or 0) - len(digits.split(".")[1]))
            assert value == pytest.approx(float(text), abs=0.5 * last_place)


@pytest.mark.parametrize("sign", [1, -1])
def test_example_1_ends_on_its_ray(sign):
    curve = paper.track(paper.EXAMPLE_1, paper.start_1(4), sign).curves[0]
    assert (curve.ending, curve.final_lambda) == ("reached", 1)
    assert 5 <= curve.z[0] <= 7
    assert curve.z[1:] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("sign", [1, -1])
def test_example_2_from_the_small_start(sign):
    result = paper.track(paper.EXAMPLE_2, paper.start_2(1e-3, 1e-3), sign, "tanh")
    assert result.z == pytest.approx([2, 8, 0, 0.78], abs=0.005)
    # By hand: x2 gives the second pair 1; x1 then leaves 5 for row 0, and y1 the rest.
    assert result.multipliers.row[0] == pytest.approx(2.5, abs=1e-5)
    assert result.multipliers.right == pytest.approx([0, 1], abs=1e-5)
    assert result.multipliers.left == pytest.approx([-9.5, 0], abs=1e-5)


def test_example_2_from_the_printed_start_is_finished_by_the_piece_lp():
    start = paper.start_2(0.5, 1.5)
    result = solve(paper.EXAMPLE_2, homotopy="watson", watson_start=start, starts=1)
    assert result.curves[0].ending == "multipliers diverge"
    assert (result.stage, result.finish) == ("first curve", "piece LP")
    assert result.objective == pytest.approx(-10 / 3)
    assert diagnose(paper.EXAMPLE_2, result).degenerate_pairs == (1,)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"f0": 1.0}, "in row 0"),
        ({"y0": [1, 0, 1]}, r"y0\[1\]"),
        ({"h0": -1}, r"h0\[0\]"),
        ({"g0": [1, 1]}, "g0 has 2"),
    ],
)
def test_a_bad_start_is_refused_by_row(change, named):
    with pytest.raises(ModelError, match=named):
        solve(
            paper.EXAMPLE_1, homotopy="watson", watson_start=replace(paper.start_1(1e-3), **change)
        )


def test_raw_multipliers_return_through_the_standard_form():
    """An equality, a range and a pair with no plain variable; the point is nondegenerate."""
    problem = LPCC(
        [1, 2, -1],
        rows=[[1, 1, 1], [1, -1, 0]],
        row_lower=[4, -1],
        row_upper=[4, 3],
        lower=-5,
        left=[[1, 1, 0]],
        left_offset=-1,
        right=[[0, 1, 1]],
        right_offset=4,
    )
    raw, finished = solve(problem, homotopy="watson", polish="none"), solve(problem)
    assert raw.z == pytest.approx(finished.z, abs=1e-5)
    for part in ("row", "left", "right", "bound"):
        assert getattr(raw.multipliers, part) == pytest.approx(
            getattr(finished.multipliers, part), abs=1e-4
        )


def test_diagnosis_of_the_examples():
    first = diagnose(paper.EXAMPLE_1, solve(paper.EXAMPLE_1))
    assert (first.nonempty, first.bounded, first.ra1, first.ra2) == (True, True, False, False)
    assert (first.degenerate_pairs, first.endpoint_rank, first.endpoint_full_rank) == ((), 3, True)
    second = diagnose(paper.EXAMPLE_2, solve(paper.EXAMPLE_2))
    assert (second.bounded, second.ra1, second.endpoint_rank, second.endpoint_full_rank) == (
        False,
        True,
        1,
        False,
    )
    assert str(second).splitlines()[1].split()[-1] == "no"


@pytest.mark.parametrize(
    ("M", "expected"),
    [
        ([[2, 1], [1, 2]], (True, True, True)),
        ([[1, 2], [-2, 1]], (True, True, False)),
        ([[1, 5], [0, 1]], (True, False, False)),
        ([[1, 2], [2, 1]], (False, False, False)),
        (np.eye(20) + 5 * np.eye(20, k=1), (None, False, False)),
    ],
)
def test_rank_conditions(M, expected):
    zeros = np.zeros(len(M))
    found = diagnose(LPCC.from_standard_form([], zeros, [], [], [], [], M, zeros))
    assert (found.ra2, found.ra3, found.ra4) == expected


def test_diagnosis_of_a_model():
    m = two_minima()
    assert diagnose(m, solve_model(m)).endpoint_full_rank is True
    m.y.setlb(6)
    assert diagnose(m).nonempty is False
