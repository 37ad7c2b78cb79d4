"""The default search: screen the simplex, descend from the best places together, audit the winner.

One loop serves all phases, so the inner solver is compiled once. Each pass solves at one weight
vector per lane, under `vmap`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._pareto.dominance import lowest
from .._results import History
from .._runtime.control import loop, select, when
from .._runtime.trees import put, repeat, take
from .._solver import (
    Box,
    Convexity,
    Effort,
    Minimum,
    Point,
    blank,
    cold_start,
    convexity,
    minimize,
)
from .audit import MAX_AUDITS, Audit
from .descent import Lane, advance
from .lanes import beyond_jump, describe, economize, is_redundant, launch, predict
from .options import Options
from .phases import Descent, Phase, Plan, State
from .screen import Screen, Seen, observe, pick_starts, to_weights

MAX_ITERATIONS = 150


class Outcome(NamedTuple):
    lanes: Lane
    merged: Array  # this lane stopped because a better one was on its path
    rivals: Point  # for each lane, the minimum beyond its last wall
    history: History  # lanes × iterations
    iterations: Array
    seen: Minimum
    convex: Array
    disagree: Array
    disproved: Array  # the audits ran out


@dataclasses.dataclass
class Search:
    """Runs `width` lanes."""

    program: Program
    box: Box
    screen: Screen
    width: int
    floor: Array
    options: Options

    def __post_init__(self) -> None:
        program, size = self.program, len(self.screen.positions)
        self.size, self.sweep = size, -(-size // self.width)
        # Each lane walks through consecutive rows, which lie close together.
        rows = np.minimum(np.arange(self.sweep * self.width), size - 1)
        self.order = jnp.asarray(rows.reshape(self.width, self.sweep).T)
        self.positions = jnp.asarray(self.screen.positions, program.dtype)
        self.start = cold_start(program, self.box)
        # With seeds of their own, the rows are meant to lie on bulges that other points beat.
        self.wary = self.screen.seeds is None and self.options.restarts != 0
        self.shape = Convexity(jnp.array(True), jnp.array(0))
        if self.wary:
            self.shape = convexity(program, self.box, self.options.restarts)
        # Where solves are costly and minima many, the search follows one branch from the centre.
        self.wary &= not program.matrix_free or bool(self.options.restarts)
        self.follows = ~self.shape.convex & (not self.wary and self.screen.optional)
        self.audit = Audit(
            program, self.box, self.floor, self.positions, self.width, self.shape.restarts
        )

    def run(self) -> Outcome:
        q, zero = self.program.q, jnp.array(0)
        nothing = observe(self.program, blank(self.program, self.box, self.start), self.start)
        seen = repeat(nothing, self.size + MAX_AUDITS)
        if self.screen.seeds is not None:
            points = put(seen.minimum.point, slice(self.size), self.screen.seeds)
            seen = seen._replace(minimum=seen.minimum._replace(point=points))
        descent = self._begin(
            self.positions[self.order[0]],
            repeat(self.start, self.width),
            jnp.ones(self.width, bool),
        )
        state = State(zero, seen, descent, jnp.array(False))
        none = jnp.zeros(self.size + self.width, int)
        plan = Plan(
            phase=zero,
            finished=jnp.zeros(Phase.DONE, int),
            doubt=~self.shape.convex,
            units=jnp.ones(q, self.program.dtype),
            rivals=none,
            beaten=none > 0,
            winner=take(descent.lanes.best, 0),
            beyond=zero,
        )
        plan, state = jax.lax.while_loop(
            lambda carry: carry[0].phase < Phase.DONE,
            lambda carry: self._next_phase(carry[0], self._run_phase(*carry)),
            (plan, state),
        )

        lanes, merged, rivals, trail, iterations, _ = state.descent
        iterations = jnp.minimum(iterations, len(trail))
        trail = trail[jnp.minimum(jnp.arange(len(trail)), iterations - 1)].swapaxes(0, 1)
        return Outcome(
            lanes,
            merged,
            take(state.seen.minimum.point, rivals),
            History(self._weights(trail[..., :q]), jnp.exp(trail[..., q]), trail[..., -q:]),
            iterations,
            state.seen.minimum,
            self.shape.convex,
            state.disagree,
            plan.beaten[self.size :],
        )

    def _run_phase(self, plan: Plan, state: State) -> State:
        descending = plan.phase == Phase.DESCENT
        audit = -(-jnp.maximum(self.shape.restarts, 1) // self.width)
        passes = jnp.select(
            [descending, plan.phase == Phase.AUDIT, self.follows],
            [MAX_ITERATIONS, audit, 1],
            self.sweep,
        )
        hasty = (plan.phase == Phase.FRESH) | (plan.phase == Phase.AUDIT)

        def solve(weights: Array, point: Point, needed: Array, rough: Array) -> Minimum:
            effort = Effort(hasty, rough if self.program.matrix_free else False)
            return minimize(
                self.program, self.box, weights, point, self.options.stock, needed, effort
            )

        def step(state: State) -> State:
            rows = self.order[state.passes.clip(max=self.sweep - 1)]
            weights, points, needed = self._tasks(plan, state, rows)
            minima = jax.vmap(solve)(weights, points, needed, state.descent.rough | ~descending)
            seen, disagree = when(
                ~descending,
                lambda: self._record(plan, state, rows, minima, points),
                (state.seen, state.disagree),
            )
            descent = when(descending, lambda: self._descend(plan, state, minima), state.descent)
            return State(state.passes + 1, seen, descent, disagree)

        def running(state: State) -> Array:
            return (state.passes < passes) & (~descending | state.descent.lanes.running.any())

        return loop(running, step, state, descending)

    def _tasks(self, plan: Plan, state: State, rows: Array) -> tuple[Array, Point, Array]:
        """The weights and the start of each lane's next solve, and whether it has one."""
        phase, seen, lanes = plan.phase, state.seen.minimum, state.descent.lanes
        descending = phase == Phase.DESCENT
        weights = self._weights(jnp.where(descending, lanes.trial, self.positions[rows]))
        warm = seen.success[rows - 1] & (self.screen.seeds is None)
        points = take(seen.point, jnp.where(warm, rows - 1, rows))
        onward = lanes.best.minimum.point
        if self.program.matrix_free:
            onward = jax.vmap(functools.partial(predict, self.program, self.box, self.floor))(lanes)
        usual = weights, select(descending, onward, points), ~descending | lanes.running

        revisit = functools.partial(self.audit.tasks, plan, state, rows, weights)
        return when(~descending & (phase != Phase.CHAIN), revisit, usual) if self.wary else usual

    def _record(
        self, plan: Plan, state: State, rows: Array, minima: Minimum, starts: Point
    ) -> tuple[Seen, Array]:
        """Keeps what a sweep found at its rows, or the lowest point of an audit."""
        revisit = functools.partial(self.audit.targets, plan, state, rows, minima)
        targets, disagree = rows, state.disagree
        if self.wary:
            targets, disagree = when(plan.phase != Phase.CHAIN, revisit, (targets, disagree))
        new = jax.vmap(observe, (None, 0, 0))(self.program, minima, starts)
        return put(state.seen, targets, new), disagree  # a target past the end is dropped

    def _descend(self, plan: Plan, state: State, minima: Minimum) -> Descent:
        q, seen = self.program.q, state.seen.minimum
        lanes, merged, rivals, trail, _, rough = state.descent
        samples = jax.vmap(describe, (None, None, 0, 0))(
            self.program, self.floor, lanes.trial, minima
        )

        if self.wary:
            old, new, rivals, beaten = when(
                plan.doubt,
                lambda: jax.vmap(functools.partial(self.audit.judge, plan, seen))(
                    lanes.best, samples, rivals
                ),
                (lanes.best.landscape, samples.landscape, rivals, jnp.zeros_like(merged)),
            )
            lanes = lanes._replace(best=lanes.best._replace(landscape=old))
            samples = jax.vmap(beyond_jump)(samples._replace(landscape=new), beaten)

        # A search for one knee stops the lanes that cannot win.
        best_only = not self.options.every_knee and self.screen.seeds is None
        leader = lanes.best.value.min() if best_only else jnp.array(jnp.inf)
        lanes = jax.vmap(advance, (0, 0, None))(lanes, samples, leader)
        merged |= lanes.running & is_redundant(lanes, best_only)
        row = jnp.column_stack([lanes.best.position, lanes.best.value, lanes.best.minimum.f])
        trail = jax.lax.dynamic_update_index_in_dim(
            trail, row, state.passes.clip(max=len(trail) - 1), 0
        )
        # If nothing has a finite MCF, the lanes solve at equal weights.
        lost = (lanes.best.value == jnp.inf).all() & (state.passes == 0)
        lanes = lanes._replace(
            running=lost | (lanes.running & ~merged), trial=jnp.where(lost, 1 / q, lanes.trial)
        )
        if self.program.matrix_free:
            lanes, rough = jax.vmap(economize, (0, 0, None))(
                lanes, rough & ~merged, self.shape.convex
            )
        return Descent(lanes, merged, rivals, trail, state.passes + 1, rough)

    def _next_phase(self, plan: Plan, state: State) -> tuple[Plan, State]:
        phase, seen, descent = plan.phase, state.seen.minimum, state.descent
        following = jnp.where(phase == Phase.CHAIN, Phase.DESCENT, Phase.DONE)
        plan = plan._replace(
            finished=plan.finished + (jnp.arange(Phase.DONE) == phase),
            doubt=plan.doubt | state.disagree,
        )
        centre, fallback = jnp.full_like(plan.units, 1 / self.program.q), self.start
        if self.wary:
            plan = when(
                plan.doubt | (self.shape.restarts > 0),
                lambda: self.audit.review(plan, state),
                plan._replace(phase=following),
            )
            fallback = select(plan.doubt, take(seen.point, lowest(seen, centre)), fallback)
        else:
            plan = plan._replace(phase=following)

        def begin() -> Descent:
            picks, found = pick_starts(
                state.seen, self.screen, plan.beaten[: self.size], self.width
            )
            points = select(found[:, None], take(seen.point, picks), repeat(fallback, self.width))
            positions = jnp.where(found[:, None], self.positions[picks], centre)
            return self._begin(positions, points, found.at[0].set(True))

        descent = when(plan.phase == Phase.DESCENT, begin, descent)
        return plan, state._replace(passes=jnp.zeros_like(state.passes), descent=descent)

    def _begin(self, positions: Array, points: Point, running: Array) -> Descent:
        lanes = jax.vmap(launch, (None, None, 0, 0, 0))(
            self.program, self.box, positions, points, running
        )
        steps = MAX_ITERATIONS if self.options.keeps_history else 1
        trail = jnp.zeros((steps, self.width, 2 * self.program.q + 1), self.program.dtype)
        return Descent(
            lanes,
            jnp.zeros(self.width, bool),
            jnp.full(self.width, -1),
            trail,
            jnp.array(0),
            running,
        )

    def _weights(self, position: Array) -> Array:
        return to_weights(position, self.floor)
