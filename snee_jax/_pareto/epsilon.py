"""The ε-constraint form: minimise one objective, with the others held under limits."""

import numpy as np
from jax import Array

from .._model.goals import Goal
from .._model.program import flatten
from .._model.traced import Traced
from .._results import Solution
from .._runtime.arrays import YES, to_host, xp
from .._runtime.compile import stepwise
from .._runtime.trees import frozen
from .._solver import BatchSolver, Multistart
from . import ceilings
from .implied import solution_under
from .ties import Settled


def epsilon_solution(
    problem: Traced, limits: Array, objective: int, restarts: int | None
) -> tuple[Solution, Array]:
    """`limits` are on the other objectives, in the user's units. Also gives the `Doubt`."""
    goal = _goal(problem, limits, objective)
    row, doubt = _solve(*frozen((problem, goal)), objective, restarts)
    return solution_under(problem, goal, row.proxy_weights, row), doubt


@stepwise("objective")
def _goal(problem: Traced, limits: Array, objective: int) -> Goal:
    limits = to_host(limits).reshape(-1)
    units = xp.delete(flatten(problem).units, objective)
    scaled = xp.where(xp.isfinite(limits), limits, np.nan) / units
    return Goal.under(xp.insert(scaled, objective, np.inf))


@stepwise("objective", "restarts")
def _solve(
    problem: Traced, goal: Goal, objective: int, restarts: int | None
) -> tuple[Settled, Array]:
    program = flatten(problem)
    multistart = Multistart(BatchSolver.of(program, goal=to_host(goal)), restarts)
    weights = xp.eye(program.q + 1, dtype=program.dtype)[objective]
    first = ceilings.UnderCeilings(multistart.begin(multistart.request(weights)), YES)
    best = multistart.solver.run(ceilings.stages(multistart), first).multistart.best
    return Settled.at(weights, best.minimum.without_tangent()), best.doubt(weights)


def grid(q: int, divisions: int) -> np.ndarray:
    """Limits on all objectives but the first, as shares of their ranges.

    No share is 0, where a single point is feasible, and not all are 1. The objectives' own
    minimisers stand in for those.
    """
    shares = (np.indices((divisions,) * (q - 1)).reshape(q - 1, -1).T[:-1] + 1) / divisions
    return np.pad(shares, ((0, 0), (1, 0)))
