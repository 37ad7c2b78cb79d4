"""The best minimum from several starts, and whether they disagreed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._results import Status
from .._runtime.compile import compiled
from .._runtime.control import loop, select
from .minimize import blank, minimize
from .minimum import EXACT, Effort, Minimum
from .point import Box, Point
from .starts import spread_start
from .stock import Stock


class Best(NamedTuple):
    minimum: Minimum
    disagree: Array  # some start ended higher
    several: Array  # some start ended at other objective values, even if as low
    hits: Array  # how many starts ended this low
    worst: Array  # each objective's largest value at any of the minima


def is_apart(box: Box, a: Minimum, b: Minimum) -> Array:
    distance = largest((a.point.x - b.point.x) / box.magnitude(a.point.x))
    return a.success & b.success & (distance > precision(distance.dtype).loose)


def beats(box: Box, weights: Array, a: Minimum, b: Minimum) -> Array:
    """Whether `a` lies elsewhere than `b`, and is lower by more than their errors."""
    return is_apart(box, a, b) & (dot(weights, b.f - a.f) > a.error + b.error)


def differ(box: Box, weights: Array, a: Minimum, b: Minimum) -> Array:
    return beats(box, weights, a, b) | beats(box, weights, b, a)


def replaces(box: Box, weights: Array, new: Minimum, old: Minimum) -> Array:
    """A local minimum does not make up for a descent without limit."""
    rescues = new.success & ~old.success & (old.status != Status.UNBOUNDED)
    return rescues | beats(box, weights, new, old)


def no_best(program: Program, box: Box, start: Point) -> Best:
    nothing, no = blank(program, box, start), jnp.array(False)
    return Best(nothing, no, no, jnp.array(0), nothing.f - jnp.inf)


def merge(box: Box, weights: Array, best: Best, new: Minimum) -> Best:
    old, better = best.minimum, replaces(box, weights, new, best.minimum)
    differs = differ(box, weights, new, old)
    moved = is_apart(box, new, old) & (dot(weights, jnp.abs(new.f - old.f)) > new.error + old.error)
    return Best(
        select(better, new, old),
        best.disagree | differs,
        best.several | moved,
        jnp.where(better, 1, best.hits + (new.success & ~differs)),
        jnp.where(new.success, jnp.maximum(best.worst, new.f), best.worst),
    )


def best_minimum(
    program: Program,
    box: Box,
    weights: Array,
    first: Point,
    restarts: Array | int = 0,
    stock: Stock | None = None,
    needed: Array | bool = True,
    skip: Array | int = 0,
    effort: Effort = EXACT,
) -> Best:
    """Ties, and the status of a failure, go to `first`. `skip` spread starts are left out."""
    # Eager calls share the compiled solver only if they agree on every type.
    program = program.replace(limits=program.limits[:0], limited=())
    counts, flags = jnp.array([restarts, skip], int), jnp.array([needed, *effort], bool)
    inputs = (program, box, weights, first)
    program, box, weights, first = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), inputs)
    return shared_solver(program, box, weights, first, counts, flags, stock)


@compiled("stock")
def shared_solver(
    program: Program,
    box: Box,
    weights: Array,
    first: Point,
    counts: Array,
    flags: Array,
    stock: Stock | None,
) -> Best:
    (restarts, skip), (needed, hasty, _, tangent) = counts, flags

    def attempt(carry: tuple[Array, Best]) -> tuple[Array, Best]:
        index, best = carry
        start = select(index < 0, first, spread_start(program, box, skip + index))
        effort = Effort(hasty=hasty | (index >= 0), tangent=tangent)
        new = minimize(program, box, weights, start, stock, needed & (index < restarts), effort)
        best = merge(box, weights, best, new)
        return index + 1, best._replace(minimum=select(index < 0, new, best.minimum))

    start = (jnp.array(-1), no_best(program, box, first))
    return loop(lambda carry: needed & (carry[0] < restarts), attempt, start, needed)[1]
