"""What a descent does differently where solves are matrix-free, and so costly."""

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, norm
from .._results import Status
from .._runtime.control import select
from .._solver import Box, Point
from .grid import to_weights
from .lane import Lane, steepness

# Steps, as the change that they could make in log MCF:
_INEXACT_STEP = 1e-2  # a shorter one needs exact solves
_JUMP_WIDTH = 2e-2  # failed steps that have shrunk the radius to this have met a jump


def predict(program: Program, box: Box, floor: Array, lane: Lane) -> Point:
    """A start for the lane's trial: its best point moved along dx/dλ, if that is lower."""
    best, weights = lane.best.minimum, to_weights(lane.trial, floor)
    change = weights - to_weights(lane.best.position, floor)
    moved = box.clip(best.point.x + dot(best.tangent.x, change))
    lower = best.success & (dot(weights, program.objectives(moved) - best.f) < 0)
    return best.point._replace(x=jnp.where(lower, moved, best.point.x))


def finish(lane: Lane, inexact: Array, convex: Array) -> tuple[Lane, Array]:
    """Ends a lane at a jump without locating that, and an inexact one with an exact solve."""
    best, steep = lane.best, steepness(lane.best.landscape)
    cornered = ~convex & (lane.radius * steep < _JUMP_WIDTH) & (lane.proposed > lane.radius)
    running = lane.running & ~cornered
    near = ~running | (norm(lane.trial - best.position) * steep < _INEXACT_STEP)
    near &= inexact & best.minimum.success
    # The inexact result is withdrawn, so that the exact one replaces it whatever its MCF.
    unproven = best.minimum._replace(status=jnp.int32(Status.NOT_CONVERGED))
    worst = jnp.maximum(best.value, jnp.finfo(best.value.dtype).max)
    again = lane._replace(
        best=best._replace(value=worst, minimum=unproven),
        trial=best.position,
        running=near,
        crossing=jnp.array(False),
    )
    return select(near, again, lane._replace(running=running)), inexact & ~near
