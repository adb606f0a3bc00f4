"""Fronts of sparse non-convex models against a warm-started IPOPT sweep, in one run.

Without arguments it takes one small model. --full makes the tables of docs/sparse.md. It prints
Markdown.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import casadi as ca
import moocore
import numpy as np
from sparse_models import MODELS, CasadiKit, CvxpyKit
from threadpoolctl import threadpool_limits

import cvxcubic as cc

POINTS = 20
QUIET = {"print_level": 0, "sb": "yes"}
WARM = {"warm_start_init_point": "yes", "mu_init": 1e-6} | {
    f"warm_start_{name}_push": 1e-8 for name in ("bound", "mult_bound", "slack_bound")
}


def declared(name, size):
    kit = CvxpyKit()
    return cc.VectorProblem(MODELS[name](size, kit), kit.constraints), kit.start


def our_front(name, size):
    problem, _ = declared(name, size)
    front = problem.pareto_front(POINTS, progress=False)
    return front.f, str(front.status)


def our_point(name, size):
    solution = declared(name, size)[0].solve()
    return solution.f, f"{solution.status} after {solution.iterations} steps"


def ipopt_sweep(name, size):
    """Each objective's minimum, then the first under caps on the second, each from the last."""
    kit = CasadiKit()
    f, weights = ca.vertcat(*MODELS[name](size, kit).values()), ca.MX.sym("w", 2)
    x, rows = ca.vertcat(*kit.variables), ca.vertcat(*kit.rows, f[1])
    program = {"x": x, "p": weights, "f": ca.dot(weights, f), "g": rows}
    cold = ca.nlpsol("cold", "ipopt", program, {"print_time": False, "ipopt": QUIET})
    # The second solver shares the first one's derivatives, which are the costly part to build.
    shared = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
    options = {key: cold.get_function(function) for key, function in shared.items()}
    warm = ca.nlpsol(
        "warm", "ipopt", program, options | {"print_time": False, "ipopt": QUIET | WARM}
    )
    values, (lower, upper, start) = ca.Function("f", [x], [f]), np.hstack(kit.bounds)
    floors = np.r_[np.concatenate(kit.floors), -np.inf]

    def solve(solver, scales, cap, **guess):
        ceilings = np.r_[np.zeros(len(floors) - 1), cap]
        found = solver(p=scales, lbx=lower, ubx=upper, lbg=floors, ubg=ceilings, **guess)
        return found, values(found["x"]).full().ravel(), solver.stats()["success"]

    results = [solve(cold, scales, np.inf, x0=start) for scales in np.eye(2)]
    last = results[0][0]
    for cap in np.linspace(results[0][1][1], results[1][1][1], POINTS)[1:-1]:
        results.append(
            solve(warm, [1, 0], cap, x0=last["x"], lam_x0=last["lam_x"], lam_g0=last["lam_g"])
        )
        last = results[-1][0] if results[-1][2] else last
    return np.array([f for _, f, solved in results if solved]), ""


def measured(work, name, size):
    """The result, the CPU seconds and the process's peak megabytes, after a run that loads code."""
    with threadpool_limits(1):
        work(name, 60)
        began = time.process_time()
        result = work(name, size)
        seconds = time.process_time() - began
    return *result, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_own_process(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measured, *arguments).result()


def volume_ratio(ours, theirs):
    joint = moocore.filter_dominated(np.vstack([ours, theirs]))
    scaled = [(f - joint.min(axis=0)) / np.ptp(joint, axis=0) for f in (ours, theirs)]
    return np.divide(*(moocore.hypervolume(f, ref=[1.1, 1.1]) for f in scaled))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="all models and sizes")
    is_full = parser.parse_args().full
    print("| model | variables | status | seconds | IPOPT | time ratio | hypervolume ratio | MB |")
    print("| --- | ---: | --- |" + " ---: |" * 5)
    for name in MODELS if is_full else ["oscillator"]:
        for size in (150, 600, 6000) if is_full else (150,):
            run = in_own_process if is_full else measured
            ours, status, seconds, memory = run(our_front, name, size)
            theirs, _, their_seconds, _ = run(ipopt_sweep, name, size)
            figures = seconds, their_seconds, seconds / their_seconds, volume_ratio(ours, theirs)
            cells = "{:.2f} | {:.2f} | {:.2f} | {:.4f}".format(*figures)
            print(f"| {name} | {size:,} | {status} | {cells} | {memory:.0f} |", flush=True)
    if is_full:
        print("\n| one solve at 100,000 variables | status | seconds | MB |")
        print("| --- | --- | ---: | ---: |")
        for name in MODELS:
            _, status, seconds, memory = in_own_process(our_point, name, 100_000)
            print(f"| {name} | {status} | {seconds:.0f} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
