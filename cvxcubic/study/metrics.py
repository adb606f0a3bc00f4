"""Measures of a set of points, and Dolan-Moré performance profiles.

Points are the rows of an array, and smaller is better in every column. For another cone, pass
`f @ cone.dual_generators.T`. The spreads are those of Custódio, Madeira, Vaz and Vicente (2011).
"""

import moocore
import numpy as np
from numpy.typing import ArrayLike

from cvxcubic.arrays import Array, finite_array
from cvxcubic.errors import ArgumentError

__all__ = [
    "delta_spread",
    "gamma_spread",
    "hypervolume",
    "nondominated",
    "performance_profile",
    "purity",
]


def nondominated(points: ArrayLike) -> Array:
    """The distinct points that no other dominates, sorted.

    Parameters
    ----------
    points : array_like, shape (N, p)
        One point in each row. Smaller is better.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> from cvxcubic.study import metrics
    >>> metrics.nondominated([[2, 2], [1, 4], [3, 3]]).tolist()
    [[1.0, 4.0], [2.0, 2.0]]
    """
    distinct = np.unique(_points(points, "points"), axis=0)
    if distinct.shape[1] == 1 or len(distinct) < 2:
        return distinct[:1]
    return distinct[moocore.is_nondominated(distinct)]


def hypervolume(points: ArrayLike, reference: ArrayLike) -> float:
    """The volume that the points dominate, up to the reference point. Larger is better.

    Parameters
    ----------
    points : array_like, shape (N, p)
        One point in each row. Smaller is better.
    reference : array_like, shape (p,)
        A bad outcome.

    Returns
    -------
    float

    Examples
    --------
    >>> from cvxcubic.study import metrics
    >>> metrics.hypervolume([[1, 4], [2, 2], [5, 1]], reference=[6, 5])
    14.0
    """
    front = nondominated(points)
    corner = _vector(reference, "reference", front)
    front = front[(front < corner).all(axis=1)]
    if len(front) < 2:
        return float((corner - front).prod(axis=1).sum())
    return float(moocore.hypervolume(front, ref=corner))


def purity(points: ArrayLike, others: ArrayLike, *, joint: bool = False) -> float:
    """The share of the non-dominated points that none of `others` dominates. 0 for no points.

    Parameters
    ----------
    points : array_like, shape (N, p)
        One point in each row. Smaller is better.
    others : array_like, shape (K, p)
        The rivals' points.
    joint : bool
        Whether to count the same points as a share of the front of both sets together, as
        in Ghosh's table. The purities of several sets then sum to 1, or more if they share
        points.

    Returns
    -------
    float

    Examples
    --------
    >>> from cvxcubic.study import metrics
    >>> metrics.purity([[1, 4], [2, 2], [5, 1]], others=[[0, 9]], joint=True)
    0.75
    """
    front, rivals = nondominated(points), _points(others, "others")
    if rivals.shape[1] != front.shape[1]:
        raise ArgumentError(
            f"points has {front.shape[1]} columns and others has {rivals.shape[1]}. Give both the "
            "same objectives."
        )
    beaten = [
        ((rivals <= point).all(axis=1) & (rivals < point).any(axis=1)).any() for point in front
    ]
    if not beaten:
        return 0.0
    whole = nondominated(np.vstack([front, rivals])) if joint else front
    return (len(beaten) - int(sum(beaten))) / len(whole)


def gamma_spread(points: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """The largest gap between neighbours in any one objective. Smaller is better.

    Parameters
    ----------
    points : array_like, shape (N, p)
        One point in each row. Smaller is better.
    lower, upper : array_like, shape (p,)
        The front's extremes in each objective, which count as neighbours.

    Returns
    -------
    float

    Examples
    --------
    >>> from cvxcubic.study import metrics
    >>> metrics.gamma_spread([[1, 4], [2, 2], [5, 1]], lower=[1, 1], upper=[5, 4])
    3.0
    """
    return float(_gaps(points, lower, upper).max())


def delta_spread(points: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """How uneven the gaps are, in the worst objective: 0 if even and reaching both extremes.

    For the gaps g_0 .. g_N of `gamma_spread`, with mean m over the inner ones, it is
    ``(g_0 + g_N + sum of the inner |g_i - m|) / (sum of all the gaps)``.

    Parameters
    ----------
    points : array_like, shape (N, p)
        One point in each row. Smaller is better.
    lower, upper : array_like, shape (p,)
        The front's extremes in each objective, which count as neighbours.

    Returns
    -------
    float

    Examples
    --------
    >>> from cvxcubic.study import metrics
    >>> metrics.delta_spread([[1, 4], [2, 2], [5, 1]], lower=[1, 1], upper=[5, 4])
    0.5
    """
    gaps = _gaps(points, lower, upper)
    inner, total = gaps[1:-1], gaps.sum(axis=0)
    uneven = gaps[0] + gaps[-1]
    if len(inner):
        uneven = uneven + np.abs(inner - inner.mean(axis=0)).sum(axis=0)
    return float((uneven / np.where(total > 0, total, 1.0)).max())


def performance_profile(costs: ArrayLike, factors: ArrayLike) -> Array:
    """For each factor and method, the share of cases within that factor of the best method.

    Parameters
    ----------
    costs : array_like, shape (cases, methods)
        Infinity or NaN marks a failure. Where the best cost is 0, only 0 is within any
        factor.
    factors : array_like
        Each at least 1.

    Returns
    -------
    ndarray, shape (factors, methods)

    Examples
    --------
    >>> from cvxcubic.study import metrics
    >>> metrics.performance_profile([[1, 2], [3, 1]], [1, 2]).tolist()
    [[0.5, 0.5], [0.5, 1.0]]
    """
    try:
        table = np.array(costs, dtype=float)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"costs must be an array of numbers: {error}.") from error
    if table.ndim != 2 or not table.size or (table < 0).any():
        raise ArgumentError("costs must be a table (cases, methods) of numbers of at least 0.")
    taus = finite_array(factors, "factors").reshape(-1, 1, 1)
    if (taus < 1).any():
        raise ArgumentError("factors must be at least 1: no method can beat the best.")
    table[np.isnan(table)] = np.inf
    within = np.isfinite(table) & (table <= taus * table.min(axis=1, keepdims=True))
    return within.mean(axis=1)


def _gaps(points: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    front = nondominated(points)
    if not len(front):
        raise ArgumentError("A spread needs at least one point.")
    ends = _vector(lower, "lower", front), _vector(upper, "upper", front)
    gaps = np.diff(np.vstack([ends[0], np.sort(front, axis=0), ends[1]]), axis=0)
    if (gaps < 0).any():
        raise ArgumentError("A non-dominated point lies outside lower and upper. Widen them.")
    return gaps


def _points(value: ArrayLike, name: str) -> Array:
    points = finite_array(value, name)
    if points.ndim != 2 or not points.shape[1]:
        raise ArgumentError(f"{name} must have the shape (points, objectives), not {points.shape}.")
    return points


def _vector(value: ArrayLike, name: str, points: Array) -> Array:
    vector = finite_array(value, name)
    if vector.shape != points.shape[1:]:
        raise ArgumentError(
            f"{name} has the shape {vector.shape}. Give one number for each of the "
            f"{points.shape[1]} objectives."
        )
    return vector
