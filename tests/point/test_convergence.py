"""What `solve` finds, against closed forms, published data and independent checks."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from cvxpy import nlp

import cvxcubic as cc
from cvxcubic.study.problems import PROBLEMS
from tests import portfolios
from tests.checks import box_criticality, row_spreads
from tests.reference import REFERENCE
from tests.small import A, B, bowls, off_segment, problem_of, steep_bowls


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
@pytest.mark.parametrize("number", [1, 2])
def test_portfolios_reach_the_published_frontier(number, solver):
    mean, covariance = portfolios.market(number)
    w = cp.Variable(len(mean), nonneg=True)
    problem = cc.VectorProblem(
        [cp.quad_form(w, covariance), cp.Maximize(mean @ w)], [cp.sum(w) == 1]
    )
    solution = problem.solve(np.full(len(mean), 1 / len(mean)), solver=solver)
    assert (solution.status, solution.stats.solver) == ("weakly_efficient", solver)
    assert w.value.min() >= 0 and w.value.sum() == pytest.approx(1, abs=1e-12)
    assert portfolios.frontier_error(number, mean @ w.value, w.value @ covariance @ w.value) < 1e-4


@pytest.mark.slow
def test_the_sixteen_problems_from_fifty_starts():
    medians, total = [], cc.Stats()
    for name, case in PROBLEMS.items():
        problem, reference, rows = (
            case.problem(case.cone),
            REFERENCE[name],
            case.cone.dual_generators,
        )
        spreads, iterations = row_spreads(reference, rows), []
        for start in np.random.default_rng(0).uniform(case.lower, case.upper, (50, case.n)):
            solution = problem.solve(start)
            x = solution.x
            assert solution.converged, (name, start)
            assert (case.lower <= x).all() and (x <= case.upper).all()
            assert (rows @ (reference.f(x) - reference.f(start)) <= 1e-12 * spreads).all()
            assert box_criticality(reference, x, rows, spreads) <= 1e-5, (name, start)
            iterations.append(solution.iterations)
            total.add_counts(solution.stats)
        medians.append(np.median(iterations))
    assert sum(medians) <= 80
    assert total.steps <= total.conic_solves <= 8 * total.steps
    assert total.root_steps + total.refined_steps >= 0.97 * total.steps


def assert_quadratic(errors):
    """Each error is about the square of the last, until rounding."""
    pairs = [(a, b) for a, b in itertools.pairwise(errors) if 1e-9 < a < 3e-2]
    assert len(pairs) >= 2 and errors[-1] < 1e-8
    assert all(after <= 30 * before**2 + 1e-14 for before, after in pairs), errors


@pytest.mark.parametrize("solver", [None, "SCS", "ECOS", "DUAL"])
def test_quadratic_convergence(solver):
    solution = problem_of(steep_bowls)[0].solve([3, 3], solver=solver, tol=1e-12)
    assert_quadratic([off_segment(entry.x) for entry in solution.history])


def test_quadratic_convergence_with_an_indefinite_row():
    # The second row is concave in x[1]. The efficient points near the start have x[1] = 0.
    x = cp.Variable(2)
    bend = cp.exp(x[1]) - x[1]
    problem = cc.VectorProblem([cp.exp(x[0]) + 3 * bend, cp.exp(-x[0]) - bend / 2])
    solution = problem.solve([0.1, 0.9], tol=1e-12)
    assert solution.status == "locally_efficient"
    assert_quadratic([abs(entry.x[1]) for entry in solution.history])


def test_quadratic_convergence_where_a_ball_outweighs_negative_curvature():
    x = cp.Variable(2)
    solution = cc.VectorProblem([x[0] - 0.4 * x[1] ** 2], [cp.norm(x) <= 1]).solve(
        [0, 0.9], tol=1e-12
    )
    assert solution.status == "locally_efficient" and solution.iterations <= 8
    assert solution.x == pytest.approx([-1, 0], abs=1e-11)


@pytest.mark.parametrize("solver", [None, "DUAL"])
def test_an_exact_maximum_and_saddle_are_left(solver):
    x = cp.Variable(2, bounds=[-4, 4])
    peak = cc.VectorProblem([cp.sum(nlp.cos(x)), cp.exp(-cp.sum_squares(x))])
    assert (peak.solve([0, 0], solver=solver).f < [-1, 1e-3]).all()
    well = x[1] ** 4 - x[1] ** 2
    saddle = cc.VectorProblem([x[0] ** 2 + well, (x[0] - 1) ** 2 + well])
    solution = saddle.solve([0.5, 0], solver=solver)
    assert solution.status == "locally_efficient"
    assert abs(solution.x[1]) == pytest.approx(0.5**0.5)


def test_a_saddle_is_left_along_the_constraints():
    x = cp.Variable(3, nonneg=True)
    simplex = cc.VectorProblem([-cp.sum_squares(x), -cp.sum(x**3)], [cp.sum(x) == 1])
    assert np.sort(simplex.solve(np.full(3, 1 / 3)).x) == pytest.approx([0, 0, 1])
    y = cp.Variable(2)
    cone = cc.VectorProblem([-(y[1] ** 2), y[0] ** 2 - y[1] ** 2], [cp.norm1(y) <= 1])
    assert np.abs(cone.solve([0, 0]).x) == pytest.approx([0, 1], abs=1e-6)


UNITS = [
    ((1e-9, 1e-9), 0, (1, 1), None, (3, -4)),
    ((1e9, 1e-9), 0, (1, 1), None, (3, -4)),
    ((1, 1), 1e6, (1, 1), None, (3, -4)),
    ((1, 1), 0, (1e-6, 1e6), None, (3, -4)),
    ((1, 1), 0, (1e-6, 1e6), None, (0, 0)),
    ((1, 1), 0, (1e-8, 1e-8), 1.0, (3, -4)),
    ((1, 1), 0, (1e7, 1e7), None, (0, 0)),
    ((1, 1), 0, (1, 1), 1e12, (3, -4)),
    ((1, 1), 0, (1, 1), None, (1e6, -2e5)),
    ((1e9, 1e-9), 0, (1e4, 1e-3), 1e15, (1e6, -2e5)),
]


@pytest.mark.parametrize("objectives", [bowls, steep_bowls])
@pytest.mark.parametrize(("factors", "shift", "unit", "bound", "start"), UNITS)
def test_units_do_not_matter(objectives, factors, shift, unit, bound, start):
    unit = np.array(unit, dtype=float)
    x = cp.Variable(2, bounds=bound and [-bound, bound])
    scaled = [k * f + shift for k, f in zip(factors, objectives(x / unit), strict=True)]
    solution = cc.VectorProblem(scaled).solve(unit * start)
    assert solution.converged and solution.iterations <= 40
    assert off_segment(solution.x / unit) < 1e-6


@pytest.mark.parametrize("start", [(0, 0), (3, -4)])
@pytest.mark.parametrize("kinked", [False, True])
def test_units_do_not_matter_with_cones_and_kinks(kinked, start):
    x, unit = cp.Variable(2), np.array([1e-6, 1e6])
    first, second = bowls(x / unit)
    objectives = [cp.norm(x / unit - A) if kinked else first, second]
    solution = cc.VectorProblem(objectives, [cp.norm1(x / unit) <= 3]).solve(unit * start)
    assert solution.converged and off_segment(solution.x / unit) < 1e-4


def test_a_start_far_up_an_exponential():
    y = cp.Variable()
    solution = cc.VectorProblem([cp.exp(y) - y, cp.exp(y - 1) - y]).solve([400.0])
    assert solution.converged and -1e-7 <= solution.x[0] <= 1 + 1e-7


def test_a_narrow_curved_valley_is_followed():
    # With this cone, far out on the plateau the two rows' gradients oppose each other to 1e-7.
    case = PROBLEMS["FON"]
    solution = case.problem(case.cone).solve([2.6146, 3.0842, 1.2828], solver="DUAL")
    assert solution.converged and solution.iterations < 60
    assert np.ptp(solution.x) < 1e-6


def sets(x):
    return {
        "linear": [x[0] + x[1] <= 0.3, x[0] - x[1] == 0.1],
        "norm": [cp.norm(x) <= 0.5],
        "second-order cone": [cp.SOC(0.4 - x[1] / 2, x - 0.1)],
        "exponential": [cp.log_sum_exp(x) <= 0.5],
        "entropy": [cp.sum(cp.entr(x)) >= 0.7],
        "diamond": [cp.norm1(x) <= 0.5],
    }


@pytest.mark.parametrize("solver", [None, "SCS", "ECOS", "DUAL"])
@pytest.mark.parametrize("name", sets(cp.Variable(2)))
def test_convex_sets_give_the_weighted_sums_minimizer(name, solver):
    x = cp.Variable(2)
    objectives, constraints = bowls(x), sets(x)[name]
    solution = cc.VectorProblem(objectives, constraints).solve([-2, -1], solver=solver)
    assert solution.status == "weakly_efficient"
    assert max(np.max(each.violation()) for each in constraints) < 1e-7
    cp.Problem(cp.Minimize(solution.weights @ cp.hstack(objectives)), constraints).solve("CLARABEL")
    assert solution.x == pytest.approx(x.value, abs=2e-4)


@pytest.mark.parametrize("solver", [None, "SCS"])
@pytest.mark.parametrize("attribute", ["symmetric", "PSD"])
def test_semidefinite_constraints(attribute, solver):
    first, second = (M + M.T for M in np.random.default_rng(0).normal(size=(2, 3, 3)))
    X = cp.Variable((3, 3), **{attribute: True})
    objectives = [cp.sum_squares(X - first), cp.sum_squares(X - second)]
    solution = cc.VectorProblem(objectives, [X >> 0] * (attribute != "PSD")).solve(solver=solver)
    values, vectors = np.linalg.eigh(solution.weights[0] * first + solution.weights[1] * second)
    assert solution.status == "weakly_efficient" and values[0] < 0
    assert X.value == pytest.approx(vectors * np.maximum(values, 0) @ vectors.T, abs=1e-4)


def test_the_weights_are_in_the_users_units():
    x = cp.Variable(2)
    first, second = bowls(x)
    solution = cc.VectorProblem([1e5 * first, cp.Maximize(-1e-3 * second)]).solve([3, 3])
    terms = solution.weights[:, None] * np.array([1e5 * (x.value - A), 1e-3 * (x.value - B)])
    assert solution.weights.sum() == pytest.approx(1)
    assert terms[0] == pytest.approx(-terms[1], rel=1e-7)


@pytest.mark.parametrize("solver", [None, "DUAL"])
def test_targets(solver):
    x = cp.Variable(2)
    first, second = steep_bowls(x)
    problem = cc.VectorProblem({"first": first, "second": cp.Maximize(-second)})
    x.value = wanted = 0.3 * A + 0.7 * B
    target = np.array([first.value, -second.value])
    assert problem.solve([4, -3], target=target, solver=solver).x == pytest.approx(wanted, abs=1e-7)
    modest = {"first": target[0] + 1, "second": target[1] - 0.05}
    solution = problem.solve([4, -3], target=modest, solver=solver)
    assert solution.converged and off_segment(solution.x) < 1e-7
    assert solution.f[0] < modest["first"] and solution.f[1] > modest["second"]
    beyond = problem.solve([4, -3], target=[-1, 0], solver=solver)
    assert beyond.converged and off_segment(beyond.x) < 1e-7


def test_statuses_claim_only_what_was_shown():
    y, x = cp.Variable(), cp.Variable(2)
    assert cc.VectorProblem([y**3, 2 * y**3]).solve([0]).status == "stationary"
    assert cc.VectorProblem([y**3 + y**4, y**3]).solve([0.1]).status != "weakly_efficient"
    assert cc.VectorProblem([y**3 - y, y**2]).solve([0.3]).status == "locally_efficient"
    ring = (cp.sum_squares(x) - 1) ** 2
    assert cc.VectorProblem([ring, 2 * ring]).solve([2, 1]).status == "stationary"
    # This cone subtracts one bowl from the other, which is convex only while it stays the smaller.
    cone = cc.Cone.from_rays([[3, 1], [1, 3]])
    first, second = bowls(x)
    assert cc.VectorProblem([first, second], cone=cone).solve([0, 0]).status == "weakly_efficient"
    assert (
        cc.VectorProblem([first, 5 * second], cone=cone).solve([0, 0]).status != "weakly_efficient"
    )


def test_a_linear_program_with_many_constraints():
    rng = np.random.default_rng(0)
    x, costs = cp.Variable(50), rng.normal(size=(2, 50))
    constraints = [rng.normal(size=(150, 50)) @ x <= 1, cp.sum(x) == 0, x[:5] >= 0, x[5] == 0.01]
    solution = cc.VectorProblem(costs @ x, constraints).solve(route="cubic")
    assert solution.status == "weakly_efficient" and solution.stats.conic_solves == 0
    assert max(np.max(each.violation()) for each in constraints) < 1e-10
    least = cp.Problem(cp.Minimize(solution.weights @ costs @ x), constraints).solve("HIGHS")
    assert solution.weights @ solution.f == pytest.approx(least, rel=1e-9)


def test_nearly_dependent_objectives_do_not_crawl():
    # A coil spring: mass times stress squared over travel is nearly constant.
    x = cp.Variable(3, bounds=[np.array([1e-3, 0.01, 3]), np.array([0.01, 0.1, 30])])
    wire, coil, turns = x[0], x[1], x[2]
    stress = 500 * coil / wire**3 * (1 + wire / (2 * coil))
    objectives = [wire**2 * coil * turns, stress, cp.Maximize(coil**3 * turns / wire**4)]
    solution = cc.VectorProblem(objectives, [turns * wire <= 0.12]).solve()
    assert solution.converged and solution.iterations <= 20
    assert x.value[1] == pytest.approx(0.1)  # Only a wider coil improves all three.
