"""One point of the front, from a target."""

import jax.numpy as jnp
import numpy as np

from .._model.hints import Levels
from .._model.problem import Problem, describe, labelled, traced
from .._pareto.target import target_solution
from .._results import Solution, Status
from .._results.words import Wishes
from .._runtime.trees import as_array, is_traced
from .arguments import read_levels, read_restarts
from .cautions import warn_of_doubt, warn_of_failures, warn_of_units
from .extremes import judged, required_extremes
from .running import run


def solve_target(
    problem: Problem, target: Levels | None = None, *, restarts: int | None = None
) -> Solution:
    """The point of the front that minimises maxᵢ (fᵢ − targetᵢ) / scaleᵢ.

    Unlike a knee, it is a balanced compromise on a straight or hollow front too. The objectives'
    units decide it: see `normalize`.

    Args:
        problem: the problem.
        target: q values or a dict, in the user's units. What is left out is the objective's best.
            A target that can be beaten is beaten.
        restarts: as for `find_knee`.

    Returns:
        The best solution found. Its `weights` are the implied ones, and sum to 1. Printed, it
        says which targets it misses.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(f"{snee.solve_target(problem, {'cost': 0, 'wait': 2}).x:.2f}")
        0.50
    """
    q, dtype = describe(problem)
    restarts = read_restarts(restarts)
    wished = read_levels(problem, target, "target")
    levels = wished
    known = None
    if len(wished) < q:
        known = required_extremes(problem, restarts, "solve_target", "Give every one a `target`.")
        levels = dict(enumerate(known.best)) | wished
        if is_traced(known.status):
            levels[0] = jnp.where(known.status <= Status.INFEASIBLE, levels[0], np.nan)
        elif not is_traced(known):
            warn_of_units(problem, np.abs(known.worst - known.best))
    values = as_array([levels[i] for i in range(q)], dtype)
    solution, doubt = run(target_solution, problem, values, restarts)
    warn_of_failures(problem, solution, "The solve")
    warn_of_doubt(problem, doubt)
    solution = judged(problem, labelled(problem, solution), known)
    if not is_traced(solution, wished):
        targets = {index: float(value) for index, value in wished.items()}
        vars(solution)["_wishes"] = Wishes(targets, traced(problem).signs)
    return solution
