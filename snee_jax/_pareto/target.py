"""The point of the front whose largest shortfall from a target is least (Wierzbicki 1980)."""

from typing import Any

import numpy as np
from jax import Array

from .._model.goals import Goal
from .._model.program import flatten
from .._model.traced import Traced
from .._results import Solution
from .._runtime.arrays import to_host, xp
from .._runtime.compile import stepwise
from .._runtime.trees import frozen, take
from .._solver import BatchSolver
from .efficient import Efficient, efficient_points
from .implied import solution_under


def target_solution(problem: Traced, target: Array, restarts: int | None) -> tuple[Solution, Array]:
    """`target` is in the user's units. Also gives the `Doubt`."""
    goal = _goal(problem, target)
    # All the weight is on the largest shortfall, and the objectives themselves only break ties.
    weights: Any = np.eye(target.size + 1, dtype=target.dtype)[-1]
    point = _solve(*frozen((problem, goal)), weights, restarts)
    return solution_under(problem, goal, weights, point.settled), point.doubt


@stepwise()
def _goal(problem: Traced, target: Array) -> Goal:
    units = flatten(problem).units
    return Goal.toward(to_host(target) / units, xp.ones_like(units))


@stepwise("restarts")
def _solve(problem: Traced, goal: Goal, weights: Array, restarts: int | None) -> Efficient:
    solver = BatchSolver.of(flatten(problem), goal=to_host(goal))
    return take(efficient_points(solver, weights[None], restarts, xp.ones_like(weights)), 0)


def lattice_steps(q: int, divisions: int) -> Any:
    """From the ideal point along each edge of the cube. With two objectives it may end in ½."""
    return divisions / 2 if q == 2 else -(-divisions // 2)


def lattice_size(q: int, divisions: int) -> int:
    steps = lattice_steps(q, divisions)
    return divisions + 1 if q == 2 else (steps + 1) ** q - steps**q


def lattice(q: int, divisions: int) -> np.ndarray:
    """Targets as shares of the ranges, in an order that snakes.

    They are evenly spaced on the faces of the unit cube that meet at the ideal point. Seen along
    the diagonal those cover the whole cube, of which the simplex covers only a part.
    """
    if q == 2:
        return (np.linspace(-1, 1, divisions + 1)[:, None] * [-1, 1]).clip(min=0)
    steps = lattice_steps(q, divisions)
    faces = []
    for zero in range(q):  # the first entry that is zero
        rows = np.zeros((1, 0), int)
        for axis in range(q):
            values = np.arange(axis < zero, 1 if axis == zero else steps + 1)
            turned = np.arange(len(rows))[:, None] % 2
            column = np.where(turned, values[::-1], values).ravel()
            rows = np.column_stack([rows.repeat(len(values), 0), column])
        faces.append(rows)
    return np.concatenate(faces) / steps
