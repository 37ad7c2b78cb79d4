"""The second step: every lane descends the MCF, until it rests or is seen to be needless."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from .._runtime.stages import Stage
from .._solver import Minimum, Point
from . import costly, rivals
from .lane import advance
from .lanes import describe, is_redundant, launch
from .state import Descent, Search, Solves, State

MAX_ITERATIONS = 150


def new_descent(search: Search, positions: Array, starts: Point, running: Array) -> Descent:
    program, width = search.program, search.width
    lanes = jax.vmap(functools.partial(launch, program))(positions, starts, running)
    steps = MAX_ITERATIONS if search.options.keeps_history else 1
    trail = jnp.zeros((steps, width, 2 * program.q + 1), program.dtype)
    return Descent(lanes, jnp.zeros(width, bool), trail, jnp.int32(0), running)


class Descend(Stage[Search, State]):
    def is_pending(self, state: State) -> Array:
        return state.descent.lanes.running.any() & (state.descent.iterations < MAX_ITERATIONS)

    def ask(self, state: State) -> Solves:
        search, lanes = self.shared, state.descent.lanes
        starts = lanes.best.minimum.point
        if search.program.matrix_free:
            starts = jax.vmap(functools.partial(costly.predict, search))(lanes)
        return search.solves(lanes.trial, starts, lanes.running, rough=state.descent.rough)

    def tell(self, state: State, minima: Minimum) -> State:
        search, program = self.shared, self.shared.program
        lanes, merged, trail, iterations, rough = state.descent
        samples = jax.vmap(functools.partial(describe, program, search.floor))(lanes.trial, minima)
        if search.is_checked:
            state, lanes, samples = rivals.as_walls(search, state, samples)

        # A search for one knee stops the lanes that cannot win.
        best_only = not search.options.every_knee and search.grid.seeds is None
        leader = lanes.best.value.min() if best_only else jnp.array(jnp.inf)
        lanes = jax.vmap(advance, (0, 0, None))(lanes, samples, leader)
        if search.width > 1:
            merged |= lanes.running & is_redundant(lanes, best_only)
        lanes = lanes._replace(running=lanes.running & ~merged)
        row = jnp.column_stack([lanes.best.position, lanes.best.value, lanes.best.minimum.f])
        trail = jax.lax.dynamic_update_index_in_dim(trail, row, iterations, 0)
        if search.size:  # If nothing on the grid has a finite MCF, the weights are equal.
            lost = (lanes.best.value == jnp.inf).all() & (iterations == 0)
            trial = jnp.where(lost, 1 / program.q, lanes.trial)
            lanes = lanes._replace(running=lanes.running | lost, trial=trial)
        if program.matrix_free:
            lanes, rough = jax.vmap(costly.finish, (0, 0, None))(
                lanes, rough & ~merged, program.proved
            )
        return state._replace(descent=Descent(lanes, merged, trail, iterations + 1, rough))
