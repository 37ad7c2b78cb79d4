"""Refines the screen where critical regions hide between its rows.

Each active set has its own MCF, and the least can lie in a sliver that no row of the grid has hit.
But neighbouring critical regions differ in just one constraint (Tøndel, Johansen and Bemporad
2003). So if the active sets at two rows differ in k constraints, the segment between them crosses
k − 1 other regions. Each round halves the segments that hide the most.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._numerics.linalg import norm
from .._pareto.mcf import log_mcf
from .._runtime.arrays import YES, xp
from .._runtime.packing import Packed
from .._runtime.stages import Stage
from .._runtime.trees import concatenate, put, repeat, take
from .._solver import BatchSolver, Effort, Minimum, Task
from .grid import Grid, to_weights
from .landscape import region
from .settings import SCREEN


class Rows(NamedTuple):
    """Solutions on the simplex."""

    positions: Array
    minima: Minimum  # without their tangents
    log_mcf: Array


class Refinement(NamedTuple):
    """A row's number counts the grid's rows first, and then these."""

    rows: Rows
    segments: Array  # the numbers of the rows at the two ends of each
    rounds: Array  # that are complete


class Refine(Stage[Any]):
    """For a state with the fields `sweep` and `refinement`."""

    def __init__(self, solver: BatchSolver, grid: Grid, floor: Array) -> None:
        self.solver = solver
        self.grid = grid
        self.floor = floor
        share = int(SCREEN.refined_share * len(grid.positions))
        self.count = min(max(share, 1), SCREEN.most_refined)  # rows in each round

    def first_state(self) -> Refinement:
        program = self.solver.program
        count = SCREEN.refinements * self.count
        rows = Rows(
            xp.zeros((count, program.q), program.dtype),
            repeat(self.solver.nothing.without_tangent(), count),
            xp.full(count, np.inf, program.dtype),
        )
        segments = np.pad(self.grid.edges, ((0, 3 * count), (0, 0)))
        return Refinement(rows, xp.asarray(segments), xp.zeros((), np.int32))

    def is_pending(self, state: Any) -> Array:
        return state.refinement.rounds < SCREEN.refinements

    def ask(self, state: Any) -> Packed[Task]:
        rows = screened_rows(self.grid, state)
        chosen, is_needed = self._chosen(rows, state.refinement.segments)
        ends = state.refinement.segments[chosen]
        return self.solver.tasks(
            to_weights(rows.positions[ends].mean(1), self.floor),
            take(rows.minima.point, ends[:, 0]),
            needed=is_needed,
            effort=Effort(may_give_up=YES),
        )

    def tell(self, state: Any, minima: Minimum) -> Any:
        old = state.refinement
        rows = screened_rows(self.grid, state)
        chosen, is_needed = self._chosen(rows, old.segments)
        ends = old.segments[chosen]
        places = old.rounds * self.count + np.arange(self.count, dtype=np.int32)

        new = Rows(rows.positions[ends].mean(1), minima.without_tangent(), log_mcf(minima))

        segments = self._divided(
            old.segments, chosen, places, self._beside(rows, ends, new), is_needed
        )
        rounds = xp.where(is_needed.any(), old.rounds + 1, SCREEN.refinements).astype(np.int32)
        return state._replace(refinement=Refinement(put(old.rows, places, new), segments, rounds))

    def _beside(self, rows: Rows, ends: Array, new: Rows) -> Array:
        """For each new row: the two nearest rows that are not the ends of its segment."""
        numbers = np.arange(len(rows.positions))
        is_other = rows.minima.success & (numbers != ends[..., None]).all(1)
        distance = norm(new.positions[:, None] - rows.positions).astype(np.float32)
        distance = xp.where(is_other, distance, np.inf)
        nearest = distance.argmin(1)
        second = xp.where(numbers == nearest[:, None], np.inf, distance).argmin(1)
        return xp.stack([nearest, second], 1).astype(np.int32)

    def _divided(
        self, segments: Array, chosen: Array, places: Array, beside: Array, is_needed: Array
    ) -> Array:
        """The first half of each chosen segment takes its place.

        The second half is added, and so are the segments from its middle to the rows `beside` it.
        """
        first, last = segments[chosen].T
        middles = len(self.grid.positions) + places
        others = xp.column_stack([last, beside])
        added = xp.stack([middles.repeat(3), others.ravel()], 1) * is_needed.repeat(3)[:, None]
        segments = put(segments, chosen, xp.stack([first, middles], 1))
        free = len(self.grid.edges) + 3 * places[0] + np.arange(3 * self.count)
        return put(segments, free, added)

    def _chosen(self, rows: Rows, segments: Array) -> tuple[Array, Array]:
        """The segments to halve, and which of them hide any region at all."""
        regions = region(self.solver.program, self.solver.box, rows.minima.point)
        first, second = segments.T
        hidden = (regions[first] != regions[second]).sum(1) - 1
        length = norm(rows.positions[first] - rows.positions[second])
        is_known = rows.minima.success[first] & rows.minima.success[second]
        # In float32, so that round-off does not decide between segments that mirror each other.
        worth = xp.where(is_known, hidden * xp.sqrt(length), 0).astype(np.float32)
        chosen = xp.argsort(-worth, stable=True)[: self.count]
        return chosen, worth[chosen] > 0


def screened_rows(grid: Grid, state: Any) -> Rows:
    """The grid's rows, and then any that refine it."""
    rows = Rows(xp.asarray(grid.positions), state.sweep.minima, state.sweep.log_mcf)
    return rows if state.refinement is None else concatenate(rows, state.refinement.rows)
