"""The ε-constraint form: minimise one objective, with the others held under limits."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.forms import Form, under_limits
from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Solution
from .._runtime.compile import compiled
from .._runtime.trees import frozen
from .._solver import SMALL, Minimum, Task, best_minimum, cold_start, make_box
from .implicit import shielded
from .implied import as_weighted
from .weighted import to_solution


def epsilon_form(program: Program, objective: int, limits: Array) -> Form:
    alone = jnp.eye(program.q, dtype=program.dtype)[objective]
    return under_limits(program, alone, [i for i in range(program.q) if i != objective], limits)


def default_starts(program: Program) -> int:
    return 8 if program.n <= SMALL else 1


@compiled("objective", "starts")
def compiled_solve_epsilon(
    problem: Traced, limits: Array, objective: int, starts: int | None
) -> Solution:
    program, names = flatten(problem), problem.names
    scaled = limits.reshape(-1) / jnp.delete(program.units, objective)
    fixed = frozen(epsilon_form(program, objective, scaled))
    box = make_box(fixed.program)
    start, restarts = cold_start(fixed.program, box), (starts or default_starts(program)) - 1
    minimum = best_minimum(fixed.program, box, Task(fixed.weights, start, restarts)).minimum

    def report(program: Program, limits: Array, minimum: Minimum) -> Solution:
        form = epsilon_form(program, objective, limits)
        return to_solution(as_weighted(program, form, minimum.point), minimum, names)

    return shielded(report, minimum.success, program, scaled, minimum)


def grid(q: int, divisions: int) -> np.ndarray:
    """Limits on all objectives but the first, as shares of their ranges.

    No share is 0, where a single point is feasible, and not all are 1. The objectives' own
    minimisers stand in for those.
    """
    shares = (np.indices((divisions,) * (q - 1)).reshape(q - 1, -1).T[:-1] + 1) / divisions
    return np.pad(shares, ((0, 0), (1, 0)))
