"""The second step: all descents advance together, each until it rests or is seen to be needless."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._pareto.dominance import find_competitors
from .._pareto.mcf import log_mcf
from .._pareto.smooth import ActiveSet, Smooth
from .._runtime.arrays import YES, is_eager, xp
from .._runtime.chunks import rowwise
from .._runtime.log import log_iteration
from .._runtime.packing import Packed
from .._runtime.stages import Stage
from .._runtime.trees import put, repeat, take
from .._solver import Box, Effort, Minimum, Point, Task
from . import costly
from .descent import Descent, Sample, advance, new_descent
from .grid import default_width, shrinkage, to_weights
from .landscape import region, survey, with_jump
from .limits import meets
from .ranking import cannot_win, follows_another
from .settings import DESCENT
from .state import Descents, Search, State


class _Competitor(NamedTuple):
    """The other local minimum in x that last beat a descent's trial."""

    f: Array  # NaN if none has
    beats_trial: Array  # the latest one


def begin_descents(search: Search, positions: Array, starts: Point, running: Array) -> Descents:
    """One for each row of the arguments."""
    program = search.program
    solver = search.solver
    each = repeat(
        new_descent(solver.nothing, _sides(program, solver.box, solver.nothing)), search.width
    )
    best = each.best._replace(position=positions, minimum=each.best.minimum._replace(point=starts))
    steps = DESCENT.max_iterations if search.options.keeps_history else 1
    return Descents(
        each=each._replace(running=running, best=best, trial=positions),
        starts=starts,
        merged=xp.zeros(search.width, bool),
        inexact=running,
        beyond=xp.full(search.width, -1, np.int32),
        trail=xp.zeros((steps, search.width, 2 * program.q + 1), program.dtype),
        iterations=xp.zeros((), np.int32),
    )


class Descend(Stage[State]):
    """Each turn solves at every running descent's trial."""

    def __init__(self, search: Search) -> None:
        self.search = search
        # A search for one knee stops the descents that cannot win.
        self.best_only = not search.options.every_knee and search.grid.seeds is None

    def is_pending(self, state: State) -> Array:
        descents = state.descents
        return descents.each.running.any() & (descents.iterations < DESCENT.max_iterations)

    def ask(self, state: State) -> Packed[Task]:
        descents = state.descents
        return self.search.solver.tasks(
            to_weights(descents.each.trial, self.search.floor),
            descents.starts,
            needed=descents.each.running,
            effort=Effort(inexact=descents.inexact),
        )

    def tell(self, state: State, minima: Minimum) -> State:
        search = self.search
        program = search.program
        old = state.descents

        competitors, beyond = self._competitors(state, minima)
        least = old.each.best.value.min() if self.best_only else np.inf
        shared = (program, search.solver.box, search.floor, xp.asarray(least, program.dtype))
        # An eager call keeps to one size of block, so that one program serves any `starts`.
        usual = default_width(program, program.has_boundaries, every_knee=False)
        rows = (old.each, minima, competitors, old.inexact)
        each, starts, inexact = _step(shared, rows, usual if is_eager() else search.width)

        merged = old.merged
        if search.width > 1:
            merged = merged | (each.running & follows_another(each, merged))
            is_needless = (merged | cannot_win(each)) if self.best_only else merged
            each = each._replace(running=each.running & ~is_needless)
        if len(search.grid.positions):  # If nothing on it has a finite MCF, the weights are equal.
            is_lost = (each.best.value == np.inf).all() & (old.iterations == 0)
            trial = xp.where(is_lost, 1 / program.q, each.trial)
            each = each._replace(running=each.running | is_lost, trial=trial)

        row = xp.column_stack([each.best.position, each.best.value, each.best.minimum.f])
        trail = put(old.trail, xp.minimum(old.iterations, len(old.trail) - 1), row)
        descents = Descents(each, starts, merged, inexact, beyond, trail, old.iterations + 1)
        if search.options.verbose:
            _log(search, descents)
        return state._replace(descents=descents)

    def _competitors(self, state: State, minima: Minimum) -> tuple[_Competitor | None, Array]:
        """One for each descent, and their rows among the sweep's known points."""
        search = self.search
        beyond = state.descents.beyond
        if search.program.convex:
            return None, beyond
        if not search.is_checked:  # the same types, so that the same program takes the step
            return _Competitor(np.nan * minima.f, xp.zeros_like(minima.success)), beyond
        known = state.sweep.known
        weights = state.sweep.ranking(to_weights(state.descents.each.trial, search.floor))
        found = find_competitors(search.solver.box, known, weights, minima)
        wins = found.wins & ~search.program.proved
        beyond = xp.where(wins, found.row, beyond)
        f = xp.where(beyond[:, None] < 0, np.nan, take(known.f, beyond))
        return _Competitor(f, wins), beyond


def _log(search: Search, descents: Descents) -> None:
    """The best point so far, and how many descents are still running."""
    each = descents.each
    leader = each.best.value.argmin()
    weights = to_weights(each.best.position[leader], search.floor)
    values = xp.append(weights, xp.stack([xp.exp(each.best.value[leader]), each.running.sum()]))
    headings = (*(f"weight {i}" for i in range(weights.size)), "MCF", "descents")
    log_iteration("The search over weights", headings, YES, descents.iterations, values)


@rowwise()
def _step(
    shared: tuple[Program, Box, Array, Array],
    row: tuple[Descent, Minimum, _Competitor | None, Array],
) -> tuple[Descent, Point, Array]:
    """Advances a descent, given the minimum at its trial.

    Also gives the start in x for its next trial, and whether that solve may be inexact.
    """
    program, box, floor, least = shared
    descent, minimum, competitor, inexact = row
    sample = _sample(program, box, floor, descent.trial, minimum)
    if competitor is not None:
        sample = sample._replace(
            value=jnp.where(competitor.beats_trial, jnp.inf, sample.value),
            region=sample.region.at[-1].set(competitor.beats_trial.astype(jnp.int8)),
        )
        sample = _facing(sample, competitor.f, floor)
        descent = descent._replace(best=_facing(descent.best, competitor.f, floor))
    descent = advance(descent, sample, least)
    if not program.matrix_free:
        return descent, descent.best.minimum.point, inexact
    descent, inexact = costly.finish(descent, inexact, program.proved)
    return descent, costly.predict(program, box, floor, descent), inexact


def _sample(program: Program, box: Box, floor: Array, position: Array, minimum: Minimum) -> Sample:
    """With its landscape in terms of positions, which `min_weight` shrinks to weights."""
    problem = ActiveSet(program, to_weights(position, floor), minimum.point)
    around = survey(Smooth(problem, minimum.point[:2], minimum.tangent[:2]))
    around = around._replace(
        slopes=jnp.nan_to_num(around.slopes * (1 - program.q * floor), posinf=0, neginf=0),
        margins=around.margins / shrinkage(program.q, floor),
    )
    value = jnp.where(meets(program, minimum).all(), log_mcf(minimum), jnp.inf)
    return Sample(position, value, _sides(program, box, minimum), around, minimum)


def _sides(program: Program, box: Box, minimum: Minimum) -> Array:
    """Of the problem's own boundaries, of the limits, and of the jump to a competitor."""
    limits = meets(program, minimum).astype(np.int8)
    return xp.concatenate([region(program, box, minimum.point), limits, xp.zeros(1, np.int8)])


def _facing(sample: Sample, competitor_f: Array, floor: Array) -> Sample:
    """With the weights at which it ties with the competitor as its last boundary."""
    weights = to_weights(sample.position, floor) / shrinkage(sample.position.size, floor)
    landscape = with_jump(sample.landscape, weights, competitor_f - sample.minimum.f)
    return sample._replace(landscape=landscape)
