"""The passes over the rows of a weighted front.

A convex problem with unique minimisers needs only the first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._runtime.chunks import walk
from .._runtime.control import select
from .._runtime.stages import Stage
from .._runtime.trees import put, repeat, take
from .._solver import (
    MOST_RESTARTS,
    Box,
    Minimum,
    Point,
    Tally,
    blank,
    differ,
    replaces,
    restart_count,
    spread_start,
)
from .dominance import find_rival, lowest
from .ranges import units_of
from .ties import RUNGS, tilt

_ROWS_PER_RESTART = 16  # how many rows get a fresh start
_RIVAL_PASSES = 6
_WITNESSES, _STARTS_PER_PASS = 5, 24  # the rows that confirm a front, and the starts of each
_COMPARISONS = 2**30  # past this many pairs, rows are compared with a sample of the others
_COMPARED_AT_ONCE = 128  # rows


class Shared(NamedTuple):
    program: Program
    box: Box
    start: Point
    weights: Array
    restarts: Any  # as given


class Pass(NamedTuple):
    """A solve for each row."""

    weights: Array
    starts: Point
    needed: Array
    chained: Array = np.False_  # type: ignore[assignment]  # each starts from the one before instead
    may_give_up: Array = np.False_  # type: ignore[assignment]


class Rows(NamedTuple):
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


class Chain(Stage[Shared, Rows]):
    """Solves every row, from its neighbour's solution."""

    def begin(self) -> Rows:
        program, _, start, weights, _ = self.shared
        nothing, zero = repeat(blank(program, start).without_tangent(), len(weights)), jnp.int32(0)
        no = jnp.zeros(len(weights), bool)
        tallies = repeat(Tally.empty(program.dtype), len(_witnesses(weights)))
        return Rows(
            nothing, nothing, nothing, weights, no, no, zero, zero, zero, no[0], tallies, zero
        )

    def is_pending(self, _: Rows) -> Array:
        return jnp.array(False)

    def ask(self, rows: Rows) -> Pass:
        return Pass(rows.weights, rows.best.point, jnp.ones_like(rows.tied), jnp.array(True))

    def tell(self, rows: Rows, new: Minimum) -> Rows:
        tied = (rows.weights == 0).any(1) & new.success
        tied &= new.maybe_tied | ~self.shared.program.proved
        return rows._replace(known=new, best=new, tied=tied)


class LowerTraces(Stage[Shared, Rows]):
    def is_pending(self, rows: Rows) -> Array:
        return rows.tied.any() & (rows.rung < RUNGS)

    def ask(self, rows: Rows) -> Pass:
        weights, units = self.shared.weights, units_of(rows.known.f, rows.known.success)
        traced = jax.vmap(tilt, (0, None, None))(weights, units, rows.rung)
        return Pass(jnp.where(rows.tied[:, None], traced, weights), rows.best.point, rows.tied)

    def tell(self, rows: Rows, new: Minimum) -> Rows:
        best = jax.vmap(select)(rows.tied, new, rows.best)
        return rows._replace(best=best, weights=self.ask(rows).weights, rung=rows.rung + 1)


class Restart(Stage[Shared, Rows]):
    """Solves rows again, from starts spread over the box."""

    @property
    def starts(self) -> Array:
        return _ROWS_PER_RESTART * restart_count(self.shared.program, self.shared.restarts)

    def is_pending(self, rows: Rows) -> Array:
        return rows.fresh_passes * rows.tied.size < self.starts

    def ask(self, rows: Rows) -> Pass:
        (program, box, *_), count = self.shared, rows.tied.size
        stride = jnp.maximum(count // jnp.maximum(self.starts, 1), 1)
        number, skipped = jnp.divmod(jnp.arange(count), stride)
        spread = jax.vmap(spread_start, (None, None, 0))
        starts = spread(program, box, number + count * rows.fresh_passes)
        return Pass(rows.weights, starts, skipped == 0, may_give_up=jnp.array(True))

    def tell(self, rows: Rows, new: Minimum) -> Rows:
        return _improved(self.shared, rows, new)._replace(fresh_passes=rows.fresh_passes + 1)


class FromRivals(Stage[Shared, Rows]):
    """Solves each row that another beats at its own weights again, from that one."""

    def is_pending(self, rows: Rows) -> Array:
        return (rows.rival_passes < _RIVAL_PASSES) & ~self.shared.program.proved

    def ask(self, rows: Rows) -> Pass:
        rivals = sample(rows.best)

        def compare(_: None, row: tuple[Array, Minimum]) -> tuple[None, tuple[Array, Array]]:
            return None, find_rival(self.shared.box, rivals, *row)

        rival, beaten = walk(compare, None, (rows.weights, rows.best), _COMPARED_AT_ONCE)
        return Pass(rows.weights, take(rivals.point, rival), beaten)

    def tell(self, rows: Rows, new: Minimum) -> Rows:
        passes = jnp.where(new.success.any(), rows.rival_passes + 1, _RIVAL_PASSES)
        return _improved(self.shared, rows, new)._replace(rival_passes=passes)


class Confirm(Stage[Shared, Rows]):
    """Where starts have disagreed, gives a few rows enough of them to count their minima."""

    @property
    def slots(self) -> np.ndarray:
        """Which of a pass's solves work for each of those rows."""
        count, witnesses = len(self.shared.weights), len(_witnesses(self.shared.weights))
        each = min(count // witnesses, _STARTS_PER_PASS)
        return np.arange(witnesses * each).reshape(witnesses, each)

    def is_due(self, rows: Rows) -> Array:
        usual = restart_count(self.shared.program, self.shared.restarts)
        insists = are_thin(rows) & (self.shared.restarts is None)
        return rows.disagree.any() & (rows.confirmations < jnp.where(insists, MOST_RESTARTS, usual))

    def is_pending(self, rows: Rows) -> Array:
        return self.is_due(rows).any()

    def ask(self, rows: Rows) -> Pass:
        (program, box, _, weights, _), slots = self.shared, self.slots
        owners, numbers = np.divmod(np.arange(len(weights)) % slots.size, slots.shape[1])
        numbers = rows.confirmations + (numbers + MOST_RESTARTS * owners).astype(np.int32)
        starts = jax.vmap(spread_start, (None, None, 0))(program, box, numbers)
        needed = self.is_due(rows)[owners] & (np.arange(len(weights)) < slots.size)
        witnesses = _witnesses(weights)[owners]
        return Pass(rows.weights[witnesses], starts, needed, may_give_up=jnp.array(True))

    def tell(self, rows: Rows, new: Minimum) -> Rows:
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


def are_thin(rows: Rows) -> Array:
    return jax.vmap(lambda tally: tally.is_thin)(rows.tallies)


class DropTraces(Stage[Shared, Rows]):
    def is_pending(self, rows: Rows) -> Array:
        return rows.tied.any() & ~rows.is_exact

    def ask(self, rows: Rows) -> Pass:
        return Pass(self.shared.weights, rows.best.point, rows.tied)

    def tell(self, rows: Rows, new: Minimum) -> Rows:
        return rows._replace(exact=new, is_exact=jnp.array(True))


def _improved(shared: Shared, rows: Rows, new: Minimum) -> Rows:
    better = jax.vmap(replaces, (None, 0, 0, 0))(shared.box, rows.weights, new, rows.best)
    differs = jax.vmap(differ, (None, 0, 0, 0))(shared.box, shared.weights, new, rows.best)
    best = jax.vmap(select)(better, new, rows.best)
    return rows._replace(best=best, disagree=rows.disagree | differs)


def sample(minima: Minimum) -> Minimum:
    return take(minima, slice(None, None, -(-(minima.status.size**2) // _COMPARISONS)))
