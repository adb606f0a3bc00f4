"""The library's errors. What a run finds (infeasible, out of time) is a status, not an error."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cvxcubic.results.front import Front


class CvxCubicError(Exception):
    """The base of every error that cvxcubic raises. What a run finds is a status."""


class ModelError(CvxCubicError, ValueError):
    """An objective, constraint, variable, parameter or cone that cannot be used."""


class ArgumentError(CvxCubicError, ValueError):
    """An argument of the wrong type, shape or range."""


class SolverError(CvxCubicError):
    """A back end that is unknown, cannot take the step's program, or failed on it."""


class EvaluationError(CvxCubicError):
    """Your function raised. ``__cause__`` is the original exception.

    Attributes
    ----------
    x : ndarray
        The point at which it was called.
    front : Front or None
        The points that a search for a front had found by then.
    """

    def __init__(self, message: str, x: object = None) -> None:
        super().__init__(message)
        self.x = x
        self.front: Front | None = None


class FileFormatError(CvxCubicError, ValueError):
    """A file that is damaged, of another kind, or written by a newer release."""
