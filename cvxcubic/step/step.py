"""`cubic_step`: the subproblem on its own, in the caller's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxcubic.arrays import Array, finite_array
from cvxcubic.errors import ArgumentError, SolverError
from cvxcubic.matrices import DenseHessians
from cvxcubic.model.limits import check_size
from cvxcubic.results.solution import Stats
from cvxcubic.step.back_ends import choose_solver, make_step_solver
from cvxcubic.step.conic.cvxpy_solver import DUAL
from cvxcubic.step.cubic_model import CubicModel, Region
from cvxcubic.step.lower_bound import allowed_gap, search_weights


@dataclass(frozen=True, eq=False)
class Step:
    """The best minimizer of the cubic model that was found."""

    d: Array
    #: q(d), never above q(0).
    value: float
    #: No step has a lower value than this.
    lower_bound: float
    #: The value meets the lower bound, so d is a global minimizer.
    certified: bool
    #: The length of d.
    r: float
    #: The rows' multipliers, on the simplex.
    weights: Array
    stats: Stats
    #: The radii at which the fixed-r program was solved, in order.
    radii: tuple[float, ...] = ()


def cubic_step(
    gradients: ArrayLike,
    hessians: ArrayLike,
    M: float,
    *,
    offsets: ArrayLike | None = None,
    solver: Any = None,
    polish: bool = True,
) -> Step:
    """Minimize q(d) = max_j (c_j + g_j.d + d'H_j d / 2) + M |d|^3 / 6 over all d.

    `gradients` is (l, n), `hessians` is (l, n, n), and `offsets` holds the l numbers c_j
    (default 0). `solver` is a CVXPY solver or "DUAL"; None means Clarabel up to 40 variables and
    "DUAL" above. With `polish=False` the step is the conic solver's own, without the last digits
    from dense Newton, and None means Clarabel at any size. "DUAL" has no polish to leave out.
    Raises `SolverError` if the back end fails.
    """
    g, H, M, c = checked_model(gradients, hessians, M, offsets)
    if not isinstance(polish, bool | np.bool_):
        raise ArgumentError(f"polish must be True or False, not {polish!r}.")
    stats = Stats()
    solver = choose_solver(solver, g.shape[1], True) if polish else solver
    steps = make_step_solver(solver, None, stats, polish=polish)

    # Units in which the step and the value have size 1 make every tolerance relative.
    slope = float(np.abs(g).max())
    curvature = float(max(H.max(), -H.min()))
    length = max(np.sqrt(slope / M), curvature / M) or 1.0
    if slope and (np.einsum("jii->ji", H) >= 0).all():
        length = min(length, slope / curvature) if curvature else length
    height = slope * length + curvature * length**2 + M * length**3
    H *= length**2 / height
    model = CubicModel(
        offsets=(c - c.max())[None] / height,
        gradients=g[None] * (length / height),
        hessians=DenseHessians(H[None]),
        M=np.array([M * length**3 / height]),
        region=Region.everywhere(1, g.shape[1]),
    )
    with np.errstate(all="ignore"):
        found = steps.solve(model, np.ones(1, dtype=bool))
    if not found.solved[0]:
        raise SolverError(
            f"The solver '{steps.conic_solver.name}' failed on the step's program "
            f"({steps.conic_solver.last_failure}). Try solver='DUAL' or another conic solver."
        )
    if not found.certified[0]:
        goal = float((found.value - allowed_gap(model, found, polish or stats.solver == DUAL))[0])
        bound, weights = search_weights(model, found.d[0], goal)
        found.lower_bound[0] = min(max(found.lower_bound[0], bound), found.value[0])
        if weights is not None:
            found.multipliers[0], found.certified[0] = weights, True
    d = found.d[0] * length
    return Step(
        d=d,
        value=float(found.value[0] * height + c.max()),
        lower_bound=float(found.lower_bound[0] * height + c.max()),
        certified=bool(found.certified[0]),
        r=float(np.linalg.norm(d)),
        weights=found.multipliers[0],
        stats=stats,
        radii=found.radii_of(0, unit=length),
    )


def checked_model(
    gradients: ArrayLike, hessians: ArrayLike, M: float, offsets: ArrayLike | None
) -> tuple[Array, Array, float, Array]:
    """The model's data as fresh arrays with symmetric Hessians, or an error naming the argument."""
    g = finite_array(gradients, "gradients")
    if g.ndim != 2 or not g.size:
        raise ArgumentError(f"gradients must have the shape (rows, variables), not {g.shape}.")
    n_rows, n = g.shape
    check_size(n, n_rows)
    H = finite_array(hessians, "hessians")
    if H.shape != (n_rows, n, n):
        raise ArgumentError(f"hessians must have the shape {(n_rows, n, n)}, not {H.shape}.")
    weight = finite_array(M, "M")
    if weight.ndim or not weight > 0:
        raise ArgumentError(f"M must be one positive number, not {M!r}.")
    c = np.zeros(n_rows) if offsets is None else finite_array(offsets, "offsets")
    if c.shape != (n_rows,):
        raise ArgumentError(f"offsets must have the shape {(n_rows,)}, not {c.shape}.")
    return g, (H + H.swapaxes(1, 2)) / 2, float(weight), c
