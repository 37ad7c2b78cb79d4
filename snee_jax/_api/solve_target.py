"""One point of the front, from a target."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._model.problem import Problem, describe, labelled
from .._pareto.target import target_solution
from .._results import Solution, Status
from .._runtime.trees import as_array, is_traced
from .arguments import read_levels, read_restarts
from .assess import corners, judged
from .cautions import explain, warn_of_doubt, warn_of_failures, warn_of_units
from .running import run


def solve_target(problem: Problem, target: Any = None, *, restarts: int | None = None) -> Solution:
    """The point of the front that minimises maxᵢ (fᵢ − targetᵢ) / scaleᵢ.

    Unlike a knee, it is a balanced compromise on a straight or hollow front too. The objectives'
    units decide it: see `normalize`.

    Args:
        problem: the problem.
        target: q values or a dict, in the user's units. What is left out is the objective's best.
            A target that can be beaten is beaten.
        restarts: as for `find_knee`.

    Returns:
        The best solution found. Its `weights` are the implied ones, and sum to 1.
    """
    (q, dtype), restarts = describe(problem), read_restarts(restarts)
    levels, known = read_levels(problem, target, "target"), None
    if len(levels) < q:
        own, farthest, status = corners(problem, restarts)
        if not is_traced(status) and status not in (Status.SUCCESS, Status.INFEASIBLE):
            raise ValueError(
                "`solve_target` found no best value of some objective. Give every one a `target`. "
                f"({explain(problem, status)})"
            )
        levels, known = dict(enumerate(own.diagonal())) | levels, (own, farthest)
        if is_traced(status):
            levels[0] = jnp.where(status <= Status.INFEASIBLE, levels[0], np.nan)
        elif not is_traced(own):
            warn_of_units(problem, np.abs(farthest.diagonal() - own.diagonal()))
    values = as_array([levels[i] for i in range(q)], dtype)
    solution, doubt = run(target_solution, problem, values, restarts)
    warn_of_failures(problem, solution, "The solve")
    warn_of_doubt(problem, doubt)
    return judged(problem, labelled(problem, solution), known)
