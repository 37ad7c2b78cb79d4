"""A front of weighted sums, in which no row is left beaten by another.

It makes several passes over the rows. A convex problem with unique minimisers needs only the first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program, flatten
from .._model.traced import Traced
from .._results import Front, Status
from .._runtime.chunks import walk
from .._runtime.compile import compiled, is_eager, stepwise
from .._runtime.control import select
from .._runtime.progress import tick
from .._runtime.stages import Stage, in_stages
from .._runtime.trees import frozen, put, repeat, stack, take
from .._solver import (
    MOST_RESTARTS,
    Box,
    Effort,
    Minimum,
    Point,
    Stock,
    Tally,
    Task,
    best_minimum,
    blank,
    differ,
    minimize,
    once_feasible,
    replaces,
    restart_count,
    set_out,
    spread_start,
)
from .dominance import find_rival, is_dominated, lowest
from .ranges import units_of
from .ties import RUNGS, Settled, settle, tilt

_ROWS_PER_RESTART = 16  # how many rows get a fresh start
_RIVAL_PASSES = 6
_WITNESSES, _STARTS_PER_PASS = 5, 24  # the rows that confirm a front, and the starts of each
_FEW_ROWS, _FEW_LANES = 128, 3  # are not worth compiling a solver for lanes
_COMPARISONS = 2**30  # past this many pairs, rows are compared with a sample of the others
_LANE_BUDGET, _MAX_LANES = 2048, 128  # n² times the rows that are solved together; and those rows


class _Shared(NamedTuple):
    program: Program
    box: Box
    start: Point
    weights: Array
    restarts: Any  # as given


class _Pass(NamedTuple):
    """A solve for each row."""

    weights: Array
    starts: Point
    needed: Array
    chained: Array = np.False_  # type: ignore[assignment]  # each starts from the one before instead
    may_give_up: Array = np.False_  # type: ignore[assignment]


class _Rows(NamedTuple):
    known: Minimum  # after the first pass
    best: Minimum
    exact: Minimum
    weights: Array  # with the trace
    disagree: Array
    tied: Array  # it ignores an objective, and may have other minimisers
    rung: Array
    fresh_passes: Array
    rival_passes: Array
    is_exact: Array
    tallies: Tally  # one for each of the `_witnesses`
    confirmations: Array  # how many starts each of those has had


def weighted_front(
    problem: Traced, weights: Array, stock: Stock | None, restarts: int | None
) -> Front:
    guarded = restarts != 0
    return _front(problem, weights, _solve(frozen(problem), weights, stock, restarts), guarded)


@stepwise("stock", "restarts")
def _solve(problem: Traced, weights: Array, stock: Stock | None, restarts: int | None) -> _Rows:
    program = flatten(problem)
    shared = _Shared(
        program, *set_out(program), weights, None if restarts is None else np.int32(restarts)
    )
    guards = [_Restart, _FromRivals, _Confirm] if not program.convex and restarts != 0 else []
    stages = [_Chain, _LowerTraces, *guards, _DropTraces]
    in_lanes = _lanes(program, len(weights)) > 1 or not is_eager()
    solve = _in_lanes if in_lanes else _one_by_one
    return in_stages(stages, shared, lambda tasks: solve(shared, tasks, stock))


class _Chain(Stage[_Shared, _Rows]):
    """Solves every row, from its neighbour's solution."""

    def begin(self) -> _Rows:
        program, _, start, weights, _ = self.shared
        nothing, zero = repeat(blank(program, start).without_tangent(), len(weights)), jnp.int32(0)
        no = jnp.zeros(len(weights), bool)
        tallies = repeat(Tally.empty(program.dtype), len(_witnesses(weights)))
        return _Rows(*[nothing] * 3, weights, no, no, zero, zero, zero, no[0], tallies, zero)

    def is_pending(self, _: _Rows) -> Array:
        return jnp.array(False)

    def ask(self, rows: _Rows) -> _Pass:
        return _Pass(rows.weights, rows.best.point, jnp.ones_like(rows.tied), jnp.array(True))

    def tell(self, rows: _Rows, new: Minimum) -> _Rows:
        tied = (rows.weights == 0).any(1) & new.success
        tied &= new.maybe_tied | ~self.shared.program.proved
        return rows._replace(known=new, best=new, tied=tied)


class _LowerTraces(Stage[_Shared, _Rows]):
    def is_pending(self, rows: _Rows) -> Array:
        return rows.tied.any() & (rows.rung < RUNGS)

    def ask(self, rows: _Rows) -> _Pass:
        weights, units = self.shared.weights, units_of(rows.known.f, rows.known.success)
        traced = jax.vmap(tilt, (0, None, None))(weights, units, rows.rung)
        return _Pass(jnp.where(rows.tied[:, None], traced, weights), rows.best.point, rows.tied)

    def tell(self, rows: _Rows, new: Minimum) -> _Rows:
        best = jax.vmap(select)(rows.tied, new, rows.best)
        return rows._replace(best=best, weights=self.ask(rows).weights, rung=rows.rung + 1)


class _Restart(Stage[_Shared, _Rows]):
    """Solves rows again, from starts spread over the box."""

    @property
    def starts(self) -> Array:
        return _ROWS_PER_RESTART * restart_count(self.shared.program, self.shared.restarts)

    def is_pending(self, rows: _Rows) -> Array:
        return rows.fresh_passes * rows.tied.size < self.starts

    def ask(self, rows: _Rows) -> _Pass:
        (program, box, *_), count = self.shared, rows.tied.size
        stride = jnp.maximum(count // jnp.maximum(self.starts, 1), 1)
        number, skipped = jnp.divmod(jnp.arange(count), stride)
        spread = jax.vmap(spread_start, (None, None, 0))
        starts = spread(program, box, number + count * rows.fresh_passes)
        return _Pass(rows.weights, starts, skipped == 0, may_give_up=jnp.array(True))

    def tell(self, rows: _Rows, new: Minimum) -> _Rows:
        return _improved(self.shared, rows, new)._replace(fresh_passes=rows.fresh_passes + 1)


class _FromRivals(Stage[_Shared, _Rows]):
    """Solves each row that another beats at its own weights again, from that one."""

    def is_pending(self, rows: _Rows) -> Array:
        return (rows.rival_passes < _RIVAL_PASSES) & ~self.shared.program.proved

    def ask(self, rows: _Rows) -> _Pass:
        rivals = _sample(rows.best)

        def compare(_: None, row: tuple[Array, Minimum]) -> tuple[None, tuple[Array, Array]]:
            return None, find_rival(self.shared.box, rivals, *row)

        rival, beaten = walk(compare, None, (rows.weights, rows.best), _MAX_LANES)
        return _Pass(rows.weights, take(rivals.point, rival), beaten)

    def tell(self, rows: _Rows, new: Minimum) -> _Rows:
        passes = jnp.where(new.success.any(), rows.rival_passes + 1, _RIVAL_PASSES)
        return _improved(self.shared, rows, new)._replace(rival_passes=passes)


class _Confirm(Stage[_Shared, _Rows]):
    """Where starts have disagreed, gives a few rows enough of them to count their minima."""

    @property
    def slots(self) -> np.ndarray:
        """Which of a pass's solves work for each of those rows."""
        count, witnesses = len(self.shared.weights), len(_witnesses(self.shared.weights))
        each = min(count // witnesses, _STARTS_PER_PASS)
        return np.arange(witnesses * each).reshape(witnesses, each)

    def is_due(self, rows: _Rows) -> Array:
        usual = restart_count(self.shared.program, self.shared.restarts)
        insists = _are_thin(rows) & (self.shared.restarts is None)
        return rows.disagree.any() & (rows.confirmations < jnp.where(insists, MOST_RESTARTS, usual))

    def is_pending(self, rows: _Rows) -> Array:
        return self.is_due(rows).any()

    def ask(self, rows: _Rows) -> _Pass:
        (program, box, _, weights, _), slots = self.shared, self.slots
        owners, numbers = np.divmod(np.arange(len(weights)) % slots.size, slots.shape[1])
        numbers = rows.confirmations + (numbers + MOST_RESTARTS * owners).astype(np.int32)
        starts = jax.vmap(spread_start, (None, None, 0))(program, box, numbers)
        needed = self.is_due(rows)[owners] & (np.arange(len(weights)) < slots.size)
        witnesses = _witnesses(weights)[owners]
        return _Pass(rows.weights[witnesses], starts, needed, may_give_up=jnp.array(True))

    def tell(self, rows: _Rows, new: Minimum) -> _Rows:
        witnesses, found = _witnesses(self.shared.weights), take(new, self.slots)
        weights = rows.weights[witnesses]
        # What the row holds counts as one start, so that it is lone if no other reaches it.
        tallies = jax.vmap(Tally.with_minimum)(rows.tallies, weights, take(rows.best, witnesses))
        tallies = select(rows.confirmations == 0, tallies, rows.tallies)
        least = jax.vmap(lambda minima, at: take(minima, lowest(minima, at)))(found, weights)
        better = _improved(self.shared, rows, put(rows.best, witnesses, least))
        has_gained = (better.best.point.x != rows.best.point.x).any()
        return better._replace(
            rival_passes=jnp.where(has_gained, 0, rows.rival_passes),
            tallies=jax.vmap(Tally.with_minima)(tallies, weights, found),
            confirmations=rows.confirmations + self.slots.shape[1],
        )


def _witnesses(weights: Array) -> np.ndarray:
    return np.linspace(0, len(weights) - 1, min(len(weights), _WITNESSES)).round().astype(int)


def _are_thin(rows: _Rows) -> Array:
    return jax.vmap(lambda tally: tally.is_thin)(rows.tallies)


class _DropTraces(Stage[_Shared, _Rows]):
    def is_pending(self, rows: _Rows) -> Array:
        return rows.tied.any() & ~rows.is_exact

    def ask(self, rows: _Rows) -> _Pass:
        return _Pass(self.shared.weights, rows.best.point, rows.tied)

    def tell(self, rows: _Rows, new: Minimum) -> _Rows:
        return rows._replace(exact=new, is_exact=jnp.array(True))


def _improved(shared: _Shared, rows: _Rows, new: Minimum) -> _Rows:
    better = jax.vmap(replaces, (None, 0, 0, 0))(shared.box, rows.weights, new, rows.best)
    differs = jax.vmap(differ, (None, 0, 0, 0))(shared.box, shared.weights, new, rows.best)
    best = jax.vmap(select)(better, new, rows.best)
    return rows._replace(best=best, disagree=rows.disagree | differs)


def _sample(minima: Minimum) -> Minimum:
    return take(minima, slice(None, None, -(-(minima.status.size**2) // _COMPARISONS)))


def _one_by_one(shared: _Shared, tasks: _Pass, stock: Stock | None) -> Minimum:
    """With the solver that the problem's other calls share."""
    last, skipped, rows = None, None, []
    for row, needed in enumerate(np.asarray(tasks.needed)):
        if needed or skipped is None:
            task = _task(shared, tasks, np.int32(row), last, 1)
            last = best_minimum(shared.program, shared.box, task, stock).minimum.without_tangent()
            skipped = skipped if needed else last
        rows.append(last if needed else skipped)
    return stack(rows)


@compiled("stock")
def _in_lanes(shared: _Shared, tasks: _Pass, stock: Stock | None) -> Minimum:
    program, count = shared.program, len(tasks.weights)
    width = _lanes(program, count)
    # Many small solves would spend their time looking for Ctrl-C, so there the rows do that.
    inner = program.replace(watch=None) if width > 1 else program

    def solve(last: Minimum, row: Array) -> tuple[Minimum, Minimum]:
        weights, start, _, needed, _, effort, _ = _task(shared, tasks, row, last, width)
        effort = Effort(may_give_up=effort.may_give_up)
        new = minimize(inner, shared.box, weights, start, stock, needed, effort).without_tangent()
        return new, new

    return walk(solve, blank(program, shared.start).without_tangent(), jnp.arange(count), width)


@compiled("width", light=True)
def _task(shared: _Shared, tasks: _Pass, row: Any, last: Minimum | None, width: int) -> Task:
    neighbour = shared.start if last is None else select(last.success, last.point, shared.start)
    start = select(tasks.chained, neighbour, take(tasks.starts, row))
    wanted = tick(shared.program.watch, jnp.array(True), rows=tasks.chained * width)
    effort = Effort(may_give_up=tasks.may_give_up)
    return Task(tasks.weights[row], start, 0, tasks.needed[row] & wanted, 0, effort).typed()


def _lanes(program: Program, count: int) -> int:
    return _width(program) if count > _FEW_ROWS and _width(program) > _FEW_LANES else 1


def _width(program: Program) -> int:
    return int(np.clip(_LANE_BUDGET // program.n**2, 1, _MAX_LANES))


@compiled("guarded", light=True)
def _front(problem: Traced, weights: Array, rows: _Rows, guarded: bool) -> Front:
    program, ranges = flatten(problem), units_of(rows.known.f, rows.known.success)

    def finish(weights: Array, traced: Array, tied: Array, *minima: Minimum) -> Settled:
        plain = Settled(minima[1], weights, minima[1].point)
        return select(tied, settle(weights, traced, ranges, *minima)[0], plain)

    settled = jax.vmap(finish)(weights, rows.weights, rows.tied, rows.known, rows.best, rows.exact)
    x, f, status = walk(
        lambda _, row: (None, (*row.moving(program), row.status(program))),
        None,
        settled,
        _width(program),
    )
    best = settled.minimum._replace(status=(status := once_feasible(status)))
    if guarded and not program.convex:
        rivals = _sample(best)
        dominated = is_dominated(best.f, rivals.f, rivals.success) & best.success & ~program.proved
        status = jnp.where(dominated, Status.DOMINATED, status).astype(jnp.int32)
    solved, x = status == Status.SUCCESS, jax.vmap(program.unravel)(x)
    hollow, disagree = jnp.zeros_like(solved), rows.disagree
    flags = {"starts_disagree": disagree, "_unconfirmed": disagree & _are_thin(rows).any()}
    return Front(weights, x, f, hollow, solved, status, problem.names, "weighted", **flags)
