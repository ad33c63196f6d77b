"""Ipopt's options, its files, its output and its first step, on both routes that use it."""

import numpy as np
import pyomo.environ as pyo
import pytest

from tests.support import pair, solve_model


def small(is_nonlinear=True):
    if not is_nonlinear:
        pytest.importorskip("cyipopt")  # which only polish="ipopt" needs
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4), initialize=1), pyo.Var(bounds=(0, 4), initialize=1)
    m.pair = pair(m.x, m.y)
    m.room = pyo.Constraint(expr=m.x + 2 * m.y <= 5)
    curve = pyo.exp(m.x) if is_nonlinear else m.x**2 + m.x * m.y / 10
    m.cost = pyo.Objective(expr=curve - 3 * m.x + (m.y - 0.3) ** 2)
    return m


LEAST, LEAST_QUADRATIC = 3 - 3 * np.log(3) + 0.09, -2.25 + 0.09


@pytest.mark.parametrize("line", ["halt_on_ampl_error yes", "obj_scaling_factor -1", "max_iter 0"])
def test_a_stray_options_file_is_ignored(line, tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text(line + "\n")
    monkeypatch.chdir(tmp_path)
    assert solve_model(small()).lpcc.objective == pytest.approx(LEAST)
    result = solve_model(small(False), polish="ipopt", ipopt_options={"max_iter": 99.0}).lpcc
    assert (result.finish, result.objective) == ("ipopt", pytest.approx(LEAST_QUADRATIC))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("is_nonlinear", [True, False])
@pytest.mark.parametrize(
    "bad", [{"no_such": 1}, {"tol": -1}, {"warm_start_init_point": True}, {"tol": [1]}]
)
def test_a_bad_option_is_named_and_nothing_is_printed(bad, is_nonlinear, capfd):
    m = small(is_nonlinear)
    with pytest.raises(ValueError, match=f"accept {next(iter(bad))}=") as error:
        solve_model(
            m, polish="highs" if is_nonlinear else "ipopt", ipopt_options={"max_iter": 99} | bad
        )
    assert "max_iter" not in str(error.value)
    assert (m.x.value, capfd.readouterr()) == (1, ("", ""))


def test_a_missing_library_is_named_but_a_polish_keeps_its_answer(capfd):
    options = {"hsllib": "no_such_library.so", "linear_solver": "ma57"}
    with pytest.raises(ValueError, match="accept linear_solver='ma57'"):
        solve_model(small(), ipopt_options=options)
    result = solve_model(small(False), polish="ipopt", ipopt_options=options).lpcc
    assert result.objective == pytest.approx(LEAST_QUADRATIC)
    assert "Ipopt failed" in result.message
    assert capfd.readouterr() == ("", "")


def test_a_limited_memory_hessian_is_honoured():
    options = {"hessian_approximation": "limited-memory", "max_iter": np.int64(200)}
    result = solve_model(small(), ipopt_options=options).lpcc
    assert (result.status, result.objective) == ("locally_optimal", pytest.approx(LEAST))


@pytest.mark.parametrize(("cold", "width"), [(300, 5), (0, 0.005), (-1e6, 40)])
@pytest.mark.parametrize(
    "cost", [lambda d: -pyo.log(d), lambda d: 1 / d, lambda d: d**-1, lambda d: -pyo.sqrt(d)]
)
def test_a_feasible_start_stays_inside_the_domain(cost, cold, width):
    m = pyo.ConcreteModel()
    m.a = pyo.Var(bounds=(cold, None), initialize=cold + 0.1 * width)
    m.b = pyo.Var(bounds=(None, cold + width), initialize=cold + 0.8 * width)
    m.approach = pyo.Constraint(expr=m.b - m.a >= width / 50)
    m.cost = pyo.Objective(expr=cost(m.b - m.a))
    assert solve_model(m).lpcc.objective == pytest.approx(cost(width), rel=1e-5)


def test_as_many_equations_as_variables_still_leave_room_to_optimise():
    """The four equations have rank three. Older Ipopts drop the objective of such a problem."""
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var([0, 1], [0, 1], bounds=(0, None))
    m.supply = pyo.Constraint([0, 1], rule=lambda m, i: x[i, 0] + x[i, 1] == (3, 5)[i])
    m.demand = pyo.Constraint([0, 1], rule=lambda m, j: x[0, j] + x[1, j] == 4)
    m.cost = pyo.Objective(
        expr=sum(k * v**1.5 for k, v in zip((1, 40, 30, 1), x.values(), strict=True))
    )
    assert solve_model(m).lpcc.objective == pytest.approx(3**1.5 + 30 + 8)
