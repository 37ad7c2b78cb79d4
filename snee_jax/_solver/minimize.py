"""x(λ): a local minimum of one weighted sum.

Newton's method judges every result. What brings it close enough depends on the kind of problem:
see `quadratic_program.py` and `rounds.py`. Those are imported as they are traced, because jaxopt is
slow to import, and a program from the cache on disk does without it.
"""

import jax.numpy as jnp
from jax import Array

from .._model.kinks.roughness import RELU
from .._model.program import Program
from .._numerics.vectors import positive_or
from .._results import Status
from .._runtime.control import varies_like
from .._runtime.progress import tick
from .external import ExternalSolver
from .minimum import EXACT, Effort, Minimum, once_feasible
from .point import Box, Point
from .poles import short_of_poles
from .starts import SMALL


def minimize(
    program: Program,
    box: Box,
    weights: Array,
    start: Point,
    external: ExternalSolver | None = None,
    needed: Array | bool = True,
    effort: Effort = EXACT,
) -> Minimum:
    """A local minimum of weights · f, and its derivatives with respect to the weights."""
    from .quadratic_program import minimize_quadratic
    from .rounds import minimize_in_rounds

    if program.has_relu and external is None:
        raise ValueError(RELU)
    are_valid = (weights >= 0).all() & (positive_or(weights.sum(), 0) > 0)
    fault = program.requiring(are_valid).fault
    needed = tick(program.watch, needed & (fault != Status.INVALID_INPUT))
    needed &= varies_like((program, weights, start))

    if program.quadratic and external is None:
        result = minimize_quadratic(program, box, weights, start, needed, effort)
    else:
        result = minimize_in_rounds(program, box, weights, start, external, needed, effort)
    if program.may_have_poles and not program.convex and program.visible <= SMALL:
        result = short_of_poles(program, box, weights, result, effort)

    status = once_feasible(result.status, box.is_feasible)
    # An infeasible problem also spoils `normalize`, and is the cause worth naming.
    is_at_fault = (fault != Status.SUCCESS) & (status != Status.INFEASIBLE)
    return result._replace(status=jnp.where(is_at_fault, fault, status).astype(jnp.int32))
