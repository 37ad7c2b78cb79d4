"""An iterate with its working set, and the box that it lives in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._model.program import Program
from .._numerics.matrices import Matrix
from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._runtime.arrays import xp
from .model import constraint_jacobian

# A start below this is the round-off of an earlier solve, and says nothing about units.
_NEGLIGIBLE_START = 1e-13
# A box wider than this many times the start may only stand for "no bound".
_WIDEST_BOX = 100
_MANY_KINKS = 4  # in one variable: enough to show the size of the data
_DIVERGED = 1e13  # times a variable's typical size
_LEAST_DIVERGED = 1e11  # as a distance, because the typical size is a guess and may be tiny


class Point(NamedTuple):
    """Variables and multipliers, with the working set (Nocedal and Wright, section 16.5)."""

    x: Array
    y: Array  # the constraints' multipliers; zero outside the working set
    active: Array  # the constraints in the working set, every equality among them
    side: Array  # −1 for a variable fixed on its lower bound, 1 on its upper, 0 if it is free
    # For the kinks' rows: the slope that stands for ‖z‖. Zero if the kink is active, or if z itself
    # is to say which side it is on.
    slope: Array | None = None

    @property
    def fixed(self) -> Array:
        return self.side != 0


def to_side(on_lower: Array, on_upper: Array) -> Array:
    return on_upper.astype(jnp.int8) - on_lower.astype(jnp.int8)


class Box(NamedTuple):
    """Where the solvers may evaluate, and each variable's typical size (Dennis and Schnabel)."""

    lower: Array
    upper: Array
    typical: Array  # a guess: see `make_box`
    is_feasible: Array  # the problem is known to be, since `x0` meets the constraints

    @property
    def movable(self) -> Array:
        return self.lower < self.upper

    def fix(self, point: Point) -> Point:
        """Moves each fixed variable onto its bound. Equal bounds always fix a variable."""
        side = xp.where(self.movable, point.side, 1)
        x = xp.where(side < 0, self.lower, xp.where(side > 0, self.upper, point.x))
        return point._replace(x=x, side=side)

    def clip(self, x: Array) -> Array:
        return xp.clip(x, self.lower, self.upper)

    def has_diverged(self, x: Array, start: Array) -> Array:
        moves = jnp.abs(x - start)
        return ~((moves < _DIVERGED * self.typical).all() | (moves < _LEAST_DIVERGED).all())

    def magnitude(self, x: Array) -> Array:
        """How far each variable may be expected to move from x."""
        width = positive_or(self.upper - self.lower, jnp.inf)
        return xp.minimum(xp.maximum(self.typical, xp.abs(x)), width)


def make_box(program: Program) -> Box:
    """Guesses each variable's typical size from its start, and failing that from what is near.

    A start at zero says nothing about units, but a bound or a constraint close by does. A far one
    may stand for infinity, so the guess is then 1. `scaling.py` corrects a guess that is too small.
    """
    x = program.with_epigraphs(jnp.clip(program.x0, program.lower, program.upper))
    size = jnp.where(jnp.abs(x) < _NEGLIGIBLE_START, 0, jnp.abs(x))
    if program.matrix_free:
        # Some of a layer's random weights are almost zero, and that says nothing about them.
        means = jax.tree.map(lambda leaf: jnp.full_like(leaf, leaf.mean()), program.unravel(size))
        size = jnp.maximum(size, ravel_pytree(means)[0])

    distances = jnp.abs(jnp.stack([program.lower, program.upper]))
    nearest = jnp.where(distances > _NEGLIGIBLE_START, distances, 1).min(0).clip(max=1)
    is_feasible = jnp.array(True)
    if program.m:
        rows, jacobian = constraint_jacobian(program, x)
        slopes = abs(jacobian)
        row_sizes = jnp.abs(rows[program.q :]) + slopes.times(jnp.abs(x))
        nearest = jnp.minimum(nearest, _distance_to_rows(program, slopes, row_sizes))
        c = (program(program.with_thresholds(x)) if program.thresholds else rows)[program.q :]
        is_feasible = program.is_met(c, precision(x.dtype).tight * positive_or(row_sizes, 0))

    width = jnp.minimum(positive_or(program.upper - program.lower, 0), _WIDEST_BOX * size)
    typical = positive_or(jnp.maximum(size, width), nearest)
    if count := program.max_terms.count:
        # An epigraph variable moves as much as the values under it.
        terms = program.max_terms
        moves = slopes.scaled(columns=typical.at[-count:].set(0)).max(1)[program.max_rows]
        moves = positive_or(terms.most(moves)[terms.is_first], 0)
        typical = typical.at[-count:].set(positive_or(jnp.maximum(size[-count:], moves), 1))
    return Box(*program.inner_bounds(), typical, is_feasible)


def _distance_to_rows(program: Program, slopes: Matrix, row_sizes: Array) -> Array:
    """For each variable: the least move that changes some constraint by that constraint's size."""
    distance = jnp.inf * jnp.ones_like(program.x0)
    if program.piece is not None:
        # One kink may be a floor of 1e-12, but many together show the size of the data.
        kinks = slopes.scaled(~program.is_given & (row_sizes > _NEGLIGIBLE_START))
        entries = kinks.holding((kinks.entries > 0).astype(program.dtype))
        mean = positive_or(entries.transposed_times(row_sizes) / kinks.sum(0), jnp.inf)
        distance = jnp.where(entries.sum(0) >= _MANY_KINKS, mean, jnp.inf)
        row_sizes = jnp.where(program.is_given, row_sizes, 0)
    closeness = slopes.entries / slopes.by_row(row_sizes)
    closeness = jnp.where(closeness < 1 / _NEGLIGIBLE_START, closeness, 0)
    return jnp.minimum(distance, 1 / slopes.holding(closeness).max(0))


def cold_start(program: Program, box: Box, x: Array | None = None) -> Point:
    """No multipliers, and a working set of the equalities and the bounds that x touches."""
    x = box.clip(program.x0 if x is None else x)
    side = to_side(x <= box.lower, x >= box.upper)
    slope = program.piece and program.piece.slope
    return box.fix(Point(x, xp.zeros(program.m, x.dtype), program.is_equality, side, slope))
