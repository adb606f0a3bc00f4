"""Sparse models of any size, each as the arguments of `VectorProblem`."""

import cvxpy as cp
import numpy as np


def oscillator(steps, shift=0.0, unit=1.0):
    """Van der Pol's oscillator. The position is `shift + unit * p`, as a user's units make it."""
    h = 6 / steps
    position, v = cp.Variable(steps + 1), cp.Variable(steps + 1)
    u, p = cp.Variable(steps, bounds=[-1, 1]), (position - shift) / unit
    rate = cp.multiply(1 - p[:-1] ** 2, v[:-1]) - p[:-1] + u
    dynamics = [p[0] == 1, v[0] == 0, p[1:] == p[:-1] + h * v[:-1], v[1:] == v[:-1] + h * rate]
    costs = [h * (cp.sum_squares(p) + cp.sum_squares(v)), h * cp.sum_squares(u)]
    return costs, dynamics, (p, v, u, h)


def steered(change):
    """The oscillator, with what `change(p, v, u, h)` returns as its effort or as constraints."""

    def model(steps):
        costs, dynamics, parts = oscillator(steps)
        changed = change(*parts)
        if isinstance(changed, list):
            return costs, dynamics + changed
        return [costs[0], changed], dynamics

    return model


def three_objectives(steps):
    costs, dynamics, (_, _, u, h) = oscillator(steps)
    return [*costs, cp.sum_squares(cp.diff(u)) / h], dynamics


def pendulum(steps):
    h = 5 / steps
    angle, rate = cp.Variable(steps + 1), cp.Variable(steps + 1)
    torque = cp.Variable(steps, bounds=[-2, 2])
    return [h * cp.sum_squares(angle - np.pi), h * cp.sum_squares(torque)], [
        angle[0] == 0,
        rate[0] == 0,
        cp.diff(angle) == h * rate[1:],
        cp.diff(rate) == h * (torque - cp.nlp.sin(angle[:-1]) - 0.1 * rate[:-1]),
    ]


def free_time(steps):
    """A cart with drag covers 100 m. Every row holds the duration."""
    duration, force = cp.Variable(bounds=[5, 60]), cp.Variable(steps, bounds=[-3000, 3000])
    s, v, h = cp.Variable(steps + 1), cp.Variable(steps + 1), duration / steps
    return [duration, h * cp.sum_squares(force)], [
        s[0] == 0,
        v[0] == 0,
        s[-1] == 100,
        v[-1] == 0,
        cp.diff(s) == h * v[:-1],
        cp.diff(v) == h * (force - 0.5 * v[:-1] ** 2) / 1000,
    ]


def craft(steps, fuel):
    """A craft in the plane with a stiffening spring. `fuel` takes its (2, steps) thrusts."""
    h, thrust = 4 / steps, cp.Variable((2, steps), bounds=[-2, 2])
    s, v = cp.Variable((2, steps + 1)), cp.Variable((2, steps + 1))
    return [h * cp.sum_squares(s), h * fuel(thrust)], [
        s[:, 0] == [1, 0.5],
        v[:, 0] == [0, 0.5],
        s[:, 1:] == s[:, :-1] + h * v[:, 1:],
        v[:, 1:] == v[:, :-1] + h * (thrust - cp.nlp.sin(s[:, :-1])),
    ]


def chain(links):
    """A chain of rigid links between two hooks, which starts as a parabola."""
    along = np.linspace(0, 1, links + 1)
    x, y = cp.Variable(links + 1, value=along), cp.Variable(links + 1, value=along**2 - along)
    hooks = [x[0] == 0, y[0] == 0, x[-1] == 1, y[-1] == 0]
    rigid = cp.diff(x) ** 2 + cp.diff(y) ** 2 == (1.5 / links) ** 2
    return [cp.sum(y) / links, cp.sum_squares(x - 0.8) / links], [*hooks, rigid]


def rosenbrock(n):
    x = cp.Variable(n)
    valley = 100 * cp.sum_squares(x[1:] - x[:-1] ** 2) + cp.sum_squares(1 - x[:-1])
    return [valley, cp.sum_squares(x)], []


def double_wells(n):
    """The default start is a saddle of both objectives."""
    x = cp.Variable(n)
    springs = cp.sum_squares(cp.diff(x))
    return [cp.sum_squares(x**2 - 1) + springs, cp.sum_squares(x**2 - 4) + springs], []


MODELS = {
    "smooth": lambda steps: oscillator(steps)[:2],
    "far from the origin": lambda steps: oscillator(steps, 5e4, 300.0)[:2],
    "in small units": lambda steps: oscillator(steps, 0.0, 1e-6)[:2],
    "total effort": steered(lambda p, v, u, h: h * cp.norm1(u)),
    "peak effort": steered(lambda p, v, u, h: cp.norm_inf(u)),
    "Euclidean effort": steered(lambda p, v, u, h: cp.norm2(u)),
    "kinked power": steered(lambda p, v, u, h: h * cp.sum(cp.abs(cp.multiply(u, v[1:])) + u**2)),
    "speed limit": steered(lambda p, v, u, h: [v >= -0.9, cp.abs(p) <= 1.5]),
    "ball": steered(lambda p, v, u, h: [cp.norm2(cp.hstack([p[-1], v[-1]])) <= 0.1]),
    "cones": steered(lambda p, v, u, h: [cp.SOC(np.full(u.size, 1.2), cp.vstack([u, v[1:]]))]),
    "redundant": steered(lambda p, v, u, h: [2 * p[0] + v[0] == 2, cp.diff(p) == h * v[:-1]]),
    "no interior": steered(lambda p, v, u, h: [u[:3] >= 0.2, u[:3] <= 0.2]),
    "three objectives": three_objectives,
    "pendulum": pendulum,
    "free time": free_time,
    "fuel": lambda steps: craft(steps, lambda thrust: cp.sum(cp.norm(thrust, 2, axis=0))),
    "chain": chain,
    "Rosenbrock": rosenbrock,
    "double wells": double_wells,
}
