"""The descents that run together: how they begin, what they see, and which of them wins."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.linalg import norm
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._pareto.jacobian import column_norms, has_finite_mcf
from .._pareto.smooth import ActiveSet, Smooth
from .._solver import Minimum, Point, blank
from .grid import LEAST_SHRINK, to_weights
from .landscape import Landscape, region, survey
from .lane import Lane, Sample, new_lane, steepness
from .limits import meets

# A lane is on another's path within this change in log MCF, and this share of J's largest entry.
_SAME_PLACE, _SAME_OBJECTIVES = 0.03, 0.2


def launch(program: Program, position: Array, point: Point, running: Array) -> Lane:
    nothing = blank(program, point)
    q, sides = program.q, sides_of(program, nothing)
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
    return Sample(position, log_mcf(program, minimum), sides_of(program, minimum), around, minimum)


def sides_of(program: Program, minimum: Minimum) -> Array:
    sides = region(program, minimum.point)
    if program.limited:
        sides = jnp.concatenate([sides, meets(program, minimum).astype(sides.dtype)])
    return jnp.pad(sides, (0, 1))


def log_mcf(program: Program, minimum: Minimum) -> Array:
    norms = column_norms(minimum.tangent.f)
    value = jnp.log(norms.max() / norms.min())
    usable = has_finite_mcf(minimum) & (value >= 0)
    if program.limited:
        usable &= meets(program, minimum).all()
    return jnp.where(usable, value, jnp.inf)


def signature(sides: Array) -> Array:
    """A hash of each row's active set."""
    codes = np.random.default_rng(0).integers(1, 2**31, sides.shape[-1], dtype=np.int32)
    return (sides * codes).sum(-1, dtype=jnp.int32)


def is_redundant(lanes: Lane, best_only: bool) -> Array:
    best, index = lanes.best, jnp.arange(lanes.running.size)
    value, sets = best.value, signature(best.region)
    ahead = (value < value[:, None]) | ((value == value[:, None]) & (index < index[:, None]))
    steep = jax.vmap(steepness)(best.landscape)[:, None]
    close = norm(best.position - best.position[:, None]) * steep < _SAME_PLACE
    f = best.minimum.rows[:, : best.position.shape[1]]
    alike = (
        norm(f - f[:, None])
        <= _SAME_OBJECTIVES * jax.vmap(largest)(best.minimum.tangent.f)[:, None]
    )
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
