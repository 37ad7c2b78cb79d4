"""Guards the default search against local minima in x.

On a problem that is not convex, every point seen so far bounds the weighted sum from above at all
weights. A solution that such a point beats is not on the front, so the descent treats the place
where they tie as a wall. The audit restarts in x at the winner's weights. If it finds a lower
point, that joins the others and the descent runs again: the exchange method of Blankenship and
Falk (1976).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._pareto.dominance import find_rival, lowest
from .._pareto.ranges import units_of
from .._pareto.ties import tilt
from .._runtime.control import select, when
from .._runtime.trees import take
from .._solver import Box, Minimum, Point, differ, replaces, spread_start
from .descent import Sample
from .lanes import facing, winner
from .phases import Phase, Plan, State
from .screen import to_weights

MAX_AUDITS = 8
_RIVAL_SWEEPS = 3


class Audit(NamedTuple):
    program: Program
    box: Box
    floor: Array
    positions: Array  # of the screen
    width: int
    restarts: Array

    @property
    def size(self) -> int:
        return len(self.positions)

    def tasks(
        self, plan: Plan, state: State, rows: Array, weights: Array
    ) -> tuple[Array, Point, Array]:
        """For a pass that solves again: each lane's weights and start, and whether it has one."""
        phase, seen, auditing = plan.phase, state.seen.minimum, plan.phase == Phase.AUDIT
        number = state.passes * self.width + jnp.arange(self.width)
        spread = jax.vmap(spread_start, (None, None, 0))(
            self.program, self.box, jnp.where(auditing, number, rows + self.restarts)
        )
        # An audit's first lane starts beyond the winner's last wall, which makes that exact.
        known = jnp.where(auditing, (number == 0) & (plan.beyond >= 0), phase == Phase.RIVAL)
        points = take(seen.point, jnp.where(auditing, plan.beyond, plan.rivals[rows]))
        return (
            jnp.where(auditing, self.ranking(plan, plan.winner.position), weights),
            select(known[:, None], points, spread),
            jnp.where(auditing, number < self.restarts, ~known)
            | known & (auditing | plan.beaten[rows]),
        )

    def targets(
        self, plan: Plan, state: State, rows: Array, minima: Minimum
    ) -> tuple[Array, Array]:
        """The row of `seen` that each of its minima improves, and whether any starts disagree."""
        seen, auditing = state.seen, plan.phase == Phase.AUDIT

        def compare(position: Array, row: Array, new: Minimum) -> tuple[Array, Array]:
            old = take(seen.minimum, row)
            better = replaces(self.box, self.ranking(plan, position), new, old)
            old = select(auditing, plan.winner.minimum.without_tangent(), old)
            return better, differ(self.box, to_weights(position, self.floor), new, old)

        targets = jnp.where(auditing, self.size + plan.finished[Phase.AUDIT], rows)
        positions = jnp.where(auditing, plan.winner.position, self.positions[rows])
        better, differs = jax.vmap(compare)(positions, targets, minima)
        best = lowest(minima, self.ranking(plan, plan.winner.position))
        better &= ~auditing | (jnp.arange(self.width) == best)
        return jnp.where(better, targets, len(seen.value)), state.disagree | differs.any()

    def judge(
        self, plan: Plan, seen: Minimum, old: Sample, new: Sample, rival: Array
    ) -> tuple[Any, ...]:
        """Both landscapes facing the lane's rival; that rival; and whether it beats `new`."""
        index, beaten = find_rival(self.box, seen, self.ranking(plan, new.position), new.minimum)
        rival = jnp.where(beaten, index, rival)
        beyond = jnp.where(rival < 0, jnp.nan, seen.f[rival])
        return *(facing(sample, self.floor, beyond) for sample in (old, new)), rival, beaten

    def review(self, plan: Plan, state: State) -> Plan:
        """Compares all that is known, and chooses the next phase."""
        phase, finished = plan.phase, plan.finished
        seen, best = state.seen.minimum, state.descent.lanes.best
        value = jnp.where(state.descent.merged, jnp.inf, best.value)
        leader = winner(to_weights(best.position, self.floor), value, best.minimum.f)
        plan = plan._replace(
            units=units_of(seen.f, seen.success),
            winner=take(best, leader),
            beyond=state.descent.rivals[leader],
        )

        def compare(position: Array, own: Minimum) -> tuple[Array, Array]:
            return find_rival(self.box, seen, self.ranking(plan, position), own)

        rows = (
            (self.positions, take(seen, slice(self.size))),
            (best.position, best.minimum.without_tangent()),
        )
        rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), *rows)
        rivals, beaten = when(
            plan.doubt, lambda: jax.vmap(compare)(*rows), (plan.rivals, plan.beaten)
        )

        again = (
            (phase == Phase.AUDIT)
            & beaten[self.size + leader]
            & (finished[Phase.AUDIT] < MAX_AUDITS)
        )
        searching = (phase < Phase.DESCENT) | again
        choices = {
            Phase.AUDIT: phase == Phase.DESCENT,
            Phase.FRESH: plan.doubt & (self.restarts > 0) & (finished[Phase.FRESH] == 0),
            Phase.RIVAL: searching
            & beaten[: self.size].any()
            & (finished[Phase.RIVAL] < _RIVAL_SWEEPS),
            Phase.DESCENT: searching,
        }
        following = jnp.select(list(choices.values()), list(choices), Phase.DONE)
        return plan._replace(phase=following.astype(phase.dtype), rivals=rivals, beaten=beaten)

    def ranking(self, plan: Plan, position: Array) -> Array:
        """The weights by which minima are compared: separate ones may tie where a weight is 0."""
        weights = to_weights(position, self.floor)
        return jnp.where(plan.doubt, tilt(weights, plan.units), weights)
