"""What `front[key]` and `solution[key]` give for a name or an expression."""

import copy
from typing import TYPE_CHECKING, Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvxcubic.arrays import Array, dense
from cvxcubic.errors import ArgumentError
from cvxcubic.results.export import column_names
from cvxcubic.results.layout import Layout
from cvxcubic.trees import is_opaque, post_order

if TYPE_CHECKING:
    from cvxcubic.results.front import Front
    from cvxcubic.results.solution import Solution

Key: TypeAlias = str | cp.Expression | cp.Minimize | cp.Maximize
#: The most names that an error lists.
MOST_LISTED = 10


def look_up(key: Key, result: "Front | Solution", statuses: Array) -> Any:
    """With the leading axis of a front, or none. A name that is shared means the variable."""
    layout, x = result.layout, result.x
    if isinstance(key, cp.Minimize | cp.Maximize):
        key = key.expr
    if isinstance(key, cp.Expression) and not isinstance(key, cp.Variable):
        rows = [evaluate(key, row, layout) for row in np.atleast_2d(x)]
        return np.array(rows).reshape((*x.shape[:-1], *key.shape))[()]
    if not isinstance(key, str) or any(slot.name == key for slot in layout.slots):
        return layout.extract(x, key)
    if key in result.names:
        return np.take(result.f, result.names.index(key), axis=-1)
    headings = column_names(result.names, layout)
    if key not in headings:
        variables = [slot.name for slot in layout.slots[:MOST_LISTED]]
        raise ArgumentError(
            f"'{key}' is not a variable or an objective of this problem, or a column of "
            f"to_frame(). Its variables are {variables} and its objectives are "
            f"{list(result.names)}."
        )
    if key == headings[-1]:
        return statuses.copy()[()]
    numbers = [result.f, x, result.weights, np.expand_dims(result.criticality, -1)]
    return np.take(np.concatenate(numbers, axis=-1), headings.index(key), axis=-1)


def evaluate(expression: cp.Expression, x: Array, layout: Layout) -> Array:
    """The value at one point, at any depth, and without touching the user's variables."""
    values: dict[int, Any] = {}
    with np.errstate(all="ignore"):
        for part in post_order([expression], lambda each: () if is_opaque(each) else each.args):
            if isinstance(part, cp.Variable):
                values[id(part)] = layout.extract(x, part)
            elif is_opaque(part):
                values[id(part)] = _by_private_copy(part, x, layout)
            elif part.args:
                values[id(part)] = _applied(part, [values[id(arg)] for arg in part.args])
            else:
                values[id(part)] = _given(part)
    return np.reshape(dense(values[id(expression)]), expression.shape)


def _given(leaf: Any) -> Any:
    if (value := leaf.value) is None:
        raise ArgumentError(f"The parameter '{leaf.name()}' has no value. Give it one.")
    return value


def _applied(atom: Any, values: list[Any]) -> Any:
    """Some atoms raise outside their domains, where others give NaN."""
    try:
        return atom.numeric(values)
    except (ValueError, np.linalg.LinAlgError):
        return np.full(atom.shape, np.nan)


def _by_private_copy(atom: Any, x: Array, layout: Layout) -> Any:
    twins = {id(each): cp.Variable(each.shape) for each in atom.variables()}
    for variable in atom.variables():
        twins[id(variable)].save_value(layout.extract(x, variable))
    return copy.deepcopy(atom, dict(twins)).value
