"""Walking CVXPY expressions without recursion."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import cvxpy as cp

T = TypeVar("T")

#: Their values need a solve, or write to variables.
_OPAQUE = frozenset({"perspective", "SuppFuncAtom", "indicator", "PartialProblem"})


def is_opaque(expression: Any) -> bool:
    return type(expression).__name__ in _OPAQUE


def post_order(roots: Iterable[T], children: Callable[[T], Sequence[T]]) -> list[T]:
    """Everything below the roots, once each, children first and from left to right."""
    order: list[T] = []
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        item, expanded = stack.pop()
        if expanded:
            order.append(item)
        elif id(item) not in seen:
            seen.add(id(item))
            stack.append((item, True))
            stack.extend((child, False) for child in reversed(children(item)))
    return order


def operands(expression: Any) -> list[Any]:
    """A CVXPY expression's arguments, with those that CVXPY keeps as attributes."""
    if type(expression).__name__ == "PartialProblem":  # Its one argument is a whole problem.
        return []
    if isinstance(expression, cp.Power):
        return [*expression.args, expression.p]
    if isinstance(expression, cp.huber):
        return [*expression.args, expression.M]
    return list(expression.args)
