"""The weighted sum: one solution."""

import jax.numpy as jnp
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Multipliers, Solution
from .._runtime.arrays import to_host
from .._runtime.compile import compiled, stepwise
from .._runtime.trees import frozen
from .._solver import BatchSolver, Effort, ExternalSolver, Minimum
from .implicit import shielded
from .smooth import Smooth, active_set, with_derivatives


def solution_at(problem: Traced, weights: Array, external: ExternalSolver | None) -> Solution:
    return _report(problem, weights, from_start(*frozen((problem, weights)), external, False))


@stepwise("external", "tangent")
def from_start(
    problem: Traced, weights: Array, external: ExternalSolver | None, tangent: bool
) -> Minimum:
    solver = BatchSolver.of(flatten(problem), external)
    return solver.solve_one(to_host(weights), effort=Effort(tangent=tangent))


@compiled(light=True)
def _report(problem: Traced, weights: Array, minimum: Minimum) -> Solution:
    names = problem.names

    def report(program: Program, weights: Array, minimum: Minimum) -> Solution:
        return to_solution(
            with_derivatives(active_set(program, weights, minimum.point)), minimum, names
        )

    return shielded(report, minimum.success, flatten(problem), weights, minimum)


def to_solution(smooth: Smooth, minimum: Minimum, names: tuple[str, ...]) -> Solution:
    program, weights, point, _ = smooth.problem
    minimum = smooth.problem.checked(minimum)
    z = jnp.where(point.fixed, -smooth.gradient(), 0)
    lower, upper = (program.unravel(jnp.maximum(side * z, 0)) for side in (-1, 1))
    y = jnp.split(smooth.y, [program.inequalities, program.constraints])
    return Solution(
        x=program.unravel(smooth.reported_x()),
        f=smooth.reported_f(),
        weights=weights,
        multipliers=Multipliers(y[0][: program.first_max_row], y[1], lower, upper),
        residual=smooth.residual(),
        success=minimum.success,
        _code=minimum.status,
        names=names,
        iterations=minimum.iterations,
    )
