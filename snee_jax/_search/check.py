"""The third step, for a problem that may not be convex: look for lower minima in x.

Every point seen so far bounds the weighted sum from above at all weights. A solution that such a
competitor beats is not on the front. So the check runs a multistart at the winner's weights. If that
finds a lower point, it joins the competitors, and the descents run again: the exchange method of
Blankenship and Falk (1976).
"""

import numpy as np
from jax import Array

from .._pareto.dominance import find_competitors
from .._runtime.arrays import xp
from .._runtime.stages import Stage
from .._runtime.trees import put, take
from .._solver import Multistart
from .grid import to_weights
from .lanes import winner
from .state import Phase, Search, State

MAX_CHECKS = 8


class BeginCheck(Stage[State]):
    """One of the starts is the winner's last competitor, to make the boundary between them exact."""

    def __init__(self, search: Search, multistart: Multistart) -> None:
        self.search = search
        self.multistart = multistart

    def is_pending(self, state: State) -> Array:
        return (state.phase == Phase.DESCEND) & ~self.search.program.proved

    def tell(self, state: State, _: None) -> State:
        descent, sweep = state.descent, state.sweep
        best, beyond = take((descent.lanes.best, descent.beyond), _leader(self.search, state))
        request = self.multistart.request(
            sweep.ranking(to_weights(best.position, self.search.floor)),
            take(sweep.known.point, beyond),
            has_start=beyond >= 0,
        )
        disagree = sweep.disagree.any() | state.check.best.disagree
        check = self.multistart.begin(request, best.minimum.without_tangent(), disagree)
        return state._replace(phase=xp.asarray(Phase.CHECK, np.int32), check=check)


class EndCheck(Stage[State]):
    def __init__(self, search: Search) -> None:
        self.search = search

    def is_pending(self, state: State) -> Array:
        return state.phase == Phase.CHECK

    def tell(self, state: State, _: None) -> State:
        others = put(state.sweep.others, state.rounds, state.check.best.minimum)
        state = state._replace(sweep=state.sweep._replace(others=others), rounds=state.rounds + 1)
        has_fallen = is_disproved(self.search, state)[_leader(self.search, state)]
        again = has_fallen & (state.rounds < MAX_CHECKS)
        phase = xp.where(again, Phase.PICK, Phase.DONE).astype(np.int32)
        return state._replace(phase=phase, sweep=state.sweep.reopened(again))


def is_disproved(search: Search, state: State) -> Array:
    """For each lane: whether some known point is lower at its weights."""
    best, sweep = state.descent.lanes.best, state.sweep
    weights = sweep.ranking(to_weights(best.position, search.floor))
    competitors = find_competitors(search.solver.box, sweep.known, weights, best.minimum)
    return competitors.wins & ~search.program.proved


def _leader(search: Search, state: State) -> Array:
    best = state.descent.lanes.best
    value = xp.where(state.descent.merged, np.inf, best.value)
    return winner(to_weights(best.position, search.floor), value, best.minimum.f)
