"""`VectorProblem`, the front door."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import cvxpy as cp
import numpy as np

from cvxcubic.arguments import (
    MOST_POINTS,
    check_callback,
    check_n_jobs,
    deadline_after,
    nonnegative_number,
    positive_number,
    whole_number,
)
from cvxcubic.cone import Cone
from cvxcubic.convex.oracle import Choices, ConicOracle
from cvxcubic.engine.driver import RunLimits
from cvxcubic.engine.history import Recorder
from cvxcubic.engine.setup import make_context
from cvxcubic.errors import ModelError
from cvxcubic.front.build import build_front
from cvxcubic.front.following import Following
from cvxcubic.front.sandwich.build import Wish, sandwich_front
from cvxcubic.front.sandwich.cubic_oracle import CubicOracle
from cvxcubic.front.search import Search
from cvxcubic.front.workers import RunConfig, WorkerPool
from cvxcubic.inputs import read_point, read_starts, read_target, write_values
from cvxcubic.methods.registry import DEFAULT, default_iterations, make_method, method_name
from cvxcubic.model.expressions.source import ExpressionSource
from cvxcubic.model.functions.pymoo_adapter import pymoo_source
from cvxcubic.model.functions.source import FunctionSource
from cvxcubic.model.model import AnyModel, Model, Source
from cvxcubic.point.convex import solve_convex
from cvxcubic.point.pricing import pricer
from cvxcubic.point.solve import solve_one
from cvxcubic.point.sparse import solve_sparse
from cvxcubic.results.front import Front
from cvxcubic.results.solution import Iterate, Solution, Status
from cvxcubic.routes import ConvexRoute, SparseRoute, choose_route, cubic_model, front_model
from cvxcubic.sparse.runner import Runner


class VectorProblem:
    """Several objectives, constraints, and a cone that orders the objectives' values.

    `objectives` is a list, or a dict by name, of scalar CVXPY expressions (minimized),
    `cp.Minimize` or `cp.Maximize`; or one vector expression. They need not be convex.
    The cone applies to the objectives in minimization form, and defaults to the Pareto order.
    """

    def __init__(self, objectives: Any, constraints: Any = (), cone: Cone | None = None) -> None:
        self._set_up(ExpressionSource(objectives, constraints), cone)

    @classmethod
    def from_functions(
        cls,
        f: Any,
        bounds: Any = None,
        *,
        n: int | None = None,
        jac: Callable[[Any], Any] | None = None,
        hess: Callable[[Any], Any] | None = None,
        constraints: Any = (),
        cone: Cone | None = None,
        names: Sequence[str] | None = None,
        trace: bool = True,
    ) -> Self:
        """A problem from NumPy code: minimize the p numbers that `f(x)` returns.

        It may return them in a dict by name, and `f` may be a list or a dict of functions.

        `bounds` and `constraints` are as in `scipy.optimize.minimize`; give `n` without bounds.
        `jac(x)` is (p, n) and `hess(x)` is (p, n, n). Without them the derivatives come from
        tracing `f` or, if that fails or `trace` is False, from finite differences.
        """
        problem = cls.__new__(cls)
        source = FunctionSource(
            f, bounds, n=n, jac=jac, hess=hess, constraints=constraints, names=names, trace=trace
        )
        problem._set_up(source, cone)
        return problem

    @classmethod
    def from_pymoo(
        cls,
        problem: Any,
        *,
        cone: Cone | None = None,
        names: Sequence[str] | None = None,
        trace: bool = True,
    ) -> Self:
        """A continuous pymoo problem, with its bounds and constraints."""
        adapted = cls.__new__(cls)
        adapted._set_up(pymoo_source(problem, names=names, trace=trace), cone)
        return adapted

    def _set_up(self, source: Source, cone: Cone | None) -> None:
        p = len(source.names)
        if cone is not None and not isinstance(cone, Cone):
            raise ModelError(
                f"cone must be a Cone, not {type(cone).__name__}. Make one with Cone.from_rays "
                "or Cone.from_inequalities."
            )
        if cone is not None and cone.dim != p:
            raise ModelError(
                f"The cone has dimension {cone.dim}, but the problem has {p} objectives. Give a "
                f"cone of dimension {p}."
            )
        self._source, self._cone = source, Cone.nonnegative(p) if cone is None else cone

    @property
    def names(self) -> tuple[str, ...]:
        """The objectives' names."""
        return self._source.names

    @property
    def cone(self) -> Cone:
        return self._cone

    @property
    def tracing_failure(self) -> str | None:
        """Why a plain function could not be traced, with the line that stopped it; or None."""
        return self._source.tracing_failure()

    def variables(self) -> list[cp.Variable]:
        """The variables, in the order in which a flat x holds them."""
        return list(self._source.variables)

    def solve(
        self,
        x0: Any = None,
        *,
        method: Any = "cubic",
        solver: Any = None,
        target: Any = None,
        tol: float | None = None,
        max_iters: int | None = None,
        time_limit: float | None = None,
        callback: Callable[[Iterate], object] | None = None,
        verbose: bool = False,
        solver_opts: Mapping[str, Any] | None = None,
        route: str | None = None,
    ) -> Solution:
        """Find one efficient point, and write it to the variables' `.value`.

        The start is `x0` (a flat array, or a dict from variable to value), else the variables'
        values, else a feasible point. Every step improves on the last in the cone's order, or
        moves towards the objective values in `target`. `solver` is a CVXPY solver or "DUAL".
        `callback` gets each new `Iterate`, and stops the run by returning True.
        `route` is "convex" or "cubic", and is chosen by the model's structure if left out.
        Check the result's `.status`: infeasible or out of time is a status, not an error.
        """
        max_iters = default_iterations(method) if max_iters is None else max_iters
        limits = RunLimits(whole_number(max_iters, "max_iters", 0), deadline_after(time_limit))
        check_callback(callback)
        tol = None if tol is None else positive_number(tol, "tol")
        variables, generators = self.variables(), self.cone.dual_generators
        name = method_name(method)
        needs_steps = f"method='{name}'" if name != DEFAULT else "max_iters=0" * (max_iters == 0)
        whole = choose_route(
            self._source, self.cone, route, solver, needs_steps=needs_steps, one_run=True
        )
        model: AnyModel = (
            whole.model
            if whole
            else cubic_model(self._source, self.cone, is_default_method=name == DEFAULT)
        )
        start, recorder = read_point(x0, model, variables, "x0"), Recorder(model, callback, verbose)
        goal = None if target is None else read_target(target, model)
        if isinstance(whole, ConvexRoute):
            choices = Choices(solver=solver, options=solver_opts, tol=tol, deadline=limits.deadline)
            solution = solve_convex(
                whole.model, whole.geometric, generators, start, goal, choices, recorder
            )
        elif isinstance(whole, SparseRoute):
            runner = Runner(whole.model, len(generators), tol, whole.is_convex)
            solution = solve_sparse(runner, generators, start, limits, recorder, goal)
        else:
            assert isinstance(model, Model)
            context = make_context(model, generators, solver, solver_opts, tol)
            chosen = make_method(method, context, aimed=goal is not None)
            solution = solve_one(context, chosen, generators, start, limits, recorder, goal)
            solution = pricer(self._source)(solution)
        if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            write_values(variables, self._source.twins, None)
        elif np.isfinite(solution.x).all():
            write_values(variables, self._source.twins, solution.x)
        return solution

    def pareto_front(
        self,
        n_points: int = 100,
        gap: float | None = None,
        *,
        seed: int | None = 0,
        solver: Any = None,
        starts: Any = None,
        n_jobs: int | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
        callback: Callable[[Solution], object] | None = None,
        tol: float | None = None,
        solver_opts: Mapping[str, Any] | None = None,
        route: str | None = None,
    ) -> Front:
        """Find the whole trade-off, as `n_points` efficient points unless it has fewer.

        `starts` adds points, or an earlier front, to go on from. A seed gives the same front for
        any `n_jobs`, which is joblib's. `callback` gets each converged point as it is found, and
        stops the search by returning True. The variables' values are left as they were.

        With `gap`, a convex problem gets the fewest points, up to `n_points`, whose `Front.gap` is
        at most that. `route` is as for `solve`.
        """
        n_points = whole_number(n_points, "n_points", 1, MOST_POINTS)
        deadline = deadline_after(time_limit)
        check_callback(callback)
        check_n_jobs(n_jobs)
        tol = None if tol is None else positive_number(tol, "tol")
        seed = None if seed is None else whole_number(seed, "seed", 0)
        gap = None if gap is None else nonnegative_number(gap, "gap")
        wish = Wish(n_points=n_points, gap=gap, seed=seed, progress=progress, callback=callback)
        whole = choose_route(self._source, self.cone, route, solver, to_a_gap=gap is not None)
        if isinstance(whole, SparseRoute):
            generators = self.cone.dual_generators
            runner = Runner(whole.model, len(generators), tol, whole.is_convex)
            given = read_starts(starts, whole.model, self.variables())
            following = Following(runner, generators, n_points, seed, deadline)
            return build_front(following, self.cone, given, progress, callback)
        if whole:
            read_starts(starts, whole.model, self.variables())  # Only to check them.
            choices = Choices(
                solver=solver, options=solver_opts, tol=tol, deadline=deadline, n_jobs=n_jobs
            )
            make_oracle = partial(ConicOracle, whole.model, whole.geometric, choices)
            return sandwich_front(make_oracle, whole.model, self.cone, wish, starts)
        model, generators = front_model(self._source, self.cone, solver), self.cone.dual_generators
        given, priced = read_starts(starts, model, self.variables()), pricer(self._source)
        config = RunConfig(model, generators, solver, solver_opts, tol, slack=0.02 / n_points)
        if gap is not None:
            make_steps = partial(CubicOracle, config.context(), deadline, priced)
            return sandwich_front(make_steps, model, self.cone, wish, starts)
        search = Search(WorkerPool(config, n_jobs), n_points, seed, deadline, priced)
        return build_front(search, self.cone, given, progress, callback)

    def __repr__(self) -> str:
        size = sum(variable.size for variable in self.variables())
        return f"VectorProblem(objectives={list(self.names)}, variables={size}, cone={self.cone!r})"
