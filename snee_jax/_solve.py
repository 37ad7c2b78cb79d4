"""One point of the front, from weights."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from . import _inputs
from ._compile import compiled
from ._implicit import Smooth, differentiable, frozen, shielded
from ._problem import Problem, describe
from ._program import Program, flatten
from ._results import Multipliers, Solution, warn_of_failures
from ._solver import Minimum, Stock, cold_start, make_box, minimize


def solve(problem: Problem, weights: Any, *, solver: Any = None) -> Solution:
    """Minimises the weighted sum of the scaled objectives, locally, from `problem.x0`.

    Args:
        problem: the problem.
        weights: q non-negative numbers. They need not sum to 1.
        solver: a jaxopt solver (class, instance or factory) or an optax optimiser, to run in
            place of the built-in method. Newton's method then finishes and checks its answer.
    """
    weights = _inputs.read_weights(weights, *describe(problem))
    solution = _solve(problem, weights, read_solver(solver))
    warn_of_failures(solution, "The solve")
    return solution


def read_solver(solver: Any) -> Stock | None:
    return None if solver is None else Stock(solver)


@compiled("stock")
def _solve(problem: Problem, weights: Array, stock: Stock | None) -> Solution:
    program = flatten(problem)
    minimum = from_start(program, weights, stock)

    def report(program: Program, weights: Array, minimum: Minimum) -> Solution:
        return to_solution(differentiable(program, weights, minimum), minimum, problem.names)

    return shielded(report, minimum.success, program, weights, minimum)


def from_start(program: Program, weights: Array, stock: Stock | None) -> Minimum:
    program = frozen(program)
    box = make_box(program)
    return minimize(program, box, frozen(weights), cold_start(program, box), stock)


def to_solution(smooth: Smooth, minimum: Minimum, names: tuple[str, ...]) -> Solution:
    program, weights, point = smooth.problem
    z = jnp.where(point.z != 0, -smooth.gradient(), 0)
    lower, upper = (program.unravel(jnp.maximum(side * z, 0)) for side in (-1, 1))
    y = jnp.split(smooth.y, [program.inequalities])
    return Solution(
        x=program.unravel(smooth.reported_x()),
        f=smooth.reported_f(),
        weights=weights,
        multipliers=Multipliers(y[0], y[1], lower, upper),
        residual=smooth.residual(),
        success=minimum.success,
        _code=minimum.status,
        names=names,
    )
