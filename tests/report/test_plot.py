import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_lpcc import plot_path, solve
from pyomo_lpcc.comparison import families
from tests.support import solve_model, two_minima


def test_the_plot_shows_the_chosen_variables_with_their_names_as_text(tmp_path):
    m, name = two_minima(), r"_$\broken{$"
    m.add_component(name, pyo.Var([1], bounds=(1, 2)))
    odd = m.component(name)
    m.gain.expr += odd[1]
    results = solve_model(m, keep_path=True, starts=1)
    top, bottom = plot_path(results, [m.y, odd], scale="linear", file=tmp_path / "a.png").axes
    assert [text.get_text() for text in top.get_legend().get_texts()] == ["y", odd[1].name]
    assert [line.get_ydata()[-1] for line in top.lines] == pytest.approx([5, 2], abs=1e-4)
    assert top.lines[0].get_xdata()[[0, -1]] == pytest.approx([0, 1])
    assert [line.get_ydata()[-1] for line in bottom.lines] == pytest.approx([5, 0], abs=1e-4)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_folds_are_marked():
    result = solve(families.tariff(4, 0).problem, folds="follow", starts=1, keep_path=True)
    _, marks = plot_path(result, [3]).axes[0].lines
    assert np.array_equal(marks.get_ydata(), result.path.points[result.path.folds, 3])
    assert len(marks.get_ydata()) == result.folds > 0


def test_what_cannot_be_drawn_is_explained():
    m = two_minima()
    m.unused = pyo.Var()
    with pytest.raises(ValueError, match="keep_path=True"):
        plot_path(solve_model(m))
    with pytest.raises(ValueError, match="'unused' is not on the curve"):
        plot_path(solve_model(m, keep_path=True), m.unused)
