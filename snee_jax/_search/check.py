"""The third step, for a problem that may not be convex: look for lower minima in x.

Every point seen so far bounds the least weighted sum from above, at all weights. A solution that
such a *competitor* beats is not on the front. So the check runs a multistart at the winner's
weights. If that finds a lower point, the point joins the competitors, and the descents run again.
This is the exchange method of Blankenship and Falk (1976).

`BeginCheck` sets up the multistart, which then takes its own turns, and `EndCheck` reads it.
"""

import numpy as np
from jax import Array

from .._pareto.dominance import find_competitors
from .._runtime.arrays import xp
from .._runtime.stages import Stage
from .._runtime.trees import put, take
from .._solver import Multistart
from .grid import to_weights
from .ranking import winner
from .state import Search, State, Step

MAX_CHECKS = 8


class BeginCheck(Stage[State]):
    def __init__(self, search: Search, multistart: Multistart) -> None:
        self.search = search
        self.multistart = multistart

    def is_pending(self, state: State) -> Array:
        return (state.step == Step.DESCEND) & ~self.search.program.proved

    def tell(self, state: State, _: None) -> State:
        sweep = state.sweep
        leader = _leader(self.search, state)
        best = take(state.descents.each.best, leader)
        # One start is the winner's last competitor, to make the boundary between them exact.
        beyond = take(state.descents.beyond, leader)
        request = self.multistart.request(
            sweep.ranking(to_weights(best.position, self.search.floor)),
            take(sweep.known.point, beyond),
            has_start=beyond >= 0,
        )
        disagree = sweep.disagree.any() | state.check.best.disagree
        check = self.multistart.begin(request, best.minimum.without_tangent(), disagree)
        return state._replace(step=xp.asarray(Step.CHECK, np.int32), check=check)


class EndCheck(Stage[State]):
    def __init__(self, search: Search) -> None:
        self.search = search

    def is_pending(self, state: State) -> Array:
        return state.step == Step.CHECK

    def tell(self, state: State, _: None) -> State:
        others = put(state.sweep.others, state.rounds, state.check.best.minimum)
        state = state._replace(sweep=state.sweep._replace(others=others), rounds=state.rounds + 1)
        has_fallen = is_disproved(self.search, state)[_leader(self.search, state)]
        repeats = has_fallen & (state.rounds < MAX_CHECKS)
        step = xp.where(repeats, Step.PICK, Step.DONE).astype(np.int32)
        return state._replace(step=step, sweep=state.sweep.with_new_competitor(repeats))


def is_disproved(search: Search, state: State) -> Array:
    """For each descent: whether some known point is lower at its weights."""
    best = state.descents.each.best
    weights = state.sweep.ranking(to_weights(best.position, search.floor))
    competitors = find_competitors(search.solver.box, state.sweep.known, weights, best.minimum)
    return competitors.wins & ~search.program.proved


def _leader(search: Search, state: State) -> Array:
    """The descent that would win now."""
    best = state.descents.each.best
    value = xp.where(state.descents.merged, np.inf, best.value)
    return winner(to_weights(best.position, search.floor), value, best.minimum.f)
