"""Nonparametric regression on a mesh, with Sobolev-type penalties.

Declare a `Model` from a `Mesh` and a `Sobolev` penalty, and call its ``fit``.
"""

from mbs_model.additive import Additive
from mbs_model.assembly.problem import Problem
from mbs_model.comparing import compare
from mbs_model.errors import ConvergenceWarning, DataError, MbsError, SolverError, SpecError
from mbs_model.loading import load
from mbs_model.model import Model
from mbs_model.program import AdditiveProgram, Program
from mbs_model.results.check import Check
from mbs_model.results.comparison import Comparison
from mbs_model.results.discretization import Discretization
from mbs_model.results.fit import Fit
from mbs_model.results.intervals import Interval
from mbs_model.results.path import Path
from mbs_model.results.sum_fit import AdditiveFit
from mbs_model.results.summary import Summary
from mbs_model.results.tuning import AdditiveTuning, Tuning
from mbs_model.solvers.base import Request, Solution, Solver
from mbs_model.solvers.settings import ADMM, CVXPY, ActiveSet, InteriorPoint
from mbs_model.spec.constraints import Bounded, Concave, Convex, Decreasing, Increasing
from mbs_model.spec.derivative import Derivative
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.likelihoods import Gamma, Logistic, NegativeBinomial, Poisson, Tweedie
from mbs_model.spec.loss import Absolute, Huber, Loss, Quantile, Squared
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.noise import AR1, Clusters
from mbs_model.spec.penalty import Sobolev
from mbs_model.spec.terms import Factor, Linear, Smooth

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "AR1",
    "CVXPY",
    "Absolute",
    "ActiveSet",
    "Additive",
    "AdditiveFit",
    "AdditiveProgram",
    "AdditiveTuning",
    "Basis",
    "Bounded",
    "Check",
    "Clusters",
    "Comparison",
    "Concave",
    "ConvergenceWarning",
    "Convex",
    "DataError",
    "Decreasing",
    "Derivative",
    "Discretization",
    "Factor",
    "Fit",
    "Gamma",
    "Huber",
    "Increasing",
    "InteriorPoint",
    "Interval",
    "Linear",
    "Logistic",
    "Loss",
    "MbsError",
    "Mesh",
    "Model",
    "NegativeBinomial",
    "Path",
    "Poisson",
    "Problem",
    "Program",
    "Quantile",
    "Request",
    "Smooth",
    "Sobolev",
    "Solution",
    "Solver",
    "SolverError",
    "SpecError",
    "Squared",
    "Summary",
    "Tuning",
    "Tweedie",
    "compare",
    "load",
]
