"""The third step, for a problem that may not be convex: look for lower minima in x.

The check restarts in x at the winner's weights. If it finds a lower point, that joins the others
as a rival and the descent runs again: the exchange method of Blankenship and Falk (1976). Before
each descent, the grid is cleared of the rows that a rival beats.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._pareto.dominance import lowest
from .._pareto.ranges import units_of
from .._runtime.control import select
from .._runtime.stages import Stage
from .._runtime.trees import put, repeat, take
from .._solver import (
    MOST_RESTARTS,
    Minimum,
    Point,
    Tally,
    differ,
    replaces,
    restart_count,
    spread_start,
)
from .grid import to_weights
from .lane import Sample
from .lanes import winner
from .rivals import evidence_of, ranking, rival_of
from .screen import MAX_CHECKS, WithoutSolves, observe
from .state import Search, Solves, State

_MAX_SWEEPS = 4


class Compare(WithoutSolves):
    """Finds which rows and lanes are beaten, and what that leaves to do."""

    def is_pending(self, state: State) -> Array:
        return evidence_of(state).is_new

    def tell(self, state: State, _: Minimum) -> State:
        search, seen, best = self.shared, state.seen.minimum, state.descent.lanes.best
        state = _with_evidence(state, units=units_of(seen.f, seen.success))
        rows = (search.positions, take(seen, slice(search.size)))
        lanes = (best.position, best.minimum.without_tangent())
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, lanes)
        rivals, beaten = jax.vmap(functools.partial(rival_of, search, state))(*both)
        beaten, disproved = jnp.split(beaten, [search.size])

        old = evidence_of(state)
        stands = ~disproved[_leader(search, state)] | (old.checks >= MAX_CHECKS)
        has_lanes = state.has_lanes & stands
        is_fresh = (old.sweeps == 0) & (_restarts(search) > 0)
        sweeps_again = ~has_lanes & (is_fresh | beaten.any()) & (old.sweeps < _MAX_SWEEPS)
        return _with_evidence(
            state._replace(passes=jnp.where(sweeps_again, 0, state.passes), has_lanes=has_lanes),
            is_new=jnp.array(False),
            rivals=rivals[: search.size],
            beaten=beaten,
            beyond=jnp.where(has_lanes, old.beyond, -1),
            disproved=disproved & has_lanes,
            sweeps=old.sweeps + sweeps_again,
            restarted=jnp.where(has_lanes, old.restarted, 0),
            tally=select(has_lanes, old.tally, Tally.empty(search.program.dtype)),
        )


class Revisit(Stage[Search, State]):
    """Solves on the grid again: first from starts spread over the box, and then from rivals."""

    def is_pending(self, state: State) -> Array:
        return state.passes < self.shared.sweep

    def ask(self, state: State) -> Solves:
        search, evidence, restarts = self.shared, evidence_of(state), _restarts(self.shared)
        rows, is_fresh = search.rows(state.passes), (evidence.sweeps == 1) & (restarts > 0)
        rivals = take(state.seen.minimum.point, evidence.rivals[rows])
        starts = select(is_fresh, _spread(search, rows + restarts), rivals)
        needed = is_fresh | evidence.beaten[rows]
        return search.solves(search.positions[rows], starts, needed, may_give_up=is_fresh)

    def tell(self, state: State, minima: Minimum) -> State:
        search, rows = self.shared, self.shared.rows(state.passes)
        known = take(state.seen.minimum, rows)
        state = _record(search, state, rows, search.positions[rows], minima, known)
        state = state._replace(passes=state.passes + 1)
        return _with_evidence(state, is_new=state.passes == search.sweep)


class Check(Stage[Search, State]):
    """Restarts at the winner's weights. One start is its last rival, to make that wall exact."""

    def starts(self, state: State) -> Array:
        """By default more, while the evidence for the winner is thin."""
        evidence = evidence_of(state)
        insists = evidence.disagree & evidence.tally.is_thin & (_restarts(self.shared) > 0)
        insists &= self.shared.options.restarts is None
        return jnp.where(insists, MOST_RESTARTS, _restarts(self.shared))

    def is_pending(self, state: State) -> Array:
        is_due = evidence_of(state).restarted < jnp.maximum(self.starts(state), 1)
        return is_due & ~self.shared.program.proved

    def ask(self, state: State) -> Solves:
        search, evidence, leader = self.shared, evidence_of(state), _leader(self.shared, state)
        numbers, beyond = evidence.restarted + jnp.arange(search.width), evidence.beyond[leader]
        is_rival, rival = (numbers == 0) & (beyond >= 0), take(state.seen.minimum.point, beyond)
        starts = jax.vmap(select, (0, None, 0))(is_rival, rival, _spread(search, numbers))
        position = state.descent.lanes.best.position[leader]
        solves = search.solves(position, starts, is_rival | (numbers < self.starts(state)), True)
        return solves._replace(weights=repeat(ranking(search, state, position), search.width))

    def tell(self, state: State, minima: Minimum) -> State:
        search, evidence = self.shared, evidence_of(state)
        best: Sample = take(state.descent.lanes.best, _leader(search, state))
        is_lowest = jnp.arange(search.width) == lowest(
            minima, ranking(search, state, best.position)
        )
        rows = jnp.where(is_lowest, search.size + evidence.checks, len(state.seen.value))
        known = repeat((best.position, best.minimum.without_tangent()), search.width)
        state = _record(search, state, rows, known[0], minima, known[1])
        weights = ranking(search, state, best.position)
        # The winner counts as one start, so that it is lone if no other reaches it.
        tally = evidence.tally.with_minimum(weights, best.minimum)
        tally = select(evidence.restarted == 0, tally, evidence.tally).with_minima(weights, minima)
        state = _with_evidence(state, restarted=evidence.restarted + search.width, tally=tally)
        is_done = ~self.is_pending(state)
        return _with_evidence(state, is_new=is_done, checks=evidence.checks + is_done)


def _record(
    search: Search, state: State, rows: Array, positions: Array, minima: Minimum, known: Minimum
) -> State:
    """Keeps each minimum that improves its row, and notes any that differs from the `known` one."""
    box, seen, nowhere = search.box, state.seen, len(state.seen.value)

    def compare(row: Array, position: Array, new: Minimum, known: Minimum) -> tuple[Array, Array]:
        better = replaces(box, ranking(search, state, position), new, take(seen.minimum, row))
        differs = differ(box, to_weights(position, search.floor), new, known)
        return jnp.where(better, row, nowhere), differs

    rows, differs = jax.vmap(compare)(rows, positions, minima, known)
    new = jax.vmap(functools.partial(observe, search.program))(minima, minima.point)
    state = state._replace(seen=put(seen, rows, new))  # a row past the end is dropped
    return _with_evidence(state, disagree=evidence_of(state).disagree | differs.any())


def _with_evidence(state: State, **changes: Any) -> State:
    return state._replace(evidence=evidence_of(state)._replace(**changes))


def _restarts(search: Search) -> Array:
    return restart_count(search.program, search.options.restarts)


def _spread(search: Search, numbers: Array) -> Point:
    return jax.vmap(functools.partial(spread_start, search.program, search.box))(numbers)


def _leader(search: Search, state: State) -> Array:
    best = state.descent.lanes.best
    value = jnp.where(state.descent.merged, jnp.inf, best.value)
    return winner(to_weights(best.position, search.floor), value, best.minimum.f)
