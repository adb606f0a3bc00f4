"""The parameters of the methods other than the default. The defaults are those of Ghosh's study."""

from dataclasses import dataclass, fields

from cvxcubic.arguments import positive_number
from cvxcubic.errors import ArgumentError


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every parameter is a positive number, and each method adds its own conditions."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            object.__setattr__(self, name, positive_number(getattr(self, name), name))
        for condition, holds in self._conditions().items():
            if not holds:
                raise ArgumentError(f"{self!r} cannot be used. Choose values with {condition}.")

    def _conditions(self) -> dict[str, bool]:
        return {}


@dataclass(frozen=True, kw_only=True)
class CubicPaper(Options):
    """The paper's algorithm as printed: ``method="cubic-paper"``.

    All is in your units.

    Parameters
    ----------
    L0, L : float
        M stays within [L0, 2 L], where L bounds the change of the Hessians.
    M0 : float
        The first M.
    epsilon : float
        The run stops when mu_M is below this.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import CubicPaper
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=CubicPaper(epsilon=1e-6)).converged
    True
    """

    L0: float = 1.0
    L: float = 1.5
    M0: float = 3.0
    epsilon: float = 1e-3

    def _conditions(self) -> dict[str, bool]:
        return {"L0 <= M0 <= 2 L": self.L0 <= self.M0 <= 2 * self.L}


@dataclass(frozen=True, kw_only=True)
class CubicDoubling(Options):
    """The paper's algorithm as its proof reads it: ``method="cubic-doubling"``.

    All is in your units.

    Parameters
    ----------
    M0 : float
        Every iteration starts from this M, and doubles it until the step is accepted.
    epsilon : float
        The run stops at a step shorter than this, unless such steps still shrink fast
        towards ``tol``.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import CubicDoubling
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=CubicDoubling(M0=1)).converged
    True
    """

    M0: float = 3.0
    epsilon: float = 1e-3


@dataclass(frozen=True, kw_only=True)
class CubicFixed(Options):
    """The paper's three-step scheme: ``method="cubic-fixed"``.

    Parameters
    ----------
    M : float
        In your units. Every step descends if M is at least the Hessians' Lipschitz
        constant.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import CubicFixed
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=CubicFixed(M=1)).converged
    True
    """

    M: float = 3.0


@dataclass(frozen=True, kw_only=True)
class SteepestDescent(Options):
    """Steepest descent in scaled units, with Barzilai-Borwein lengths: ``method="steepest"``.

    Parameters
    ----------
    beta : float
        The share of the slope that a step must achieve.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import SteepestDescent
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=SteepestDescent(beta=0.1)).converged
    True
    """

    beta: float = 1e-4

    def _conditions(self) -> dict[str, bool]:
        return {"beta < 1": self.beta < 1}


@dataclass(frozen=True, kw_only=True)
class PlainSteepestDescent(Options):
    """Steepest descent in your units, halving from length 1: ``method="steepest-plain"``.

    Parameters
    ----------
    beta : float
        The share of the slope that a step must achieve.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import PlainSteepestDescent
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=PlainSteepestDescent(beta=0.1)).converged
    True
    """

    beta: float = 1e-4

    def _conditions(self) -> dict[str, bool]:
        return {"beta < 1": self.beta < 1}


@dataclass(frozen=True, kw_only=True)
class BFGS(Options):
    """Quasi-Newton steps from one matrix a row: ``method="bfgs"``.

    Parameters
    ----------
    beta : float
        The share of the slope that a step must achieve.
    sigma : float
        The share of the slope that may be left at the step's end.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import BFGS
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=BFGS(sigma=0.5)).converged
    True
    """

    beta: float = 1e-4
    sigma: float = 0.9

    def _conditions(self) -> dict[str, bool]:
        return {"beta < sigma < 1": self.beta < self.sigma < 1}


@dataclass(frozen=True, kw_only=True)
class ConjugateGradient(Options):
    """PRP+ with vector strong Wolfe steps: ``method="conjugate-gradient"``.

    Parameters
    ----------
    rho : float
        The share of the slope that a step must achieve.
    sigma : float
        The share of the slope that may be left at the step's end.
    delta : float
        The least factor by which the line search lengthens a step that is too short.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import ConjugateGradient
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=ConjugateGradient(sigma=0.4)).converged
    True
    """

    rho: float = 1e-4
    sigma: float = 0.1
    delta: float = 1.1

    def _conditions(self) -> dict[str, bool]:
        return {"rho < sigma < 1": self.rho < self.sigma < 1, "delta > 1": self.delta > 1}


@dataclass(frozen=True, kw_only=True)
class TrustRegion(Options):
    """Newton's model within a trust region: ``method="trust-region"``.

    Parameters
    ----------
    radius : float
        The first radius, in units of the variables' ranges.
    eta1, eta2 : float
        The shares of the predicted decrease that make a step acceptable, and very good.
    gamma1, gamma2 : float
        After a rejection the radius is between these multiples of the step's length.

    Examples
    --------
    >>> import cvxpy as cp, cvxcubic as cc
    >>> from cvxcubic.methods import TrustRegion
    >>> problem = cc.VectorProblem([cp.Variable() ** 2])
    >>> problem.solve(1.0, method=TrustRegion(radius=0.5)).converged
    True
    """

    radius: float = 1.0
    eta1: float = 0.1
    eta2: float = 0.9
    gamma1: float = 0.1
    gamma2: float = 0.9

    def _conditions(self) -> dict[str, bool]:
        return {
            "eta1 <= eta2 < 1": self.eta1 <= self.eta2 < 1,
            "gamma1 <= gamma2 < 1": self.gamma1 <= self.gamma2 < 1,
        }
