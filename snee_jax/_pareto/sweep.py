"""Solves at many weights or goals, whose rows share what their starts find.

A convex problem needs only the `Chain`. The other stages look for lower minima. Fronts and the
search's screen are all made of them.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._model.goals import Goal
from .._results import Status
from .._runtime.arrays import NO, YES, xp
from .._runtime.control import select
from .._runtime.packing import Packed
from .._runtime.stages import Stage
from .._runtime.trees import concatenate, repeat, take
from .._solver import BatchSolver, Effort, Minimum, Point, Task
from .._solver.multistart import differ, failure_bound, is_undercut, replaces
from .dominance import Competitors, find_competitors
from .mcf import log_mcf
from .ranges import units_of
from .ties import perturbed

_ROWS_PER_RESTART = 16  # how many rows get a fresh start
_COMPETITOR_PASSES = 6  # after each new competitor


class Sweep(NamedTuple):
    """The rows, of which consecutive ones should lie close together, and the stages' progress."""

    weights: Array
    goals: Goal | None
    minima: Minimum  # the least so far, for each row
    log_mcf: Array | None  # of those, if the sweep is a search's screen
    disagree: Array  # starts have reached different minima of this row
    failure_bounds: Array  # see `multistart.failure_bound`
    others: Minimum  # points from elsewhere, which may beat some rows
    units: Array  # of the objectives, for breaking ties
    is_begun: Array  # the `Chain` has run
    fresh_passes: Array  # that `FreshStarts` has made
    competitor_passes: Array  # that `FromCompetitors` has left
    # For each row: whether its minimum is new to the row before, and whether to the row after.
    news: Array

    @classmethod
    def of(
        cls,
        solver: BatchSolver,
        weights: Array,
        goals: Goal | None = None,
        units: Array | None = None,
        others: int = 0,
        keeps_mcf: bool = False,
    ) -> "Sweep":
        """Rows with `goals` need `units`. Without goals, those are measured on the minima."""
        count = len(weights)
        dtype = solver.program.dtype
        nothing = solver.nothing.without_tangent()
        return cls(
            weights=xp.asarray(weights, dtype),
            goals=goals,
            minima=repeat(nothing, count),
            log_mcf=xp.full(count, np.inf, dtype) if keeps_mcf else None,
            disagree=xp.zeros(count, bool),
            failure_bounds=xp.full(count, np.inf, dtype),
            others=repeat(nothing, others),
            units=xp.ones_like(nothing.f) if units is None else units,
            is_begun=NO,
            fresh_passes=xp.zeros((), np.int32),
            competitor_passes=xp.asarray(_COMPETITOR_PASSES, np.int32),
            news=xp.zeros((count, 2), bool),
        )

    @property
    def known(self) -> Minimum:
        return concatenate(self.minima, self.others)

    @property
    def is_undercut(self) -> Array:
        return is_undercut(self.weights, self.minima, self.failure_bounds)

    def ranking(self, weights: Array) -> Array:
        """The weights by which minima are compared, since separate ones may tie where one is 0."""
        return perturbed(weights, self.units)

    def competitors(self, solver: BatchSolver) -> Competitors:
        """For each row, the `known` point that is lowest there."""
        ranking = self.ranking(self.weights)
        return find_competitors(solver.box, self.known, ranking, self.minima, self.goals)

    def holding(self, rows: Array, minima: Minimum) -> "Sweep":
        """With these minima in the `rows` that are marked."""
        kept = select(rows, minima.without_tangent(), self.minima)
        values = self.log_mcf
        if values is not None and minima.tangent is not None:
            values = xp.where(rows, log_mcf(minima), values)
        return self._replace(
            minima=kept,
            log_mcf=values,
            units=units_of(kept.f, kept.success) if self.goals is None else self.units,
        )

    def improved(self, solver: BatchSolver, minima: Minimum) -> tuple["Sweep", Array]:
        """With each of these minima that is better than its row's, and which those are."""
        is_better = replaces(solver.box, self.ranking(self.weights), minima, self.minima)
        sweep = self.holding(is_better, minima)._replace(
            disagree=self.disagree | differ(solver.box, self.weights, minima, self.minima),
            failure_bounds=xp.minimum(self.failure_bounds, failure_bound(self.weights, minima)),
            news=self.news | is_better[:, None],
        )
        return sweep, is_better

    def with_new_competitor(self, has_news: Array) -> "Sweep":
        """With more passes from competitors, if a new point has come in."""
        return self._replace(
            competitor_passes=xp.where(has_news, _COMPETITOR_PASSES, self.competitor_passes)
        )


class _Stage(Stage[Sweep]):
    def __init__(self, solver: BatchSolver, inexact: Array = NO) -> None:
        self.solver = solver
        self.inexact = inexact  # see `Effort`


class Chain(_Stage):
    """Solves every row from the solution of the one before, or from its own seed if it has one."""

    def __init__(
        self, solver: BatchSolver, inexact: Array = NO, seeds: Point | None = None
    ) -> None:
        super().__init__(solver, inexact)
        self.seeds = seeds

    def is_pending(self, sweep: Sweep) -> Array:
        return ~sweep.is_begun

    def ask(self, sweep: Sweep) -> Packed[Task]:
        return self.solver.tasks(
            sweep.weights,
            self.seeds,
            goal=sweep.goals,
            is_chained=YES if self.seeds is None else NO,
            effort=Effort(inexact=self.inexact),
        )

    def tell(self, sweep: Sweep, minima: Minimum) -> Sweep:
        return sweep.holding(xp.ones_like(minima.success), minima)._replace(
            is_begun=YES,
            failure_bounds=failure_bound(sweep.weights, minima),
            news=minima.success[:, None] & np.array([True, False]),
        )


class FreshStarts(_Stage):
    """Solves rows again from starts spread over the box: sixteen times `restarts` in all.

    It leaves out the first `skip` of those starts, which a later multistart may try.
    """

    def __init__(
        self, solver: BatchSolver, restarts: int, inexact: Array = NO, skip: int = 0
    ) -> None:
        super().__init__(solver, inexact)
        self.skip = skip
        self.starts = _ROWS_PER_RESTART * restarts

    def is_pending(self, sweep: Sweep) -> Array:
        return (sweep.fresh_passes * len(sweep.weights) < self.starts) & ~self.solver.program.proved

    def ask(self, sweep: Sweep) -> Packed[Task]:
        count = len(sweep.weights)
        stride = max(count // max(self.starts, 1), 1)
        number, skipped = np.divmod(np.arange(count, dtype=np.int32), stride)
        return self.solver.tasks(
            sweep.weights,
            goal=sweep.goals,
            needed=xp.asarray(skipped == 0),
            restart=self.skip + sweep.fresh_passes * count + number,
            effort=Effort(may_give_up=YES, inexact=self.inexact),
        )

    def tell(self, sweep: Sweep, minima: Minimum) -> Sweep:
        sweep, _ = sweep.improved(self.solver, minima)
        return sweep._replace(fresh_passes=sweep.fresh_passes + 1)


class FromCompetitors(_Stage):
    """Solves each row that another point beats again, from that point, until none improves."""

    def is_pending(self, sweep: Sweep) -> Array:
        return (sweep.competitor_passes > 0) & ~self.solver.program.proved

    def ask(self, sweep: Sweep) -> Packed[Task]:
        competitors = sweep.competitors(self.solver)
        # A competitor that meets a row's ceilings shows that the row has a solution.
        can_rescue = competitors.exists & _has_stalled(sweep.minima) & (sweep.goals is not None)
        return self.solver.tasks(
            sweep.weights,
            take(sweep.known.point, competitors.row),
            goal=sweep.goals,
            needed=competitors.wins | can_rescue,
            effort=Effort(inexact=self.inexact),
        )

    def tell(self, sweep: Sweep, minima: Minimum) -> Sweep:
        sweep, is_better = sweep.improved(self.solver, minima)
        return sweep._replace(
            competitor_passes=xp.where(is_better.any(), sweep.competitor_passes - 1, 0)
        )


class FromNeighbours(_Stage):
    """Follows each new minimum through the rows, both ways, for as long as it improves them.

    Under ceilings, a point is no competitor of the rows that are tighter than its own.
    """

    def is_pending(self, sweep: Sweep) -> Array:
        return sweep.news.any()

    def ask(self, sweep: Sweep) -> Packed[Task]:
        count = len(sweep.weights)
        is_backward = sweep.news[:, 0].any()
        neighbours = xp.arange(count) + xp.where(is_backward, 1, -1)
        exists = (neighbours >= 0) & (neighbours < count)
        neighbours = neighbours.clip(0, count - 1)
        has_news = xp.where(is_backward, sweep.news[:, 0], sweep.news[:, 1])[neighbours]
        may_improve = ~self.solver.program.proved | (sweep.minima.status == Status.NOT_CONVERGED)
        return self.solver.tasks(
            sweep.weights,
            take(sweep.minima.point, neighbours),
            goal=sweep.goals,
            needed=exists & has_news & may_improve,
        )

    def tell(self, sweep: Sweep, minima: Minimum) -> Sweep:
        is_backward = sweep.news[:, 0].any()
        direction = xp.stack([is_backward, ~is_backward])
        better, is_better = sweep.improved(self.solver, minima)
        return better._replace(news=xp.where(direction, is_better[:, None], sweep.news))


def _has_stalled(minima: Minimum) -> Array:
    return (minima.status == Status.INFEASIBLE) | (minima.status == Status.NOT_CONVERGED)
