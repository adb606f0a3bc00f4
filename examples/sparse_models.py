"""Large sparse non-convex models of different structure, for sparse_benchmark.py.

Each takes about the number of variables, and a `Kit` that makes variables and constraints. So
the same lines give a CVXPY model and a CasADi one for IPOPT.
"""

import casadi as ca
import cvxpy as cp
import numpy as np
import scipy.sparse as sp


class CvxpyKit:
    sin, cos, exp = map(staticmethod, (cp.nlp.sin, cp.nlp.cos, cp.exp))
    times, total, squares = map(staticmethod, (cp.multiply, cp.sum, cp.sum_squares))

    def __init__(self):
        self.constraints, self.start = [], {}

    def variable(self, size, lower=-np.inf, upper=np.inf, start=0.0):
        bounds = [np.broadcast_to(end, size).astype(float) for end in (lower, upper)]
        variable = cp.Variable(size, bounds=bounds)
        self.start[variable] = np.broadcast_to(start, size)
        return variable

    def apply(self, matrix, vector):
        return matrix @ vector

    def zero(self, expression):
        self.constraints.append(expression == 0)

    def at_most_zero(self, expression):
        self.constraints.append(expression <= 0)


class CasadiKit:
    sin, cos, exp = map(staticmethod, (ca.sin, ca.cos, ca.exp))
    times, total, squares = map(staticmethod, (ca.times, ca.sum1, ca.sumsqr))

    def __init__(self):
        self.variables, self.bounds, self.rows, self.floors = [], [], [], []

    def variable(self, size, lower=-np.inf, upper=np.inf, start=0.0):
        self.variables.append(ca.MX.sym("x", size))
        self.bounds.append([np.broadcast_to(each, size) for each in (lower, upper, start)])
        return self.variables[-1]

    def apply(self, matrix, vector):
        return ca.mtimes(ca.DM(sp.csc_matrix(matrix)), vector)

    def zero(self, expression):
        self.rows.append(expression)
        self.floors.append(np.zeros(expression.numel()))

    def at_most_zero(self, expression):
        self.rows.append(expression)
        self.floors.append(np.full(expression.numel(), -np.inf))


def oscillator(size, kit):
    """Van der Pol's oscillator, steered from (1, 0) for 6 s: tracking error against effort."""
    steps = size // 3
    h, u = 6 / steps, kit.variable(steps, -1, 1)
    p, v = kit.variable(steps + 1), kit.variable(steps + 1)
    kit.zero(p[0] - 1)
    kit.zero(v[0])
    kit.zero(p[1:] - p[:-1] - h * v[:-1])
    kit.zero(v[1:] - v[:-1] - h * (kit.times(1 - p[:-1] ** 2, v[:-1]) - p[:-1] + u))
    return {"error": h * (kit.squares(p) + kit.squares(v)), "effort": h * kit.squares(u)}


def power_flow(size, kit):
    """AC power flow in a made-up meshed grid with a generator at every fifth bus: cost, losses."""
    buses, rng = int(size / 2.4), np.random.default_rng(0)
    parents = np.maximum(np.arange(1, buses) - rng.integers(1, 6, buses - 1), 0)
    loops = rng.choice(buses - 12, buses // 3, replace=False)
    ends = (
        np.r_[parents, loops],
        np.r_[np.arange(1, buses), loops + rng.integers(6, 12, len(loops))],
    )
    lines, plants = len(ends[0]), np.arange(0, buses, 5)
    first, second, feed = (sp.eye_array(buses, format="csr")[each] for each in (*ends, plants))
    admittance = 1e3 / (rng.uniform(2, 8, lines) + 1j * rng.uniform(8, 24, lines))
    g, b, load = admittance.real, admittance.imag, rng.uniform(0.05, 0.3, buses)
    voltage, angle = kit.variable(buses, 0.94, 1.06, 1.0), kit.variable(buses)
    real, reactive = kit.variable(len(plants), 0, 2.5, 1.0), kit.variable(len(plants), -1, 1.5)
    near, far = kit.apply(first, voltage), kit.apply(second, voltage)
    across = kit.apply(first - second, angle)
    cos, sin = (kit.times(kit.times(near, far), wave(across)) for wave in (kit.cos, kit.sin))
    balances = [kit.apply(feed.T, real) - load, kit.apply(feed.T, reactive) - 0.3 * load]
    for side, own, sign in ((first, near, 1), (second, far, -1)):
        drop = own**2 - cos
        balances[0] -= kit.apply(side.T, kit.times(g, drop) - kit.times(sign * b, sin))
        balances[1] += kit.apply(side.T, kit.times(b, drop) + kit.times(sign * g, sin))
    for balance in (*balances, angle[0]):
        kit.zero(balance)
    prices = rng.uniform(1000, 4000, len(plants))
    cost = kit.total(kit.times(prices, real)) + 300 * kit.squares(real)
    return {"cost": cost, "losses": 100 * (kit.total(real) - load.sum())}


def heated_plate(size, kit):
    """A square plate that radiates, heated towards 600 K: mismatch against heating."""
    side = round(np.sqrt(size / 2))
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, cells = sp.kronsum(second, second) * (side + 1) ** 2, side**2
    kelvin, heat = kit.variable(cells, 250, 650, 300.0), kit.variable(cells, 0, 2e4)
    kit.zero(0.5 * kit.apply(laplacian, kelvin - 300) - 5e-8 * (kelvin**4 - 300.0**4) + heat)
    return {"mismatch": kit.squares(kelvin - 600) / cells, "heating": kit.squares(heat) / cells}


MODELS = {"oscillator": oscillator, "power flow": power_flow, "heated plate": heated_plate}
