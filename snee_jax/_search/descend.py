"""The second step: every lane descends the MCF, until it rests or is seen to be needless."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._pareto.dominance import find_competitors
from .._runtime.arrays import is_eager, xp
from .._runtime.chunks import rowwise
from .._runtime.packing import Packed
from .._runtime.stages import Stage
from .._runtime.trees import put, take
from .._solver import Box, Effort, Minimum, Point, Task
from . import costly
from .grid import LEAST_SHRINK, default_width, has_boundaries, to_weights
from .landscape import with_jump
from .lane import Lane, Sample, advance
from .lanes import describe, is_redundant, launch
from .state import Descent, Search, State

MAX_ITERATIONS = 150


class _Competitor(NamedTuple):
    """The other local minimum in x that last beat a lane's trial."""

    f: Array  # NaN if none has
    beats_trial: Array  # the latest one


def new_descent(search: Search, positions: Array, starts: Point, running: Array) -> Descent:
    program, width = search.program, search.width
    steps = MAX_ITERATIONS if search.options.keeps_history else 1
    return Descent(
        lanes=launch(search.solver, positions, starts, running),
        starts=starts,
        merged=xp.zeros(width, bool),
        inexact=running,
        beyond=xp.full(width, -1, np.int32),
        trail=xp.zeros((steps, width, 2 * program.q + 1), program.dtype),
        iterations=xp.zeros((), np.int32),
    )


class Descend(Stage[State]):
    def __init__(self, search: Search) -> None:
        self.search = search

    def is_pending(self, state: State) -> Array:
        return state.descent.lanes.running.any() & (state.descent.iterations < MAX_ITERATIONS)

    def ask(self, state: State) -> Packed[Task]:
        descent = state.descent
        return self.search.solver.tasks(
            to_weights(descent.lanes.trial, self.search.floor),
            descent.starts,
            needed=descent.lanes.running,
            effort=Effort(inexact=descent.inexact),
        )

    def tell(self, state: State, minima: Minimum) -> State:
        search, program, descent = self.search, self.search.program, state.descent
        competitors, beyond = self._competitors(state, minima)
        # A search for one knee stops the lanes that cannot win.
        best_only = not search.options.every_knee and search.grid.seeds is None
        leader = descent.lanes.best.value.min() if best_only else np.inf
        shared = (program, search.solver.box, search.floor, xp.asarray(leader, program.dtype))
        block = (
            default_width(program, has_boundaries(program), False) if is_eager() else search.width
        )
        lanes, starts, inexact = _step(
            shared, (descent.lanes, minima, competitors, descent.inexact), block
        )

        merged = descent.merged
        if search.width > 1:
            merged = merged | (lanes.running & is_redundant(lanes, best_only))
        lanes = lanes._replace(running=lanes.running & ~merged)
        if len(search.grid.positions):  # If nothing on it has a finite MCF, the weights are equal.
            lost = (lanes.best.value == np.inf).all() & (descent.iterations == 0)
            trial = xp.where(lost, 1 / program.q, lanes.trial)
            lanes = lanes._replace(running=lanes.running | lost, trial=trial)

        row = xp.column_stack([lanes.best.position, lanes.best.value, lanes.best.minimum.f])
        trail = put(descent.trail, xp.minimum(descent.iterations, len(descent.trail) - 1), row)
        descent = Descent(lanes, starts, merged, inexact, beyond, trail, descent.iterations + 1)
        return state._replace(descent=descent)

    def _competitors(self, state: State, minima: Minimum) -> tuple[_Competitor | None, Array]:
        """Also their rows among the sweep's known points."""
        search, descent = self.search, state.descent
        if search.program.convex:
            return None, descent.beyond
        if not search.is_checked:  # the same types, so that the same program takes the step
            return _Competitor(np.nan * minima.f, xp.zeros_like(minima.success)), descent.beyond
        known = state.sweep.known
        weights = state.sweep.ranking(to_weights(descent.lanes.trial, search.floor))
        competitors = find_competitors(search.solver.box, known, weights, minima)
        wins = competitors.wins & ~search.program.proved
        beyond = xp.where(wins, competitors.row, descent.beyond)
        return _Competitor(
            xp.where(beyond[:, None] < 0, np.nan, take(known.f, beyond)), wins
        ), beyond


@rowwise()
def _step(
    shared: tuple[Program, Box, Array, Array], row: tuple[Lane, Minimum, _Competitor | None, Array]
) -> tuple[Lane, Point, Array]:
    """From the minimum at a lane's trial to its next trial, the start in x for that, and whether
    that solve may be inexact."""
    (program, box, floor, leader), (lane, minimum, competitor, inexact) = shared, row
    sample = describe(program, box, floor, lane.trial, minimum)
    if competitor is not None:
        sides = sample.region.at[-1].set(competitor.beats_trial.astype(jnp.int8))
        value = jnp.where(competitor.beats_trial, jnp.inf, sample.value)
        sample = _facing(sample._replace(value=value, region=sides), competitor.f, floor)
        lane = lane._replace(best=_facing(lane.best, competitor.f, floor))
    lane = advance(lane, sample, leader)
    if not program.matrix_free:
        return lane, lane.best.minimum.point, inexact
    lane, inexact = costly.finish(lane, inexact, program.proved)
    return lane, costly.predict(program, box, floor, lane), inexact


def _facing(sample: Sample, competitor_f: Array, floor: Array) -> Sample:
    """With the weights at which it ties with the competitor as its last boundary."""
    shrink = jnp.maximum(1 - sample.position.size * floor, LEAST_SHRINK)
    weights = to_weights(sample.position, floor) / shrink
    landscape = with_jump(sample.landscape, weights, competitor_f - sample.minimum.f)
    return sample._replace(landscape=landscape)
