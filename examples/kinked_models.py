"""Small design problems with summed violations or worst cases, for kink_benchmark.py.

Each is written once, for the functions in `ops`: CVXPY's or NumPy's. They follow the textbook
problems of these names, with the constraints turned into an objective.
"""

from functools import reduce
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

CVXPY = SimpleNamespace(pos=cp.pos, abs=cp.abs, maximum=cp.maximum, sqrt=cp.sqrt, exp=cp.exp)
NUMPY = SimpleNamespace(
    pos=lambda g: np.where(g > 0, g, 0),
    abs=np.abs,
    maximum=lambda *pieces: reduce(np.maximum, pieces),
    sqrt=np.sqrt,
    exp=np.exp,
)


def hatch_cover(x, ops):
    flange, height = x[0], x[1]
    bending, shear = 4500 / (flange * height), 1800 / height
    deflection, buckling = 56.2e4 / (7e5 * flange * height**2), 7e3 * flange**2
    ratios = bending / 700, shear / 450, deflection / 1.5, bending / buckling
    return [flange + 120 * height, sum(ops.pos(ratio - 1) for ratio in ratios)]


def pressure_vessel(x, ops):
    shell, head, radius, length = x[0], x[1], x[2], x[3]
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * length + 4 / 3 * np.pi * radius**3
    lacks = 0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume
    return [cost, sum(map(ops.pos, lacks))]


def tension_spring(x, ops):
    wire, coil, turns = x[0], x[1], x[2]
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    excesses = [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]
    return [(turns + 2) * coil * wire**2, sum(map(ops.pos, excesses))]


def disc_brake(x, ops):
    inner, outer, force, surfaces = x[0], x[1], x[2], x[3]
    area, moment = outer**2 - inner**2, outer**3 - inner**3
    excesses = [
        20 - (outer - inner),
        force / (3.14 * area) - 0.4,
        2.22e-3 * force * moment / area**2 - 1,
        900 - 2.66e-2 * force * surfaces * moment / area,
    ]
    stopping = 9.82e6 * area / (force * surfaces * moment)
    return [4.9e-5 * area * (surfaces - 1), stopping, sum(map(ops.pos, excesses))]


def two_bar_truss(x, ops):
    """Volume against the larger of the two bars' stresses."""
    long, short = ops.sqrt(16 + x[2] ** 2), ops.sqrt(1 + x[2] ** 2)
    stress = ops.maximum(20 * long / (x[2] * x[0]), 80 * short / (x[2] * x[1]))
    return [x[0] * long + x[1] * short, stress]


def vibration_absorber(x, ops):
    """The absorber's mass against the worst squared amplitude over nine frequencies."""
    mass, tuning, damping, amplitudes = x[0], x[1], x[2], []
    for g in np.linspace(0.7, 1.3, 9):
        friction = (2 * damping * g) ** 2
        spring = mass * tuning**2 * g**2 - (g**2 - 1) * (g**2 - tuning**2)
        response = friction * (g**2 - 1 + mass * g**2) ** 2 + spring**2
        amplitudes.append((friction + (g**2 - tuning**2) ** 2) / response)
    return [mass, ops.maximum(*amplitudes)]


def decay_fit(x, ops):
    """The summed against the largest error of a decay curve, on made-up counts with an outlier."""
    counts = [1010, 640, 455, 480, 215, 170, 128, 118]
    errors = [ops.abs(x[0] * ops.exp(-x[1] * t) + x[2] - y) for t, y in enumerate(counts)]
    return [sum(errors), ops.maximum(*errors)]


#: Each model with its lower and upper bounds.
MODELS = {
    "hatch cover": (hatch_cover, [0.5, 4], [4, 50]),
    "pressure vessel": (pressure_vessel, [0.0625, 0.0625, 10, 10], [6.25, 6.25, 200, 240]),
    "tension spring": (tension_spring, [0.05, 0.25, 2], [0.2, 1.3, 15]),
    "disc brake": (disc_brake, [55, 81, 1000, 11], [80, 110, 3000, 20]),
    "two-bar truss": (two_bar_truss, [5e-4, 5e-4, 1], [0.01, 0.01, 3]),
    "vibration absorber": (vibration_absorber, [0.02, 0.6, 0.02], [0.3, 1.2, 0.5]),
    "decay fit": (decay_fit, [500, 0.05, 0], [1500, 2, 300]),
}
