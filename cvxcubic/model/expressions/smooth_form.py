"""Convex constraints that are also twice differentiable everywhere."""

from dataclasses import replace

import numpy as np

from cvxcubic.arrays import dense
from cvxcubic.model.expressions.constraints import Condition
from cvxcubic.model.expressions.objectives import first_kink
from cvxcubic.model.expressions.tree.constants import Constants
from cvxcubic.model.expressions.tree.domains import floors, is_polynomial
from cvxcubic.model.expressions.tree.graph import Node, walk, without_false_kink


def smooth_form(
    condition: Condition, constants: Constants, *, with_norms: bool = False
) -> Condition | None:
    """The same set as a smooth inequality, or None if it has a kink or a domain with an edge."""
    if condition.kind != "<=":
        return None
    root = _squared_ball(condition.args[0]) or condition.args[0]
    if first_kink(root, or_norm=not with_norms) is not None:
        return None
    for node in walk([root]):
        edged = node.degree and any(node.args[i].degree for i in floors(node, constants))
        if node.kind == "geo_mean" or (edged and not is_polynomial(node, constants)):
            return None
    return replace(condition, args=(root,))


def _squared_ball(root: Node) -> Node | None:
    """|u|^2 - r^2 in place of |u| - r, which has a kink at the centre."""
    if root.kind != "add" or len(root.args) != 2:
        return None
    norm, offset = root.args
    if norm.kind != "pnorm" or norm.atom.p != 2 or offset.value is None:
        return None
    radius = -dense(offset.value)
    if not (radius > 0).all():
        return None
    square = without_false_kink(
        Node("power", None, [norm, Node.constant(np.array(2.0))], norm.shape)
    )
    return root.with_args([square, Node.constant(-(radius**2))])
