"""How `solve` treats starts, limits, failures and bad input."""

import copy
import pickle
import warnings

import cvxpy as cp
import numpy as np
import pytest
from cvxpy import nlp

import cvxcubic as cc
from tests.small import A, B, Failing, bowls, off_segment, problem_of, steep_bowls

FAR = [30.0, -40.0]


def test_several_variables_of_any_shape():
    X, y = cp.Variable((2, 3), name="X"), cp.Variable(name="y", nonpos=True)
    goal = np.arange(6.0).reshape(2, 3)
    loss = cp.sum_squares(X - goal) + (y - 1) ** 2
    problem = cc.VectorProblem({"loss": loss, "gain": cp.Maximize(3 - loss)})
    solution = problem.solve({X: np.ones((2, 3))})
    assert problem.variables() == [X, y] and problem.names == ("loss", "gain")
    assert solution.x == pytest.approx([0, 3, 1, 4, 2, 5, 0], abs=1e-7)
    assert solution[X] == pytest.approx(goal, abs=1e-7) and np.array_equal(X.value, solution[X])
    assert solution.f == pytest.approx([1, 2]) and loss.value == pytest.approx(1)


def test_the_start_is_x0_then_the_values_then_a_feasible_point():
    problem, x = problem_of(bowls, bounds=[-3, 5])
    assert problem.solve().history[0].x == pytest.approx([1, 1])
    x.value = np.array([4.0, 2.0])
    assert problem.solve().history[0].x == pytest.approx([4, 2])
    assert problem.solve([2, 9]).history[0].x == pytest.approx([2, 5])


def test_an_infeasible_start_is_projected():
    x = cp.Variable(2)
    half_plane = cc.VectorProblem(bowls(x), [x[0] + x[1] <= 0])
    assert half_plane.solve([3, 1]).history[0].x == pytest.approx([1, -1])
    far_ball = cc.VectorProblem(bowls(x), [cp.norm(x - np.array([3e5, 4e5])) <= 5])
    solution = far_ball.solve([0, 0])
    assert solution.converged and solution.x == pytest.approx([3e5 - 3, 4e5 - 4], abs=1e-2)


def test_history_callback_and_table(capsys):
    seen = []
    solution = problem_of(steep_bowls)[0].solve(FAR, callback=seen.append, verbose=True)
    history = solution.history
    assert [entry.iteration for entry in history] == list(range(solution.iterations + 1))
    assert seen == list(history[1:]) and np.array_equal(history[-1].x, solution.x)
    assert (np.diff([entry.f for entry in history], axis=0) <= 1e-12).all()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(history) + 2 and "criticality" in lines[0]
    assert lines[-1].startswith(solution.status)


def interrupt(entry):
    if entry.iteration == 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"max_iters": 2}, "iteration_limit", 2),
        ({"max_iters": 0}, "iteration_limit", 0),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda entry: entry.iteration == 2}, "interrupted", 2),
        ({"callback": interrupt}, "interrupted", 2),
    ],
)
def test_early_stops_keep_the_best_point(options, status, iterations):
    problem, x = problem_of(steep_bowls)
    whole = problem.solve(FAR)
    solution = problem.solve(FAR, **options)
    assert (solution.status, solution.converged, solution.iterations) == (status, False, iterations)
    assert np.array_equal(solution.x, whole.history[iterations].x)
    assert np.array_equal(x.value, solution.x)


def test_ctrl_c_inside_the_solver():
    problem, _ = problem_of(steep_bowls)
    solution = problem.solve(FAR, solver=Failing(lambda call: call == 4, KeyboardInterrupt))
    assert solution.status == "interrupted" and solution.iterations > 0
    assert (solution.f < solution.history[0].f).all()


def test_a_loose_tolerance_stops_sooner():
    problem, _ = problem_of(steep_bowls)
    loose, tight = problem.solve(FAR, tol=1e-2), problem.solve(FAR)
    assert loose.converged and loose.criticality <= 1e-2 and loose.iterations < tight.iterations


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= 1, x <= 0],
        lambda x: [x >= 1, cp.sum(x) <= 1],
        lambda x: [cp.sum(x) == 1, cp.sum(x) == 2],
        lambda x: [cp.norm(x) <= 1, x[0] + x[1] >= 2],
        lambda x: [cp.Constant(1) <= 0],
    ],
)
@pytest.mark.parametrize("convex", [True, False])
def test_infeasible(constraints, convex):
    x = cp.Variable(2, value=[0, 0])
    problem = cc.VectorProblem(bowls(x) if convex else nlp.sin(x), constraints(x))
    solution = problem.solve()
    assert (solution.status, solution.converged, x.value) == ("infeasible", False, None)
    front = problem.pareto_front(5)
    assert (front.status, len(front)) == ("infeasible", 0) and "infeasible" in front.message


@pytest.mark.parametrize(
    "objectives",
    [
        lambda x: [x[0], x[1]],
        lambda x: [-cp.sum_squares(x), -(x[0] ** 2)],
        lambda x: [-cp.log(x[0]), -cp.sqrt(x[1])],
        lambda x: [-cp.exp(x[0]), -x[1]],
        lambda x: [x[0], cp.exp(x[0]) + 0 * x[1]],
        lambda x: [x[0] + cp.abs(x[1]), x[0]],
    ],
)
def test_unbounded(objectives):
    problem, x = problem_of(objectives)
    solution = problem.solve([1, 1])
    assert (solution.status, x.value) == ("unbounded", None) and solution.iterations < 100
    assert problem.pareto_front(5).status == "unbounded"


def test_an_infimum_that_is_not_attained_is_not_called_unbounded_or_converged():
    y = cp.Variable(bounds=[1, None])
    assert cc.VectorProblem([1 / y, 2 / y]).solve().status == "stalled"


def test_trial_points_outside_the_domain_are_rejected():
    y = cp.Variable()
    solution = cc.VectorProblem([y - cp.log(y), y - 2 * cp.log(y)]).solve([500.0])
    assert solution.converged and 1 - 1e-7 <= solution.x[0] <= 2 + 1e-7
    assert solution.stats.rejected_steps > 0


@pytest.mark.parametrize("start", [None, [1, 0], [-5, -5]])
def test_a_start_outside_the_domain_is_moved_in(start):
    x = cp.Variable(2)
    problem = cc.VectorProblem([-cp.sum(cp.entr(x)), -cp.sum(cp.log(x))], [cp.sum(x) == 1])
    assert problem.solve(start).x == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("start", [1e-6, 1e-15, 1e-40])
@pytest.mark.parametrize("pole", [0, 1])
@pytest.mark.parametrize("barrier", [cp.log, cp.sqrt, cp.entr])
def test_a_start_next_to_a_pole_is_not_taken_for_critical(barrier, pole, start):
    x = cp.Variable(2)
    shared = x[0] - 2 * barrier(x[0] - pole)
    problem = cc.VectorProblem([shared + x[1] ** 2, shared + (x[1] - 1) ** 2])
    solution = problem.solve([pole + start, 0.5])
    best = {cp.log: 2, cp.sqrt: 1, cp.entr: np.exp(-1.5)}[barrier]
    assert solution.converged and solution.x[0] == pytest.approx(pole + best)


def test_an_objective_that_is_nowhere_finite_is_named():
    x = cp.Variable(2, bounds=[-2, -1])
    with pytest.raises(cc.ModelError, match="'root'"):
        cc.VectorProblem({"fine": x[0], "root": cp.sqrt(x[1])}).solve()


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("first", range(1, 9))
def test_a_failing_back_end_is_never_a_false_success(first, curved):
    x = cp.Variable(2)
    problem = cc.VectorProblem(steep_bowls(x), [cp.norm1(x) <= 100] * curved)
    once = problem.solve(FAR, solver=Failing(lambda call: call == first))
    assert once.converged and off_segment(once.x) < 1e-5
    assert once.stats.failed_conic_solves >= 1
    broken = problem.solve(FAR, solver=Failing(lambda call: call >= first))
    assert broken.status == "stalled" and "FAILING" in broken.message
    assert (broken.f <= broken.history[0].f).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x0": [1, 2, 3]}, "x0 has the shape"),
        ({"x0": [1, np.nan]}, "x0 holds NaN"),
        ({"x0": {"x": [1, 2, 3]}}, r"x0\['x'\]"),
        ({"x0": {cp.Variable(2, name="stranger"): [1, 2]}}, "stranger"),
        ({"target": [1]}, "target"),
        ({"target": {"f1": 1}}, "target"),
        ({"tol": 0}, "tol"),
        ({"max_iters": -1}, "max_iters"),
        ({"time_limit": "soon"}, "time_limit"),
        ({"callback": 3}, "callback"),
        ({"method": "newton"}, "newton"),
        ({"solver": "NOPE"}, "'NOPE' is unknown"),
        ({"solver": "OSQP", "route": "cubic"}, "'OSQP' cannot take"),
        ({"solver": "HIGHS", "x0": A, "route": "cubic"}, "'HIGHS' cannot take"),
        ({"route": "fast"}, "route must"),
        ({"route": "convex", "method": "bfgs"}, "belongs to dense cubic steps"),
        ({"solver": 3}, "solver must"),
        ({"solver_opts": {"nonsense": 1}}, "nonsense"),
    ],
)
def test_bad_arguments_are_named_and_leave_the_values(options, cause):
    problem, x = problem_of(bowls, value=FAR)
    with pytest.raises(cc.CvxCubicError, match=cause):
        problem.solve(**options)
    assert x.value == pytest.approx(FAR)


def test_bad_models_are_named():
    x, X = cp.Variable(2), cp.Variable((2, 2), PSD=True)
    with pytest.raises(cc.ModelError, match="dimension 3"):
        cc.VectorProblem(bowls(x), cone=cc.Cone.nonnegative(3))
    with pytest.raises(cc.ModelError, match="must be a Cone"):
        cc.VectorProblem(bowls(x), cone=np.eye(2))
    with pytest.raises(cc.SolverError, match="ECOS"):
        cc.VectorProblem([cp.trace(X), cp.sum_squares(X - 1)]).solve(solver="ECOS")
    huge = cp.Variable(200_000)
    with pytest.raises(cc.ModelError, match="size limit"):
        cc.VectorProblem([cp.sum_squares(huge), cp.sum(huge)]).solve(route="dense")
    with pytest.raises(cc.ModelError, match="size limit"):
        cc.VectorProblem([cp.sum_squares(huge), huge[0] * huge[1]]).solve(route="dense")


def test_large_problems_use_dual_unless_told_otherwise():
    x = cp.Variable(60, nonneg=True)
    objectives = [cp.sum_squares(x - np.linspace(-1, 1, 60)), cp.sum(cp.exp(x))]
    problem = cc.VectorProblem(objectives, [cp.sum(x) == 5])
    chosen, conic = (problem.solve(np.ones(60), solver=each) for each in (None, "CLARABEL"))
    assert (chosen.stats.solver, chosen.stats.conic_solves) == ("DUAL", 0)
    assert conic.stats.solver == "CLARABEL" and conic.x == pytest.approx(chosen.x, abs=1e-6)
    curved = cc.VectorProblem(objectives, [cp.norm1(x - 1) <= 5]).solve()
    assert curved.converged and curved.stats.solver == "CLARABEL"


def test_parameters_everywhere():
    centre, cap, radius = cp.Parameter(2, name="centre"), cp.Parameter(), cp.Parameter(nonneg=True)
    x = cp.Variable(2, bounds=[-10, cap])
    distance = cp.sum_squares(x - centre)
    problem = cc.VectorProblem([distance, cp.exp(distance / 50)], [cp.norm(x) <= radius])
    with pytest.raises(cc.ModelError, match="centre"):
        problem.solve()
    for centre.value, cap.value, radius.value, expected in [
        (A, 5, 5, A),
        (B, 5, 5, B),
        (B, 1.5, 5, [0, 1.5]),
        (B, 1.5, 1, [0, 1]),
    ]:
        assert problem.solve().x == pytest.approx(expected, abs=1e-5)
        assert problem.pareto_front(3).x == pytest.approx(np.array([expected]), abs=1e-5)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))]
)
def test_problems_and_results_copy_and_pickle(clone):
    x = cp.Variable(2, name="x")
    problem = cc.VectorProblem([bowls(x)[0], cp.norm1(x - B)], [cp.norm(x) <= 1.5])
    solution, front = problem.solve(FAR), problem.pareto_front(4)
    assert clone(problem).solve(FAR).x == pytest.approx(solution.x, abs=1e-9)
    assert (
        np.array_equal(clone(solution)[x], solution.x) and clone(solution).status == solution.status
    )
    assert np.array_equal(clone(front)[x], front.x)


def test_no_global_state_is_touched():
    x = cp.Variable(2)
    ball = cp.norm(x) <= 1
    before = (
        list(warnings.filters),
        np.geterr(),
        np.random.get_bit_generator().state["state"]["key"].copy(),
    )
    problem = cc.VectorProblem(bowls(x), [ball])
    assert problem.solve().converged and len(problem.pareto_front(4)) == 4
    assert (warnings.filters, np.geterr(), ball.dual_value) == (*before[:2], None)
    assert np.array_equal(np.random.get_bit_generator().state["state"]["key"], before[2])


@pytest.mark.parametrize("bound", [0, 2])
@pytest.mark.parametrize("power", [0.25, 0.5, 1.5])
def test_an_infinite_derivative_on_a_bound_hides_no_other_variable(power, bound):
    x = cp.Variable(2, bounds=[bound, bound + 3])
    u = x - bound
    goal = u[0] ** power + u[0] + cp.exp(4 * u[1]) - 8 * u[1]
    solution = cc.VectorProblem([goal, 2 * goal]).solve(np.array([0.01, 3]) + bound)
    assert solution.converged and solution.x - bound == pytest.approx([0, np.log(2) / 4], abs=1e-8)


def test_a_heavy_penalty_on_a_bound_hides_no_other_variable():
    x = cp.Variable(2, bounds=[0, 3])
    goal = 1e9 * x[0] + cp.exp(4 * x[1]) - 8 * x[1]
    solution = cc.VectorProblem([goal, 2 * goal]).solve([1, 3])
    assert solution.converged and solution.x == pytest.approx([0, np.log(2) / 4], abs=1e-6)
