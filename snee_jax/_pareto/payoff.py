"""The payoff table, and the objectives' ranges over the corners of the front.

A corner minimises the objectives in some order of priority. Where an objective's minimiser is
unique, all the orders that begin with it give that one point.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._results import Status
from .._runtime.compile import compiled
from .._runtime.control import loop, select
from .._runtime.trees import frozen, put, repeat, take
from .._solver import (
    Best,
    Box,
    Convexity,
    Minimum,
    Point,
    Stock,
    best_minimum,
    cold_start,
    convexity,
    make_box,
    no_best,
)
from .dominance import lowest
from .ranges import observed_ranges
from .ties import RUNGS, Settled, settle, tilt

_ALONE, _OWN, _CORNER = range(3)
_LAST_POWER = 0.5  # an objective that comes last has the others' trace to 1 + this power
_LEVEL = 1e-3  # of what has been gained
_TIE_RESTARTS = 3  # a tie-break gets this many times fewer restarts


class Payoff(NamedTuple):
    """Objective values are scaled, and differentiable."""

    x: Array  # each objective's own minimiser
    f: Array  # a row for each of those
    farthest: Array  # a row for each objective: the corner where it is largest
    status: Array
    has_range: Array
    unbroken_tie: Array
    levels_off: Array  # without a minimum
    convex: Array
    unconfirmed: Array  # the starts disagreed, and only one of them reached some minimum

    @property
    def best(self) -> Array:
        return self.f.diagonal()

    @property
    def worst(self) -> Array:
        return self.farthest.diagonal()

    def scaled(self, units: Array) -> "Payoff":
        """From the table of a problem without `scale`."""
        return self._replace(f=self.f / jnp.abs(units), farthest=self.farthest / jnp.abs(units))


class _Stage(NamedTuple):
    weights: Array
    restarts: Array
    needed: Array


@compiled("stock", "restarts")
def compiled_payoff(
    problem: Traced, stock: Stock | None, restarts: int | None
) -> tuple[Array, Payoff]:
    """The ranges, or NaN, and the table. The problem must have no `scale`."""
    table = payoff_table(flatten(problem), stock, restarts)
    usable = (table.status == Status.SUCCESS).all() & table.has_range
    return jnp.where(usable, table.worst - table.best, jnp.nan), table


def _levels_off(program: Program, objective: Array, x: Array) -> Array:
    """Whether going as far again would gain next to nothing."""
    start = jnp.clip(program.x0, *program.inner_bounds())
    value, slope = jax.jvp(lambda x: program.objectives(x)[objective], (x,), (x - start,))
    return jnp.abs(slope) < _LEVEL * (program.objectives(start)[objective] - value)


def payoff_table(program: Program, stock: Stock | None, restarts: int | None) -> Payoff:
    fixed, q = frozen(program), program.q
    box = make_box(fixed)
    shape = convexity(fixed, box, restarts)
    corners, alone = _corners(fixed, box, shape, stock)
    own, worst = _choose(corners.minimum, q)
    rows = take(corners, own if q == 2 else jnp.concatenate([own, worst]))
    x, f = jax.vmap(lambda row: row.moving(program))(rows)
    f, minima = f / program.units, take(rows.minimum, slice(q))
    farthest = f[f.argmax(0)] if q == 2 else f[q:]
    return Payoff(
        x=x[:q],
        f=f[:q],
        farthest=farthest,
        status=minima.status,
        has_range=frozen(jnp.diag(farthest) - jnp.diag(f)) > _noise(fixed, box, minima),
        unbroken_tie=minima.maybe_tied,
        levels_off=jax.vmap(_levels_off, (None, 0, 0))(fixed, jnp.arange(q), minima.point.x),
        convex=shape.convex,
        unconfirmed=(alone.disagree & (alone.hits == 1)).any(),
    )


def _plan(q: int) -> np.ndarray:
    """A row for each solve: its kind, the objective that comes first, and the one that comes last.

    Each objective is minimised alone, to learn the ranges; then with its ties broken by all the
    others; then once for each of those as the last.
    """
    rows = [(kind, first, first) for kind in (_ALONE, _OWN) for first in range(q)]
    if q > 2:
        rows += [(_CORNER, *pair) for pair in itertools.permutations(range(q), 2)]
    return np.array(rows)


def _corners(
    program: Program, box: Box, shape: Convexity, stock: Stock | None
) -> tuple[Settled, Best]:
    """The corners, in the order of `_plan`, and what each objective gave alone."""
    q, plan, start = program.q, _plan(program.q), cold_start(program, box)
    identity = jnp.eye(q, dtype=program.dtype)

    nothing = no_best(program, box, start)
    nothing = nothing._replace(minimum=nothing.minimum.without_tangent())

    def run(stages: _Stage, point: Point) -> Best:
        """Those that are needed, each from the last one's result."""

        def stage(carry: tuple[Array, Point, Best]) -> tuple[Array, Point, Best]:
            left, point, results = carry
            task = take(stages, index := left.argmax())
            best = best_minimum(program, box, task.weights, point, task.restarts, stock, left.any())
            best = best._replace(minimum=best.minimum.without_tangent())
            point = select(best.minimum.success, best.minimum.point, point)
            return left.at[index].set(False), point, put(results, index, best)

        first = (stages.needed, point, repeat(nothing, len(stages.needed)))
        return loop(lambda carry: carry[0].any(), stage, first, stages.needed.any())[2]

    def solve(index: Array, carry: tuple[Settled, Best]) -> tuple[Settled, Best]:
        (found, alone), (kind, first, last) = carry, jnp.asarray(plan)[index]
        known, ranges = take(alone, first), _units(box, program, alone)
        stages = _stages(
            kind, identity[first], identity[last] * (first != last), ranges, known, shape
        )
        seed = take(found.minimum, lowest(found.minimum, stages.weights[-3]))
        point = select((kind != _ALONE) & seed.success, seed.point, start)
        results = run(stages, point)

        alone = select(kind == _ALONE, put(alone, first, take(results, -1)), alone)
        row = _settle(stages, results.minimum, ranges, take(alone.minimum, first))
        # The other objectives would be arbitrary, and so would their ranges.
        unbroken = stages.needed[-3] & (results.minimum.status[-3] == Status.NOT_CONVERGED)
        row = row._replace(minimum=row.minimum._replace(maybe_tied=unbroken & shape.convex))
        return put(found, index, row), alone

    empty = repeat(Settled(nothing.minimum, identity[0], start), len(plan)), repeat(nothing, q)
    found, alone = jax.lax.fori_loop(0, len(plan), solve, empty)
    return take(found, slice(q, None)), alone


def _stages(
    kind: Array, first: Array, last: Array, ranges: Array, known: Best, shape: Convexity
) -> _Stage:
    """The solves for one corner: with a falling trace on the others, and a fainter one on the
    last; then without the fainter; then without any. `first` and `last` are unit vectors."""
    traces = jax.vmap(tilt, (None, None, 0))(first, ranges, jnp.arange(RUNGS))
    faint = precision(first.dtype).loose ** _LAST_POWER
    weights = jnp.vstack([traces * (1 - last * (1 - faint)), traces[-1] * (1 - last), first])

    explores, is_alone = ~shape.convex & (shape.restarts > 0), kind == _ALONE
    tied = known.minimum.maybe_tied | known.several | explores
    breaks = ~is_alone & tied & (known.minimum.status != Status.INFEASIBLE)
    needed = jnp.array([breaks & ~explores, breaks, breaks & (kind == _CORNER), breaks | is_alone])
    restarts = (
        jnp.array([0, explores, 0, is_alone * _TIE_RESTARTS]) * shape.restarts // _TIE_RESTARTS
    )
    rows = np.array([0] * (RUNGS - 1) + [1, 2, 3])
    return _Stage(weights, restarts[rows], needed[rows])


def _settle(stages: _Stage, minima: Minimum, ranges: Array, known: Minimum) -> Settled:
    (traced, second, exact), weights = (take(minima, k) for k in (-3, -2, -1)), stages.weights
    middle = settle(weights[-2], weights[-3], ranges, second, traced, second)
    row = settle(
        weights[-1],
        weights[-2],
        ranges,
        known,
        select(second.success, middle.minimum, traced),
        exact,
    )
    # A twin without the fainter trace is the closer one, unless that trace had a tie to break.
    tied = (row.twin_weights != weights[-1]).any()
    return select(second.success & tied, middle._replace(minimum=row.minimum), row)


def _units(box: Box, program: Program, alone: Best) -> Array:
    """A first idea of the ranges."""
    minima = alone.minimum
    ranges = alone.worst.max(0) - jnp.diag(minima.f)
    sizes = positive_or(largest(jnp.where(minima.success[:, None], minima.f, 0), 0), 1)
    return jnp.where(minima.success & (ranges > _noise(program, box, minima)), ranges, sizes)


def _choose(corners: Minimum, q: int) -> tuple[Array, Array]:
    """For each objective: its own minimiser, and the corner where it is largest."""
    f, own = corners.f, jnp.arange(q)
    margin = precision(f.dtype).loose * observed_ranges(f, corners.success)
    # Where one search found a lower minimum than another, the higher is no corner.
    lead = f[:, None] - f
    beaten = (corners.success & (lead >= -margin).all(2) & (lead > margin).any(2)).any(1)
    usable = corners.success & ~beaten
    usable |= ~usable.any()
    least = jnp.where(usable[:, None], f, jnp.inf).argmin(0)
    higher = corners.success[:q] & (jnp.diag(f) > f[least, own] + margin)
    return jnp.where(higher, least, own), jnp.where(usable[:, None], f, -jnp.inf).argmax(0)


def _noise(program: Program, box: Box, rows: Minimum) -> Array:
    """The solver's error in each objective, at its own minimiser."""
    tolerance, own = precision(program.dtype), jnp.diag(rows.f)

    def blur(x: Array, which: Array) -> Array:
        error = (tolerance.roundoff * (jnp.abs(x) + box.typical)) * generic_direction(x)
        return dot(which, program.objectives(box.clip(x + error)))

    blurred = jax.vmap(blur)(rows.point.x, jnp.eye(program.q, dtype=own.dtype))
    return tolerance.roundoff / 4 * jnp.abs(own) + positive_or(jnp.abs(blurred - own), 0)
