"""A record of arithmetic, which can be replayed on CasADi symbols."""

import operator
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from cvxcubic.arrays import Array

#: Past these, building scalar Hessians costs more than differencing vectorized code.
MOST_OPERATIONS = 100_000
MOST_OPERATIONS_TIMES_VARIABLES = 4_000_000
#: A result that depends on more variables than this counts as a long sum.
MOST_SOURCES = 40
#: Two branches meet where their condition switches if their difference is its multiple to this.
PROPORTIONAL = 1e-9

Operation = Callable[..., Any]
#: A number, or the position of a variable or of an earlier step's result.
Reference = int | float

#: CasADi averages the slopes at a kink, so the peak of -abs(x) would pass for a flat point.
_ONE_SIDED: dict[Operation, Operation] = {
    ca.fabs: lambda x: x * (1 - 2 * (x < 0)),
    ca.fmax: lambda a, b: ca.if_else(a < b, b, a),
    ca.fmin: lambda a, b: ca.if_else(b < a, b, a),
}
_ROUGH = {*_ONE_SIDED, ca.floor, ca.ceil, ca.sign, ca.if_else, operator.lt, operator.le}
_LINEAR = {operator.add, operator.sub, operator.neg}


class Untraceable(TypeError):
    """The code needs a real number, or is too long to record."""


class Step(NamedTuple):
    operation: Operation
    arguments: tuple[Reference, ...]


class Tape:
    """The n variables have the first positions, and the steps those that follow."""

    def __init__(self, n: int, most: int | None = None) -> None:
        self.n = n
        self.steps: list[Step] = []
        self.outputs: list[Reference] = []
        self._most = most or min(MOST_OPERATIONS, MOST_OPERATIONS_TIMES_VARIABLES // n)

    def record(self, operation: Operation, arguments: Sequence[Reference]) -> int:
        if len(self.steps) >= self._most:
            raise Untraceable("The function is too long to trace.")
        self.steps.append(Step(operation, tuple(arguments)))
        return self.n + len(self.steps) - 1

    @property
    def is_smooth(self) -> bool:
        return not any(step.operation in _ROUGH for step in self.steps)

    def step(self, reference: Reference) -> Step | None:
        is_step = isinstance(reference, int) and reference >= self.n
        return self.steps[int(reference) - self.n] if is_step else None

    def replay(
        self, x: Any, change: Callable[[int, Any], Any] = lambda _, result: result
    ) -> Callable[[Sequence[Reference]], Any]:
        """Gives the column of any references. `change` may replace the result at a position."""
        results = list(ca.vertsplit(x))

        def resolved(references: Sequence[Reference]) -> list[Any]:
            return [results[r] if isinstance(r, int) else ca.SX(r) for r in references]

        for operation, arguments in self.steps:
            result = _ONE_SIDED.get(operation, operation)(*resolved(arguments))
            results.append(change(len(results), result))
        return lambda references: ca.vertcat(ca.SX(0, 1), *resolved(references))

    def long_sums(self, hidden: Container[int]) -> list[int]:
        """The positions of the results that depend on many variables and are used non-linearly.

        As variables of their own they keep the Hessian sparse, as do the `hidden` positions.
        """
        sources: list[frozenset[int] | None] = [frozenset([each]) for each in range(self.n)]
        found = []
        for position, (operation, arguments) in enumerate(self.steps, self.n):
            varying = [each for each in arguments if isinstance(each, int)]
            is_scaling = operation is operator.mul or (
                operation is operator.truediv and isinstance(arguments[1], float)
            )
            if not (
                operation in _LINEAR or position in hidden or (is_scaling and len(varying) < 2)
            ):
                for each in dict.fromkeys(each for each in varying if sources[each] is None):
                    found.append(each)
                    sources[each] = frozenset([each])
            parts = [sources[each] for each in varying]
            known = frozenset().union(*filter(None, parts))
            is_wide = None in parts or len(known) > MOST_SOURCES
            sources.append(
                frozenset([position]) if position in hidden else None if is_wide else known
            )
        return sorted(found)

    def recognize_kinks(self, points: Array) -> None:
        """Turn each choice such as `where(g < 0, -g, 0)` into the maximum or minimum that it is."""
        choices = [
            (index, *condition.arguments, *step.arguments[1:])
            for index, step in enumerate(self.steps)
            if step.operation is ca.if_else
            and (condition := self.step(step.arguments[0]))
            and condition.operation in (operator.lt, operator.le)
        ]
        if not choices:
            return
        x = ca.SX.sym("x", self.n)
        column = self.replay(x)([reference for choice in choices for reference in choice[1:]])
        values = np.array(ca.Function("choices", [x], [column])(points.T)).reshape(
            len(choices), 4, -1
        )
        with np.errstate(all="ignore"):
            ratios = (values[:, 2] - values[:, 3]) / (values[:, 0] - values[:, 1])
        for (index, *references), found in zip(choices, ratios, strict=True):
            found = found[np.isfinite(found)]
            if len(found) > 2 and np.ptp(found) < PROPORTIONAL * np.abs(found[0]):
                self.steps[int(index)] = Step(
                    ca.fmax if found[0] < 0 else ca.fmin, tuple(references[2:])
                )
