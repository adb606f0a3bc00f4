"""Efficient points and Pareto fronts of CVXPY models, by cubic-regularized Newton steps."""

from cvxcubic.cone import Cone
from cvxcubic.errors import (
    ArgumentError,
    CvxCubicError,
    EvaluationError,
    FileFormatError,
    ModelError,
    SolverError,
)
from cvxcubic.model.functions.checker import DerivativeCheck, check_derivatives
from cvxcubic.moved import register_old_names as _register_old_names
from cvxcubic.problem import VectorProblem
from cvxcubic.results.front import Front, FrontStatus
from cvxcubic.results.solution import Iterate, Solution, Stats, Status
from cvxcubic.step.step import Step, cubic_step

__version__ = "0.1.0"

__all__ = [
    "ArgumentError",
    "Cone",
    "CvxCubicError",
    "DerivativeCheck",
    "EvaluationError",
    "FileFormatError",
    "Front",
    "FrontStatus",
    "Iterate",
    "ModelError",
    "Solution",
    "SolverError",
    "Stats",
    "Status",
    "Step",
    "VectorProblem",
    "check_derivatives",
    "cubic_step",
]

_register_old_names()
