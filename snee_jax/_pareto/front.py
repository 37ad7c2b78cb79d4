"""A front of weighted sums, in which no row is left beaten by another.

One loop makes several passes over the rows, so the solver is compiled once. A convex problem with
unique minimisers needs only the first.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Front, Status
from .._runtime.chunks import walk
from .._runtime.compile import compiled
from .._runtime.control import loop, select, when
from .._runtime.trees import frozen, repeat, take
from .._runtime.watch import tick
from .._solver import (
    Effort,
    Minimum,
    Point,
    Stock,
    best_minimum,
    blank,
    cold_start,
    convexity,
    differ,
    make_box,
    minimize,
    replaces,
    spread_start,
)
from .dominance import find_rival, is_dominated
from .ranges import units_of
from .ties import RUNGS, Settled, settle, tilt

_ROWS_PER_RESTART = 16  # how many rows get a fresh start
_RIVAL_PASSES = 6
_FEW_ROWS = 128  # are not worth compiling a solver for lanes
_COMPARISONS = 2**30  # past this many pairs, rows are compared with a sample of the others
_LANE_BUDGET, _MAX_LANES = 2048, 128  # n² times the rows that are solved together; and those rows


class _Pass(enum.IntEnum):
    CHAIN = 0  # every row, from its neighbour's solution
    TILT = 1  # rows with a weight of zero get a trace of it
    FRESH = 2  # from starts spread over the box
    RIVAL = 3  # rows that another beats at their own weights, from that one
    EXACT = 4  # the trace is removed
    DONE = 5


class _Task(NamedTuple):
    kind: Array
    repeats: Array  # of this kind so far
    needed: Array
    seeds: Point


class _Rows(NamedTuple):
    known: Minimum  # after the first pass
    best: Minimum
    exact: Minimum
    weights: Array  # with the trace
    disagree: Array


@compiled("stock", "restarts")
def weighted_front(
    problem: Traced, weights: Array, stock: Stock | None, restarts: int | None
) -> Front:
    program = flatten(problem)
    width = int(np.clip(_LANE_BUDGET // program.n**2, 1, _MAX_LANES))
    lanes = width if len(weights) > _FEW_ROWS else 1
    rows, disagree = _solve_rows(frozen(program), weights, stock, restarts, lanes)
    x, f = walk(lambda _, row: (None, row.moving(program)), None, rows, width)
    solved, status = rows.minimum.success, rows.minimum.status
    x, hollow = jax.vmap(program.unravel)(x), jnp.zeros_like(solved)
    return Front(weights, x, f, hollow, solved, status, problem.names, starts_disagree=disagree)


def _solve_rows(
    program: Program, weights: Array, stock: Stock | None, restarts: int | None, width: int
) -> tuple[Settled, Array]:
    box, count = make_box(program), len(weights)
    start, shape, index = (
        cold_start(program, box),
        convexity(program, box, restarts),
        jnp.arange(count),
    )
    sample = slice(None, None, -(-(count**2) // _COMPARISONS))
    # Many small solves would spend their time looking for Ctrl-C, so there the rows do that.
    watched = program.replace(watch=None)
    fresh = _ROWS_PER_RESTART * shape.restarts

    def doubt(rows: _Rows) -> Array:
        return (~shape.convex | rows.disagree.any()) & (restarts != 0)

    def run(task: _Task, rows: _Rows) -> _Rows:
        def solve(neighbour: Point, row: tuple[Any, ...]) -> tuple[Point, Minimum]:
            weights, seed, needed, number = row
            chain = task.kind == _Pass.CHAIN
            needed &= tick(program.watch, jnp.array(True), rows=chain * width)  # once for all runs
            spread = spread_start(program, box, number + count * task.repeats)
            seed = select(chain, neighbour, select(task.kind == _Pass.FRESH, spread, seed))
            effort = Effort(hasty=task.kind == _Pass.FRESH)
            if width == 1:
                best = best_minimum(program, box, weights, seed, 0, stock, needed, effort=effort)
                minimum = best.minimum.without_tangent()
            else:
                minimum = minimize(
                    watched, box, weights, seed, stock, needed, effort
                ).without_tangent()
            return select(minimum.success, minimum.point, start), minimum

        used = jnp.where(task.kind == _Pass.EXACT, weights, rows.weights)
        new = walk(
            solve, start, (used, task.seeds, task.needed, jnp.cumsum(task.needed) - 1), width
        )

        def keep(weights: Array, new: Minimum, row: _Rows, needed: Array) -> _Rows:
            first = (task.kind == _Pass.CHAIN) | (task.kind == _Pass.TILT) & needed
            again = (task.kind == _Pass.FRESH) | (task.kind == _Pass.RIVAL)
            better = first | again & replaces(box, row.weights, new, row.best)
            return _Rows(
                select(task.kind == _Pass.CHAIN, new, row.known),
                select(better, new, row.best),
                new,
                row.weights,
                row.disagree | again & differ(box, weights, new, row.best),
            )

        return jax.vmap(keep)(weights, new, rows, task.needed)

    def plan(task: _Task, rows: _Rows) -> tuple[_Task, _Rows]:
        """The next pass that has work to do."""
        known, best = rows.known, rows.best
        tied = (weights == 0).any(1) & known.success & (known.maybe_tied | ~shape.convex)
        done = jnp.where(task.kind == jnp.arange(_Pass.DONE), task.repeats + 1, 0)
        first_rung = jnp.where(shape.convex, 0, RUNGS - 1)
        rung = jnp.where(task.kind <= _Pass.TILT, first_rung + done[_Pass.TILT], RUNGS)
        units = units_of(known.f, known.success)
        traced = jax.vmap(tilt, (0, None, None))(weights, units, rung.clip(max=RUNGS - 1))
        rows = rows._replace(weights=jnp.where(tied[:, None], traced, weights))
        stride = jnp.maximum(count // jnp.maximum(fresh, 1), 1)
        rivals = take(best, sample)

        def compare(_: None, row: tuple[Array, Minimum]) -> tuple[None, tuple[Array, Array]]:
            return None, find_rival(box, rivals, *row)

        rival, beaten = when(
            doubt(rows) & (task.kind < _Pass.EXACT) & (done[_Pass.RIVAL] < _RIVAL_PASSES),
            lambda: walk(compare, None, (rows.weights, best), _MAX_LANES),
            (jnp.zeros(count, int), jnp.zeros(count, bool)),
        )
        work = jnp.stack(
            [
                jnp.zeros_like(tied),
                tied & (rung < RUNGS),
                (index % stride == 0)
                & (task.kind <= _Pass.FRESH)
                & (done[_Pass.FRESH] * count < fresh),
                beaten,
                tied & (task.kind < _Pass.EXACT),
            ]
        )  # the rows that need each kind of pass
        kind = jnp.argmax(jnp.append(work.any(1), True))
        seeds = select(kind == _Pass.RIVAL, take(rivals.point, rival), best.point)
        return _Task(kind, done[kind], work[kind], seeds), rows

    nothing = repeat(blank(program, box, start).without_tangent(), count)
    everything, zero = jnp.ones(count, bool), jnp.array(0)
    _, rows = loop(
        lambda carry: carry[0].kind < _Pass.DONE,
        lambda carry: plan(carry[0], run(*carry)),
        (
            _Task(zero, zero, everything, nothing.point),
            _Rows(nothing, nothing, nothing, weights, ~everything),
        ),
        shape.convex,
    )
    ranges = units_of(rows.known.f, rows.known.success)

    def finish(weights: Array, row: _Rows) -> Settled:
        settled = settle(weights, row.weights, ranges, row.known, row.best, row.exact)
        plain = Settled(row.best, weights, row.best.point)
        return select((row.weights != weights).any(), settled, plain)

    settled = jax.vmap(finish)(weights, rows)
    best = settled.minimum
    dominated = when(
        doubt(rows), lambda: is_dominated(best.f, best.f[sample], best.success[sample]), ~everything
    )
    status = jnp.where(dominated & best.success, Status.DOMINATED, best.status).astype(jnp.int32)
    return settled._replace(minimum=best._replace(status=status)), rows.disagree
