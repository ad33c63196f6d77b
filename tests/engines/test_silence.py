"""No engine writes to the process's stdout or stderr, even in numerical trouble."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_lpcc import solve
from pyomo_lpcc.clock import Clock
from pyomo_lpcc.engines.qp import solve_interior
from pyomo_lpcc.engines.scip import solve_with_scip
from pyomo_lpcc.engines.scip_errors import errors_hidden
from pyomo_lpcc.problem import copy_with
from tests.long_runs.runaway import open_problem
from tests.support import in_random_units

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def badly_scaled(seed):
    """A nonconvex problem with bounds of up to 1e12, and for odd seeds in wild units."""
    problem = open_problem(seed)
    big = 10.0 ** np.random.default_rng(seed).integers(2, 13)
    problem = copy_with(
        problem, lower=np.maximum(problem.lower, -big), upper=np.minimum(problem.upper, big)
    )
    return in_random_units(in_random_units(problem, seed), seed + 1) if seed % 2 else problem


def test_piqp_gets_no_row_that_it_would_warn_of(capfd):
    eye = sp.eye_array(1, format="csr")
    z, _ = solve_interior(eye, eye, np.ones(1), np.array([-5, -np.inf]), np.array([5, 1e40]))
    assert z == pytest.approx([-1])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seed", [7, 20, 22, 161])
def test_scip_and_soplex_keep_their_trouble_to_themselves(capfd, seed):
    pytest.importorskip("pyscipopt")
    settings = {"numerics/feastol": 1e-7, "presolving/maxrounds": 0, "limits/nodes": 2000}
    solve_with_scip(badly_scaled(seed), Clock(1), settings=settings)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("seed", [72, 171])
def test_a_global_proof_is_silent(capfd, seed):
    pytest.importorskip("pyscipopt")
    solve(badly_scaled(seed), prove_global=True, starts=1, search_nodes=0, time_limit=1)
    assert capfd.readouterr() == ("", "")


def test_the_applications_own_scip_errors_are_still_printed(capfd):
    model = pytest.importorskip("pyscipopt").Model()

    def make_an_error():
        with pytest.raises(ValueError, match="invalid"):
            model.setParam("limits/time", -1.0)

    with errors_hidden():
        make_an_error()
        assert capfd.readouterr().err == ""
        other = threading.Thread(target=make_an_error)
        other.start()
        other.join()
        assert "limits/time" in capfd.readouterr().err
    make_an_error()
    assert "limits/time" in capfd.readouterr().err
