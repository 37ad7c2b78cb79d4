"""The first step: solve on a grid of weights, and pick the places to descend from."""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._pareto.dominance import lowest
from .._runtime.control import select
from .._runtime.stages import Stage
from .._runtime.trees import put, repeat, take
from .._solver import Minimum, Point, Tally, blank
from .descend import new_descent
from .landscape import region
from .lanes import log_mcf, signature
from .state import Evidence, Search, Seen, Solves, State

MAX_CHECKS = 8


class Screen(Stage[Search, State]):
    """Each lane starts from its last solution."""

    def begin(self) -> State:
        search = self.shared
        program, start, grid, width = search.program, search.start, search.grid, search.width
        zero, no = jnp.int32(0), jnp.array(False)
        nothing = observe(program, blank(program, start), start)
        seen, evidence = repeat(nothing, search.size + MAX_CHECKS * search.is_checked), None
        if grid.seeds is not None:
            seen = seen._replace(minimum=seen.minimum._replace(point=grid.seeds))
        if search.is_checked:
            evidence = Evidence(
                is_new=~program.proved,
                units=jnp.ones(program.q, program.dtype),
                rivals=jnp.zeros(search.size, jnp.int32),
                beaten=jnp.zeros(search.size, bool),
                beyond=jnp.full(width, -1, jnp.int32),
                disproved=jnp.zeros(width, bool),
                sweeps=zero,
                checks=zero,
                restarted=zero,
                tally=Tally.empty(program.dtype),
                disagree=no,
            )
        descent = new_descent(search, *repeat((search.positions[0], start, no), width))
        return State(zero, seen, no, descent, evidence)

    def is_pending(self, state: State) -> Array:
        is_first = True if state.evidence is None else state.evidence.sweeps == 0
        return is_first & (state.passes < self.shared.sweep)

    def ask(self, state: State) -> Solves:
        search, seen = self.shared, state.seen.minimum
        rows = search.rows(state.passes)
        is_warm = seen.success[rows - 1] & (search.grid.seeds is None)
        starts = take(seen.point, jnp.where(is_warm, rows - 1, rows))
        return search.solves(search.positions[rows], starts)

    def tell(self, state: State, minima: Minimum) -> State:
        new = jax.vmap(observe, (None, 0, 0))(self.shared.program, minima, self.ask(state).start)
        seen = put(state.seen, self.shared.rows(state.passes), new)
        return state._replace(passes=state.passes + 1, seen=seen)


class WithoutSolves(Stage[Search, State]):
    def ask(self, state: State) -> Solves:
        lanes = state.descent.lanes
        return self.shared.solves(lanes.trial, lanes.best.minimum.point, False)


class Pick(WithoutSolves):
    """The best rows that beat their neighbours with the same active set, then the best others."""

    def is_pending(self, state: State) -> Array:
        return ~state.has_lanes

    def tell(self, state: State, _: Minimum) -> State:
        search = self.shared
        program, start, grid, width = search.program, search.start, search.grid, search.width
        seen, eligible = take(state.seen, slice(search.size)), grid.eligible
        centre, minima = jnp.full(program.q, 1 / program.q, program.dtype), state.seen.minimum
        if state.evidence is not None:
            eligible = eligible & ~state.evidence.beaten
            start = take(minima.point, lowest(minima, centre))
        value = jnp.where(eligible, seen.value, jnp.inf)
        alike = seen.signature[grid.neighbours] == seen.signature[:, None]
        beaten = (alike & (value[grid.neighbours] < value[:, None])).any(1)
        rank = jnp.where(value < jnp.inf, value / (1 + value) + beaten, jnp.inf)
        rank = jnp.pad(rank, (0, max(width - rank.size, 0)), constant_values=jnp.inf)
        ranks, rows = jax.lax.top_k(-rank.astype(jnp.float32), width)
        found, rows = ranks > -jnp.inf, rows.clip(max=search.size - 1)
        starts = jax.vmap(select, (0, 0, None))(found, take(minima.point, rows), start)
        positions = jnp.where(found[:, None], search.positions[rows], centre)
        descent = new_descent(search, positions, starts, found.at[0].set(True))
        return state._replace(has_lanes=jnp.array(True), descent=descent)


def observe(program: Program, minimum: Minimum, start: Point) -> Seen:
    kept = minimum._replace(point=select(minimum.success, minimum.point, start))
    sides = region(program, minimum.point)
    return Seen(log_mcf(program, minimum), signature(sides), kept.without_tangent())
