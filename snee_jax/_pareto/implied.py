"""The solution under a `Goal`, as a stationary point of a weighted sum.

The multipliers of the objectives' own rows add to their weights. These implied weights are the
normal of the front, also in a hollow, where no weighted sum has its minimum.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from .._model.goals import Goal, new_rows, with_goal
from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Solution
from .._runtime.compile import compiled
from .._runtime.trees import frozen
from .._solver import Point
from .implicit import shielded
from .smooth import ActiveSet, Smooth, active_set, with_derivatives
from .ties import Settled, moving_like
from .weighted import to_solution


def implied(program: Program, goal: Goal, weights: Array, point: Point) -> tuple[Array, Point]:
    """The implied weights, which sum to 1, and the plain program's point. It takes rows too."""
    shortfalls, ceilings = new_rows(program)
    sums = weights[..., :-1] + point.y[..., shortfalls] * goal.slopes + point.y[..., ceilings]
    total = sums.sum(-1, keepdims=True)
    own = np.r_[: shortfalls.start, ceilings.stop : point.y.shape[-1]]
    return sums / total, Point(
        x=point.x[..., :-1],
        y=point.y[..., own] / total,
        active=point.active[..., own],
        side=point.side[..., :-1],
        slope=None if program.piece is None else point.slope,
    )


def as_weighted(program: Program, goal: Goal, weights: Array, point: Point) -> Smooth:
    """The plain program's solution at the implied weights, with its derivatives."""
    x, y = with_derivatives(active_set(with_goal(program, goal), weights, point)).unknowns
    weights, moving = implied(program, goal, weights, point._replace(x=x, y=y))
    return Smooth(ActiveSet(program, weights, frozen(moving)), moving[:2], moving[:2])


@compiled(light=True)
def solution_under(problem: Traced, goal: Goal, weights: Array, row: Settled) -> Solution:
    """The `Solution` that is reported for a minimum under the goal."""
    names = problem.names

    def report(program: Program, goal: Goal, weights: Array, row: Settled) -> Solution:
        def solution(program: Program, goal: Goal, weights: Array, point: Point) -> Solution:
            return to_solution(as_weighted(program, goal, weights, point), row.minimum, names)

        fixed = frozen(program).replace(differentiated=False)
        exact = solution(fixed, frozen(goal), weights, row.minimum.point)
        if not program.differentiated:
            return exact
        proxy = solution(program, goal, row.proxy_weights, row.proxy)
        parts: dict[str, Any] = {
            name: jax.tree.map(moving_like, getattr(exact, name), getattr(proxy, name))
            for name in ("x", "f", "weights", "multipliers")
        }
        return dataclasses.replace(exact, **parts)

    return shielded(report, row.minimum.success, flatten(problem), goal, weights, row)
