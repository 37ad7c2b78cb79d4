"""The weighted sum: one solution."""

import jax.numpy as jnp
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Multipliers, Solution
from .._runtime.compile import compiled
from .._runtime.trees import frozen
from .._solver import Effort, Minimum, Stock, best_minimum, cold_start, make_box
from .implicit import shielded
from .smooth import Smooth, follow


@compiled("stock")
def compiled_solve(problem: Traced, weights: Array, stock: Stock | None) -> Solution:
    program, names = flatten(problem), problem.names
    minimum = from_start(program, weights, stock, tangent=False)

    def report(program: Program, weights: Array, minimum: Minimum) -> Solution:
        return to_solution(follow(program, weights, minimum.point), minimum, names)

    return shielded(report, minimum.success, program, weights, minimum)


def from_start(
    program: Program, weights: Array, stock: Stock | None, tangent: bool = True
) -> Minimum:
    program = frozen(program)
    box = make_box(program)
    start, effort = cold_start(program, box), Effort(tangent=tangent)
    return best_minimum(program, box, frozen(weights), start, stock=stock, effort=effort).minimum


def to_solution(smooth: Smooth, minimum: Minimum, names: tuple[str, ...]) -> Solution:
    program, weights, point = smooth.problem
    z = jnp.where(point.fixed, -smooth.gradient(), 0)
    lower, upper = (program.unravel(jnp.maximum(side * z, 0)) for side in (-1, 1))
    y = jnp.split(smooth.y, [program.inequalities, program.constraints])
    return Solution(
        x=program.unravel(smooth.reported_x()),
        f=smooth.reported_f(),
        weights=weights,
        multipliers=Multipliers(y[0][: program.first_peak], y[1], lower, upper),
        residual=smooth.residual(),
        success=minimum.success,
        _code=minimum.status,
        names=names,
    )
