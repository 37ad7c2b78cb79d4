"""What a descent does differently where solves are matrix-free, and so costly.

Its solves are inexact until it is near its knee, and it does not locate a jump precisely.
"""

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, norm
from .._results import Status
from .._runtime.control import select
from .._solver import Box, Point
from .descent import Descent, Phase, steepness
from .grid import to_weights

# Steps, as the change that they could make in log MCF:
_INEXACT_STEP = 1e-2  # a shorter one needs exact solves
_JUMP_WIDTH = 2e-2  # failed steps that have shrunk the radius to this have met a jump


def predict(program: Program, box: Box, floor: Array, descent: Descent) -> Point:
    """A start for the trial: the best point moved along dx/dλ, if that is lower."""
    best = descent.best.minimum
    weights = to_weights(descent.trial, floor)
    change = weights - to_weights(descent.best.position, floor)
    moved = box.clip(best.point.x + dot(best.tangent.x, change))
    is_lower = best.success & (dot(weights, program.objectives(moved) - best.f) < 0)
    return best.point._replace(x=jnp.where(is_lower, moved, best.point.x))


def finish(descent: Descent, inexact: Array, is_convex: Array) -> tuple[Descent, Array]:
    """Ends a descent at a jump, and repeats its best solve exactly once it is near its knee.

    Also says whether its next solve may still be inexact.
    """
    best = descent.best
    steep = steepness(best.landscape)
    is_held_back = (descent.radius * steep < _JUMP_WIDTH) & (descent.proposed > descent.radius)
    is_at_jump = ~is_convex & is_held_back & (descent.phase == Phase.DOWNHILL)
    running = descent.running & ~is_at_jump
    is_near = ~running | (norm(descent.trial - best.position) * steep < _INEXACT_STEP)
    repeats = is_near & inexact & best.minimum.success

    # The inexact result is withdrawn, so that the exact one replaces it whatever its MCF.
    withdrawn = best._replace(
        value=jnp.maximum(best.value, jnp.finfo(best.value.dtype).max),
        minimum=best.minimum._replace(status=jnp.int32(Status.NOT_CONVERGED)),
    )
    again = descent._replace(
        running=repeats, phase=jnp.int32(Phase.DOWNHILL), best=withdrawn, trial=best.position
    )
    return select(repeats, again, descent._replace(running=running)), inexact & ~repeats
