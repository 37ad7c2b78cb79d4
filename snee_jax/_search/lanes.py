"""The descents that run together: how they begin, what they see, and which of them wins."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._pareto.smooth import ActiveSet, Smooth
from .._results import Status
from .._runtime.control import select
from .._solver import Box, Minimum, Point, blank
from .descent import Lane, Sample, new_lane, steepness
from .landscape import Landscape, region, survey, with_jump
from .limits import meets
from .screen import LEAST_SHRINK, log_mcf, signature, to_weights

# Steps, as the change that they could make in log MCF:
_ROUGH_STEP = 1e-2  # a shorter one needs exact solves
_JUMP_WIDTH = 2e-2  # failed steps that have shrunk the radius to this have met a jump
_HANDICAP = 1e3


def launch(program: Program, box: Box, position: Array, point: Point, running: Array) -> Lane:
    nothing = blank(program, box, point)
    q, sides = program.q, _sides(program, nothing)
    shapes = [(q,), (q, q), sides.shape, (*sides.shape, q)]
    flat = Landscape(*(jnp.zeros(shape, position.dtype) for shape in shapes))
    sample = Sample(position, position[0], sides, flat, nothing)
    return new_lane(sample, position, running)


def describe(program: Program, floor: Array, position: Array, minimum: Minimum) -> Sample:
    problem = ActiveSet(program, to_weights(position, floor), minimum.point)
    around, shrink = (
        survey(Smooth(problem, minimum.point[:2], minimum.tangent[:2])),
        1 - program.q * floor,
    )
    around = around._replace(
        slopes=jnp.nan_to_num(around.slopes * shrink, posinf=0, neginf=0),
        margins=around.margins / jnp.maximum(shrink, LEAST_SHRINK),
    )
    return Sample(position, log_mcf(program, minimum), _sides(program, minimum), around, minimum)


def facing(sample: Sample, floor: Array, rival: Array) -> Landscape:
    """Its landscape, with the jump to the point whose objectives are `rival` as the last wall."""
    shrink = jnp.maximum(1 - rival.size * floor, LEAST_SHRINK)
    weights = to_weights(sample.position, floor) / shrink
    return with_jump(sample.landscape, weights, rival - sample.minimum.f)


def beyond_jump(sample: Sample, beaten: Array) -> Sample:
    """A solution that another point beats at its own weights is no knee."""
    sides = sample.region.at[-1].set(beaten.astype(jnp.int8))
    return sample._replace(value=jnp.where(beaten, jnp.inf, sample.value), region=sides)


def predict(program: Program, box: Box, floor: Array, lane: Lane) -> Point:
    """A start for the lane's trial: its best point moved along dx/dλ, if that is lower."""
    best, weights = lane.best, to_weights(lane.trial, floor)
    point, change = best.minimum.point, weights - to_weights(best.position, floor)
    moved = box.clip(point.x + dot(best.minimum.tangent.x, change))
    lower = best.minimum.success & (dot(weights, program.objectives(moved) - best.minimum.f) < 0)
    return point._replace(x=jnp.where(lower, moved, point.x))


def economize(lane: Lane, rough: Array, convex: Array) -> tuple[Lane, Array]:
    """Ends a costly lane at a jump without locating that, and a rough one with an exact solve."""
    best, steep = lane.best, steepness(lane.best.landscape)
    cornered = ~convex & (lane.radius * steep < _JUMP_WIDTH) & (lane.proposed > lane.radius)
    running = lane.running & ~cornered
    near = ~running | (norm(lane.trial - best.position) * steep < _ROUGH_STEP)
    near &= rough & best.minimum.success
    # Whatever it finds, the exact solve must replace the rough one.
    unproven = best.minimum._replace(status=jnp.int32(Status.NOT_CONVERGED))
    best = best._replace(value=best.value + _HANDICAP, minimum=unproven)
    again = lane._replace(best=best, trial=best.position, running=near, peeking=jnp.array(False))
    return select(near, again, lane._replace(running=running)), rough & ~near


def _sides(program: Program, minimum: Minimum) -> Array:
    sides = region(program, minimum.point)
    if program.limited:
        sides = jnp.concatenate([sides, meets(program, minimum).astype(sides.dtype)])
    return jnp.pad(sides, (0, 1))


def is_redundant(lanes: Lane, best_only: bool) -> Array:
    best, index = lanes.best, jnp.arange(lanes.running.size)
    value, sets = best.value, signature(best.region)
    ahead = (value < value[:, None]) | ((value == value[:, None]) & (index < index[:, None]))
    steep = jax.vmap(steepness)(best.landscape)[:, None]
    close = norm(best.position - best.position[:, None]) * steep < 0.03
    f = best.minimum.rows[:, : best.position.shape[1]]
    alike = norm(f - f[:, None]) <= 0.2 * jax.vmap(largest)(best.minimum.tangent.f)[:, None]
    redundant = (ahead & close & alike & (sets == sets[:, None])).any(1)
    if best_only:
        offset = norm(best.position - 1 / best.position.shape[1])
        perfect = ~lanes.running & (value < 10 * precision(value.dtype).tight)
        redundant |= (perfect & (offset < offset[:, None])).any(1)
    return redundant


def winner(weights: Array, value: Array, f: Array) -> Array:
    """The least MCF. Among equals, the nearest to equal weights, then the least weighted sum."""
    q, tolerance = weights.shape[1], precision(value.dtype)
    tied = (value <= value.min() + 10 * tolerance.tight) & (value < jnp.inf)
    offset = jnp.where(tied, norm(weights - 1 / q), jnp.inf)
    tied &= offset <= offset.min() + 10 * tolerance.loose
    f = jnp.where(tied[:, None], f, 0)
    total = jnp.where(tied, f.sum(1), jnp.inf)
    return jnp.argmax(tied & (total <= total.min() + 10 * tolerance.tight * largest(f)))
