"""Goal attainment with the user's scales, whose answer must not depend on the start."""

from dataclasses import replace

import numpy as np

from cvxcubic.methods.registry import DEFAULT, method_name
from cvxcubic.questions.asked import Asked, Errand
from cvxcubic.questions.effort import with_effort
from cvxcubic.results.solution import Solution, Status

#: A row binds if it has this share of the weight. Runs start from this many of the survey's points.
LEAST_WEIGHT, RIVALS = 1e-6, 2
#: Excesses tie within this share of their range on the front.
TIE = 1e-6
_STOPPED = Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED


def attain(asked: Asked, errand: Errand) -> Solution:
    """The run from the user's start, unless one from the best points of a small front beats it."""
    own, goal, generators = asked.point(errand), errand.goal, asked.cone.dual_generators
    if goal is None or goal.scales is None or method_name(errand.method) != DEFAULT:
        return own
    if own.status in (*_STOPPED, Status.INFEASIBLE, Status.UNBOUNDED):
        return own
    if own.status == Status.WEAKLY_EFFICIENT:
        # In a convex problem, the outcome is the only one if every row binds.
        shares = own.weights @ np.linalg.pinv(generators) * (np.abs(generators) @ goal.scales)
        if shares.min() > LEAST_WEIGHT * shares.sum():
            return own
    survey = asked.survey()
    known = goal.excess(generators, survey.f * survey.signs)
    starts = [survey[index] for index in np.argsort(known.max(axis=1), kind="stable")[:RIVALS]]
    runs = [asked.point(Errand(x0=start, goal=goal)) for start in starts]
    found = [point for point in (own, *runs, *starts) if np.isfinite(point.f).all()]
    best = own
    if starts:
        excess = goal.excess(generators, np.array([point.f * point.signs for point in found]))
        tie = TIE * np.ptp(known, axis=0).max()
        is_best = excess.max(axis=1) <= excess.max(axis=1).min() + tie
        is_converged = np.array([point.converged for point in found])
        is_best &= is_converged if (is_best & is_converged).any() else True
        totals = np.where(is_best, excess.sum(axis=1), np.inf)
        best = found[int((totals <= totals.min() + np.sqrt(TIE) * np.ptp(known)).argmax())]
        if any(best is start for start in starts) and not is_best[: -len(starts)].any():
            best = _unconfirmed(best)
    if survey.status in ("time_limit", "interrupted"):
        message = "The search for a better point from other starts was cut short."
        best = replace(best, status=Status(survey.status), message=message, duals=None)
    return with_effort(best, [own, survey, *runs])


def _unconfirmed(point: Solution) -> Solution:
    """One of the survey's points, which no run towards the goal matched."""
    if not point.converged:
        return point
    message = "No run converged to the least excess. This efficient point has the least one seen."
    return replace(point, status=Status.STALLED, message=message, duals=None)
