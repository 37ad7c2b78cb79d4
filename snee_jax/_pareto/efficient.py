"""Efficient points: the least weighted sum, and of its minimisers one that no other dominates.

The stages, in their order of priority, are those of a `sweep` with two additions. A row that
ignores an objective is solved with a perturbation on that (see `ties`), which is removed at the
end. And a few rows, the *witnesses*, get a whole multistart, to judge the evidence for all.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._results import Doubt, Status
from .._runtime.arrays import NO, YES, xp
from .._runtime.control import select
from .._runtime.packing import Packed
from .._runtime.stages import OnField, Stage
from .._runtime.trees import put, repeat, take
from .._solver import BatchSolver, Minimum, Multistart, Progress, Task
from .sweep import Chain, FreshStarts, FromCompetitors, Sweep
from .ties import LEVELS, Settled, perturbed, settle

_WITNESSES = 5
_STARTS_APART = 128  # the witnesses begin this far apart in the sequence of spread starts


class Efficient(NamedTuple):
    """Each field has a row for each point."""

    settled: Settled
    disagree: Array
    doubt: Array


class _Ties(NamedTuple):
    level: Array  # how many solves with a perturbation there have been
    rows: Array  # those that ignore an objective, and may have other minimisers
    known: Minimum  # before the perturbation
    units: Array
    exact: Minimum  # after its removal
    is_removed: Array


class _Witnesses(NamedTuple):
    begun: Array  # how many of their multistarts
    is_thin: Array  # the evidence is, at any of them


class _State(NamedTuple):
    sweep: Sweep
    ties: _Ties
    witnesses: _Witnesses | None
    multistart: Progress | None


def efficient_points(
    solver: BatchSolver, weights: Array, restarts: int | None, units: Array | None = None
) -> Efficient:
    """One for each row of `weights`.

    If the solver has a goal, all rows share it, and the objectives' `units` must be given.
    """
    count = len(weights)
    sweep = Sweep.of(solver, weights, repeat(solver.goal, count), units)
    no_rows = xp.zeros(count, bool)
    zero = xp.zeros((), np.int32)
    state = _State(
        sweep, _Ties(zero, no_rows, sweep.minima, sweep.units, sweep.minima, NO), None, None
    )
    weights = sweep.weights
    multistart = Multistart(solver, restarts)

    stages: list[Stage[Any]] = [
        OnField("sweep", Chain(solver)),
        _LowerPerturbations(solver, weights),
    ]
    if multistart.count and count > 1:
        stages.append(OnField("sweep", FreshStarts(solver, multistart.count)))
    if not solver.program.convex and restarts != 0 and count > 1:
        stages.append(OnField("sweep", FromCompetitors(solver)))
    if multistart.count:
        stages += [OnField("multistart", multistart), _NextWitness(multistart, count)]
        idle = multistart.idle(take(sweep.minima, 0))
        state = state._replace(witnesses=_Witnesses(zero, NO), multistart=idle)
    sweep, ties, witnesses, _ = solver.run([*stages, _RemovePerturbations(solver, weights)], state)

    tie_broken, _ = settle(weights, sweep.weights, ties.units, ties.known, sweep.minima, ties.exact)
    plain = Settled.at(weights, sweep.minima)
    is_thin = NO if witnesses is None else witnesses.is_thin & (sweep.disagree | (count == 1))
    doubt = xp.where(sweep.is_undercut, Doubt.UNDERCUT, xp.where(is_thin, Doubt.THIN, Doubt.NONE))
    return Efficient(select(ties.rows, tie_broken, plain), sweep.disagree, doubt.astype(np.int32))


class _LowerPerturbations(Stage[_State]):
    """Solves the rows that may be tied, at each level of their perturbations in turn."""

    def __init__(self, solver: BatchSolver, weights: Array) -> None:
        self.solver = solver
        self.weights = weights

    def ties(self, state: _State) -> _Ties:
        """On the first level they are read from the chain's minima."""
        minima = state.sweep.minima
        may_tie = minima.success & minima.maybe_tied
        # Separate minima may tie too, and restarts may yet solve a row that has failed.
        is_open = minima.success | (minima.status == Status.NOT_CONVERGED)
        may_tie |= is_open & ~self.solver.program.proved
        rows = (self.weights == 0).any(1) & may_tie
        first = state.ties._replace(rows=rows, known=minima, units=state.sweep.units)
        return select(state.ties.level == 0, first, state.ties)

    def next_weights(self, ties: _Ties) -> Array:
        return select(ties.rows, perturbed(self.weights, ties.units, ties.level + 1), self.weights)

    def is_pending(self, state: _State) -> Array:
        return (state.ties.level < LEVELS) & ((state.ties.level == 0) | state.ties.rows.any())

    def ask(self, state: _State) -> Packed[Task]:
        ties = self.ties(state)
        minima = state.sweep.minima
        starts = select(minima.success, minima.point, self.solver.start)
        return self.solver.tasks(self.next_weights(ties), starts, needed=ties.rows)

    def tell(self, state: _State, minima: Minimum) -> _State:
        ties = self.ties(state)
        sweep = state.sweep.holding(ties.rows, minima)._replace(weights=self.next_weights(ties))
        return state._replace(sweep=sweep, ties=ties._replace(level=ties.level + 1))


class _RemovePerturbations(Stage[_State]):
    """Solves those rows once more, at their own weights."""

    def __init__(self, solver: BatchSolver, weights: Array) -> None:
        self.solver = solver
        self.weights = weights

    def is_pending(self, state: _State) -> Array:
        return state.ties.rows.any() & ~state.ties.is_removed

    def ask(self, state: _State) -> Packed[Task]:
        return self.solver.tasks(self.weights, state.sweep.minima.point, needed=state.ties.rows)

    def tell(self, state: _State, minima: Minimum) -> _State:
        ties = state.ties._replace(exact=minima.without_tangent(), is_removed=YES)
        return state._replace(ties=ties)


class _NextWitness(Stage[Any]):
    """Takes in the last witness's multistart, and begins the next.

    Among several rows, witnesses are needed only once some starts have disagreed.
    """

    def __init__(self, multistart: Multistart, count: int) -> None:
        self.multistart = multistart
        self.rows = xp.asarray(np.linspace(0, count - 1, min(count, _WITNESSES)).round(), np.int32)

    def is_pending(self, state: Any) -> Array:
        is_needed = state.sweep.disagree.any() | (len(self.rows) == 1)
        is_needed &= ~self.multistart.solver.program.proved
        return is_needed & (state.witnesses.begun <= len(self.rows))

    def tell(self, state: Any, _: None) -> _State:
        state = select(state.witnesses.begun > 0, self._taken_in(state), state)
        sweep = state.sweep
        number = state.witnesses.begun
        row = self._row(number)
        restarts = xp.where(number < len(self.rows), self.multistart.restarts, 0)
        request = self.multistart.request(
            sweep.weights[row],
            has_start=NO,
            restarts=restarts,
            insists=restarts > 0,
            skip=_STARTS_APART * number,
        )
        progress = self.multistart.begin(request, take(sweep.minima, row), sweep.disagree.any())
        return state._replace(
            multistart=progress, witnesses=state.witnesses._replace(begun=number + 1)
        )

    def _row(self, number: Array) -> Array:
        return take(self.rows, xp.clip(number, 0, len(self.rows) - 1))

    def _taken_in(self, state: Any) -> _State:
        best = state.multistart.best
        row = self._row(state.witnesses.begun - 1)
        found = put(state.sweep.minima, row, best.minimum)
        sweep, is_better = state.sweep.improved(self.multistart.solver, found)
        bound = xp.minimum(sweep.failure_bounds[row], best.failure_bound)
        sweep = sweep._replace(failure_bounds=put(sweep.failure_bounds, row, bound))
        is_thin = state.witnesses.is_thin | best.is_thin
        return state._replace(
            sweep=sweep.with_new_competitor(is_better.any()),
            witnesses=state.witnesses._replace(is_thin=is_thin),
        )
