"""The sizes beyond which a model is refused, before its memory is taken."""

from cvxcubic.arrays import Array
from cvxcubic.errors import ModelError

#: The most nonzeros in a sparse model's derivatives. Each takes about 100 bytes in a run.
MOST_NONZEROS = 20_000_000
#: The most in its factorization, of which QDLDL holds about two copies of 16 bytes each.
MOST_FACTOR_NONZEROS = 50_000_000
#: The most numbers in one stack of dense Hessians (800 MB).
MAX_HESSIAN_ENTRIES = 100_000_000
#: The most numbers in the constraints' dense Jacobian (400 MB), of which a step holds several.
MAX_CONSTRAINT_ENTRIES = 50_000_000
#: Every equality is a row and a column of a step's dense linear system (800 MB for this many).
MAX_EQUALITIES = 10_000


class TooLarge(ModelError):
    """The dense route cannot take the model."""


def fits_densely(n: int, p: int, equality: Array) -> bool:
    is_small = p * n * n <= MAX_HESSIAN_ENTRIES and len(equality) * n <= MAX_CONSTRAINT_ENTRIES
    return is_small and bool(equality.sum() <= MAX_EQUALITIES)


def check_size(n: int, rows: int) -> None:
    """Refuse a problem whose dense Hessians would not fit, before anything is allocated."""
    if rows * n * n > MAX_HESSIAN_ENTRIES:
        most = int((MAX_HESSIAN_ENTRIES / rows) ** 0.5)
        raise TooLarge(
            f"The problem has {n:,} variables, which is too large: the method stores {rows} dense "
            f"Hessians, and the size limit for that many is {most:,} variables. A sparse "
            "model may be far larger, if route, solver and method are left out."
        )


def check_rows(n: int, rows: int, equalities: int = 0) -> None:
    """Refuse constraints, other than bounds, whose dense form would not fit, before it is made."""
    advice = "Use fewer constraints, or write a convex model and leave route and solver out."
    if rows * n > MAX_CONSTRAINT_ENTRIES:
        raise TooLarge(
            f"The problem has {rows:,} constraint rows, which is too large: cubic steps store them "
            f"densely, and the size limit for {n:,} variables is {MAX_CONSTRAINT_ENTRIES // n:,} "
            f"rows. {advice}"
        )
    if equalities > MAX_EQUALITIES:
        raise TooLarge(
            f"The problem has {equalities:,} equality constraints, which is too large: cubic steps "
            f"solve them as one dense system, and the size limit is {MAX_EQUALITIES:,}. {advice}"
        )


class NotSparse(ModelError):
    """The sparse route cannot take the model. The dense one may."""


def check_nonzeros(count: float, what: str, most: int = MOST_NONZEROS) -> None:
    if count > most:
        raise NotSparse(
            f"The problem is too large, and too dense for its size: {what} would have about "
            f"{int(count):,} nonzeros, and the size limit is {most:,}. Use fewer variables, or "
            "give intermediate results their own, so that each constraint holds only a few."
        )
