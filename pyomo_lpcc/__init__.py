"""Importing this package registers ``SolverFactory('lpcc_homotopy')`` and ``lpcc.bilevel_kkt``."""

import pyomo_lpcc.modelling.bilevel.transformation
import pyomo_lpcc.modelling.classic  # noqa: F401
from pyomo_lpcc.comparison.compare import compare
from pyomo_lpcc.homotopy.watson_start import WatsonStart
from pyomo_lpcc.modelling.bilevel.check import check_followers
from pyomo_lpcc.modelling.bilevel.submodel import SubModel, dual_of
from pyomo_lpcc.modelling.diagnose import diagnose
from pyomo_lpcc.modelling.files.bilevel import read_bilevel
from pyomo_lpcc.modelling.solver import LPCCHomotopy
from pyomo_lpcc.problem import LPCC, ModelError
from pyomo_lpcc.report.plot import plot_history, plot_path
from pyomo_lpcc.result import Result
from pyomo_lpcc.solve import solve
from pyomo_lpcc.studies.big_m import check_big_m
from pyomo_lpcc.studies.sensitivity import sensitivity
from pyomo_lpcc.studies.sweep import sweep
from pyomo_lpcc.studies.worst_case import worst_case
from pyomo_lpcc.version import __version__

__all__ = [
    "LPCC",
    "LPCCHomotopy",
    "ModelError",
    "Result",
    "SubModel",
    "WatsonStart",
    "__version__",
    "check_big_m",
    "check_followers",
    "compare",
    "diagnose",
    "dual_of",
    "plot_history",
    "plot_path",
    "read_bilevel",
    "sensitivity",
    "solve",
    "sweep",
    "worst_case",
]
