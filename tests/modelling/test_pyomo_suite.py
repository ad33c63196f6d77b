"""Pyomo's own solver tests, run from the installed Pyomo against our class."""

import pytest
from pyomo.contrib.solver.tests.solvers import test_solvers as suite

from pyomo_lpcc import LPCCHomotopy

NAME = "lpcc_homotopy"
NOT_TAKEN = ("node_limit",)


def generated_for_highs():
    """Whatever Pyomo asks of HiGHS, short of its own node limit."""
    for case in (suite.TestDualSignConvention, suite.TestSolvers):
        for name, test in vars(case).items():
            if name.endswith("_highs") and not any(word in name for word in NOT_TAKEN):
                yield pytest.param(
                    case, test.place_as, id=f"{case.__name__}.{test.place_as.__name__}"
                )


CASES = list(generated_for_highs())


def test_the_suite_was_found():
    assert len(CASES) >= 42


@pytest.mark.parametrize(("case", "test"), CASES)
def test_pyomo(case, test, monkeypatch):
    monkeypatch.setattr(suite, "dual_solvers", [(NAME, LPCCHomotopy)])
    test(case(), *(NAME, LPCCHomotopy, None)[: test.__code__.co_argcount - 1])
