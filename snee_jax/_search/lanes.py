"""The descents that run together: how they begin, what they see, and which of them wins."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.linalg import norm
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._pareto.mcf import log_mcf
from .._pareto.smooth import ActiveSet, Smooth
from .._runtime.arrays import xp
from .._runtime.trees import repeat
from .._solver import BatchSolver, Box, Minimum, Point
from .grid import LEAST_SHRINK, to_weights
from .landscape import region, survey
from .lane import Lane, Sample, new_lane, steepness
from .limits import meets

# A lane is on another's path within this change in log MCF, and this share of J's largest entry.
_SAME_PLACE, _SAME_OBJECTIVES = 0.03, 0.2


def launch(solver: BatchSolver, positions: Array, starts: Point, running: Array) -> Lane:
    """A lane for each row."""
    sides = _sides(solver.program, solver.box, solver.nothing)
    lanes = repeat(new_lane(solver.nothing, sides), len(positions))
    best = lanes.best._replace(
        position=positions, minimum=lanes.best.minimum._replace(point=starts)
    )
    return lanes._replace(running=running, best=best, trial=positions)


def describe(program: Program, box: Box, floor: Array, position: Array, minimum: Minimum) -> Sample:
    problem = ActiveSet(program, to_weights(position, floor), minimum.point)
    around = survey(Smooth(problem, minimum.point[:2], minimum.tangent[:2]))
    shrink = 1 - program.q * floor
    around = around._replace(
        slopes=jnp.nan_to_num(around.slopes * shrink, posinf=0, neginf=0),
        margins=around.margins / jnp.maximum(shrink, LEAST_SHRINK),
    )
    value = jnp.where(meets(program, minimum).all(), log_mcf(minimum), jnp.inf)
    return Sample(position, value, _sides(program, box, minimum), around, minimum)


def _sides(program: Program, box: Box, minimum: Minimum) -> Array:
    """Of the problem's own boundaries, of the limits, and of the jump to a competitor, which is set later."""
    limits = meets(program, minimum).astype(np.int8)
    return xp.concatenate([region(program, box, minimum.point), limits, xp.zeros(1, np.int8)])


def signature(sides: Array) -> Array:
    """A hash of each row's active set."""
    return (sides * _codes(sides.shape[-1])).sum(-1, dtype=np.int32)


@functools.lru_cache(32)
def _codes(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, 2**31, count, dtype=np.int32)


def is_redundant(lanes: Lane, best_only: bool) -> Array:
    best, index = lanes.best, xp.arange(lanes.running.size)
    value, sets = best.value, signature(best.region)
    ahead = (value < value[:, None]) | ((value == value[:, None]) & (index < index[:, None]))
    steep = steepness(best.landscape)[:, None]
    close = norm(best.position - best.position[:, None]) * steep < _SAME_PLACE
    f, sizes = best.minimum.f, xp.abs(best.minimum.tangent.f).max((1, 2))
    alike = norm(f - f[:, None]) <= _SAME_OBJECTIVES * sizes[:, None]
    redundant = (ahead & close & alike & (sets == sets[:, None])).any(1)
    if best_only:
        offset = norm(best.position - 1 / best.position.shape[1])
        perfect = ~lanes.running & (value < 10 * precision(value.dtype).tight)
        redundant |= (perfect & (offset < offset[:, None])).any(1)
    return redundant


def winner(weights: Array, value: Array, f: Array) -> Array:
    """The least MCF. Among equals, the nearest to equal weights, then the least weighted sum."""
    q, tolerance = weights.shape[1], precision(value.dtype)
    tied = (value <= value.min() + 10 * tolerance.tight) & (value < xp.inf)
    offset = xp.where(tied, norm(weights - 1 / q), xp.inf)
    tied &= offset <= offset.min() + 10 * tolerance.loose
    f = xp.where(tied[:, None], f, 0)
    total = xp.where(tied, f.sum(1), xp.inf)
    return xp.argmax(tied & (total <= total.min() + 10 * tolerance.tight * largest(f)))
