"""The corners of the front, each of which minimises the objectives in some order of priority.

Each objective is first minimised alone. Where its minimiser is unique, all the orders that begin
with it give that one point. Otherwise its ties are broken (see `ties`): once by all the other
objectives alike, and once for each of those as the last, with a still fainter trace.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._results import Status
from .._runtime.control import select
from .._runtime.stages import Stage, in_stages
from .._runtime.trees import put, repeat, take
from .._solver import (
    SMALL,
    Best,
    Box,
    Minimum,
    Point,
    Stock,
    Task,
    best_minimum,
    blank,
    only,
    replaces,
    restart_count,
    set_out,
)
from .dominance import lowest
from .ties import RUNGS, Settled, settle, tilt

_LAST_POWER = 0.5  # an objective that comes last has the others' trace to 1 + this power
_TIE_RESTARTS = 3  # a tie-break gets this many times fewer restarts
# The traces are shares of the ranges, which are not known yet. So the ties are broken again, up to
# this many times in all, while the corners show some range to be this many times narrower.
_ROUNDS, _MISJUDGED = 3, 30


class _Shared(NamedTuple):
    program: Program
    box: Box
    start: Point
    restarts: Any  # as given


class Corners(NamedTuple):
    alone: Best  # a row for each objective
    found: Settled  # a row for each of the `_orders`
    unbroken: Array  # for each objective: a tie-break has failed
    noise: Array  # the solver's error in each objective, at its own minimiser
    units: Array  # the ranges, as far as they are known
    minimised: Array  # how many of the objectives have been, alone
    rounds: Array
    left: Array  # the corners whose ties are still to be broken
    # Of the first of those:
    rung: Array
    explored: Array
    traced: Minimum  # with the least traces so far
    without_last: Minimum
    has_dropped_last: Array


def find_corners(program: Program, stock: Stock | None, restarts: int | None) -> Corners:
    box, start = set_out(program)
    stages: list[type[_Stage]] = [_Alone, _LowerTraces]
    stages += [_Explore] * (not program.convex) + [_DropLast] * (program.q > 2) + [_DropAll]
    shared = _Shared(program, box, start, None if restarts is None else np.int32(restarts))
    likely = 1 if program.convex or program.n > SMALL or restarts == 0 else len(stages)
    return in_stages(stages, shared, lambda task: best_minimum(program, box, task, stock), likely)


def _orders(q: int) -> np.ndarray:
    """The objective that comes first, and the one that comes last, or the first again if none."""
    pairs = list(itertools.permutations(range(q), 2)) if q > 2 else []
    return np.array([(first, first) for first in range(q)] + pairs)


class _Stage(Stage[_Shared, Corners]):
    @property
    def restarts(self) -> Array:
        return restart_count(self.shared.program, self.shared.restarts)

    def order(self, state: Corners) -> tuple[Array, Array]:
        """That of the corner at hand."""
        first, last = jnp.asarray(_orders(self.shared.program.q))[state.left.argmax()]
        return first, last

    def weights(self, state: Corners, rung: Array | int, with_last: bool = True) -> Array:
        (first, last), index = self.order(state), jnp.arange(self.shared.program.q)
        traced = tilt((index == first).astype(state.units.dtype), state.units, rung)
        faint = with_last * precision(traced.dtype).loose ** _LAST_POWER
        return jnp.where((index == last) & (index != first), faint * traced, traced)

    def seed(self, state: Corners) -> Point:
        """The known corner that is best for the one at hand."""
        minima = state.found.minimum
        best = take(minima, lowest(minima, self.weights(state, RUNGS - 1)))
        return select(best.success, best.point, self.shared.start)

    def latest(self, state: Corners) -> Point:
        point = select(state.traced.success, state.traced.point, self.seed(state))
        return select(state.without_last.success, state.without_last.point, point)

    def tied(self, state: Corners) -> Array:
        """For each corner: whether its first objective may have other minimisers."""
        alone = state.alone
        tied = alone.minimum.maybe_tied | alone.several | (self.restarts > 0)
        tied &= alone.minimum.status != Status.INFEASIBLE
        return tied[_orders(self.shared.program.q)[:, 0]]

    def units(self, state: Corners, worst: Array) -> Array:
        """The ranges up to these values, or failing that a positive size for each objective."""
        minima = state.alone.minimum
        ranges = worst - jnp.diag(minima.f)
        sizes = positive_or(largest(jnp.where(minima.success[:, None], minima.f, 0), 0), 1)
        return jnp.where(minima.success & (ranges > state.noise), ranges, sizes)


class _Alone(_Stage):
    def begin(self) -> Corners:
        program, _, start, _ = self.shared
        q, count, zero, no = program.q, len(_orders(program.q)), jnp.int32(0), jnp.array(False)
        nothing, ones = blank(program, start).without_tangent(), jnp.ones(q, program.dtype)
        alone, found = repeat(only(nothing), q), repeat(Settled(nothing, ones, start), count)
        left, at_hand = jnp.zeros(count, bool), (zero, no, nothing, nothing, no)
        return Corners(alone, found, left[:q], ones, ones, zero, zero, left, *at_hand)

    def is_pending(self, state: Corners) -> Array:
        return state.minimised < self.shared.program.q

    def ask(self, state: Corners) -> Task:
        weights = (jnp.arange(self.shared.program.q) == state.minimised).astype(state.units.dtype)
        return Task(weights, self.shared.start, self.restarts).typed()

    def tell(self, state: Corners, best: Best) -> Corners:
        program, box, *_ = self.shared
        index, minimum, weights = (
            state.minimised,
            best.minimum.without_tangent(),
            self.ask(state).weights,
        )
        own = jnp.asarray(_orders(program.q)[:, 0]) == index
        state = state._replace(
            alone=put(state.alone, index, best._replace(minimum=minimum)),
            found=jax.vmap(select, (0, None, 0))(
                own, Settled(minimum, weights, minimum.point), state.found
            ),
            noise=state.noise.at[index].set(_noise(program, box, weights, minimum)),
            minimised=index + 1,
        )
        units = self.units(state, state.alone.worst.max(0))
        return state._replace(units=units, left=self.tied(state))


class _LowerTraces(_Stage):
    def is_pending(self, state: Corners) -> Array:
        return state.left.any() & (state.rung < RUNGS)

    def ask(self, state: Corners) -> Task:
        return Task(self.weights(state, state.rung), self.latest(state)).typed()

    def tell(self, state: Corners, best: Best) -> Corners:
        return state._replace(rung=state.rung + 1, traced=best.minimum.without_tangent())


class _Explore(_Stage):
    """A larger trace may have led to another basin, so the least one is tried from elsewhere."""

    def is_pending(self, state: Corners) -> Array:
        return state.left.any() & ~state.explored & ~self.shared.program.proved

    def ask(self, state: Corners) -> Task:
        weights = self.weights(state, RUNGS - 1)
        return Task(weights, self.seed(state), self.restarts // _TIE_RESTARTS).typed()

    def tell(self, state: Corners, best: Best) -> Corners:
        new, weights = best.minimum.without_tangent(), self.weights(state, RUNGS - 1)
        better = replaces(self.shared.box, weights, new, state.traced)
        return state._replace(explored=jnp.array(True), traced=select(better, new, state.traced))


class _DropLast(_Stage):
    """Removes the fainter trace."""

    def is_pending(self, state: Corners) -> Array:
        first, last = self.order(state)
        return state.left.any() & (first != last) & ~state.has_dropped_last

    def ask(self, state: Corners) -> Task:
        return Task(self.weights(state, RUNGS - 1, False), self.latest(state)).typed()

    def tell(self, state: Corners, best: Best) -> Corners:
        minimum = best.minimum.without_tangent()
        return state._replace(has_dropped_last=jnp.array(True), without_last=minimum)


class _DropAll(_Stage):
    """Removes every trace, and so ends a corner."""

    def is_pending(self, state: Corners) -> Array:
        return state.left.any()

    def ask(self, state: Corners) -> Task:
        weights = jnp.arange(self.shared.program.q) == self.order(state)[0]
        return Task(weights.astype(state.units.dtype), self.latest(state)).typed()

    def tell(self, state: Corners, best: Best) -> Corners:
        index, fresh = state.left.argmax(), _Alone(self.shared).begin()
        found = put(state.found, index, self._settle(state, best.minimum.without_tangent()))
        left, solved = state.left.at[index].set(False), found.minimum.success[:, None]
        units = self.units(state, jnp.where(solved, found.minimum.f, -jnp.inf).max(0))
        again = ~left.any() & (state.rounds + 1 < _ROUNDS)
        again &= (state.units > _MISJUDGED * units).any()
        # The other objectives would be arbitrary, and so would their ranges.
        failed = (state.traced.status == Status.NOT_CONVERGED) & state.alone.minimum.maybe_tied
        failed &= self.ask(state).weights > 0
        return fresh._replace(
            alone=state.alone,
            found=found,
            unbroken=(state.unbroken | failed) & ~again,
            noise=state.noise,
            units=jnp.where(again, units, state.units),
            minimised=state.minimised,
            rounds=state.rounds + again,
            left=jnp.where(again, self.tied(state), left),
        )

    def _settle(self, state: Corners, exact: Minimum) -> Settled:
        traced, second, units = state.traced, state.without_last, state.units
        known, alone = take(state.alone.minimum, self.order(state)[0]), self.ask(state).weights
        with_last, without = (self.weights(state, RUNGS - 1, flag) for flag in (True, False))
        if self.shared.program.q == 2:
            row = settle(alone, without, units, known, traced, exact)
        else:
            middle = settle(without, with_last, units, second, traced, second)
            tilted = select(second.success, middle.minimum, traced)
            row = settle(alone, without, units, known, tilted, exact)
            # A twin without the fainter trace is the closer one, unless that had a tie to break.
            tied = second.success & (row.twin_weights != alone).any()
            row = select(tied, middle._replace(minimum=row.minimum), row)
        return row


def _noise(program: Program, box: Box, alone: Array, minimum: Minimum) -> Array:
    tolerance, x, own = precision(program.dtype), minimum.point.x, dot(alone, minimum.f)
    error = (tolerance.roundoff * (jnp.abs(x) + box.typical)) * generic_direction(x)
    blurred = dot(alone, program.objectives(box.clip(x + error)))
    return tolerance.roundoff / 4 * jnp.abs(own) + positive_or(jnp.abs(blurred - own), 0)
