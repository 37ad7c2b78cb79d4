"""Refines the screen where critical regions hide between its rows.

Each active set has its own MCF, and the least can lie in a sliver that no row of the grid has hit.
But neighbouring critical regions differ in just one constraint (Tøndel, Johansen and Bemporad
2003). So if the active sets at two rows differ in k constraints, the segment between them crosses
k − 1 other regions. Each round halves the segments that hide the most.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._numerics.linalg import norm
from .._numerics.vectors import least_first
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
    chosen: Array  # the segments of the latest round
    is_waiting: Array  # for each of those: it hides a region, and is yet to be halved
    rounds: Array  # that have begun


def refining(solver: BatchSolver, grid: Grid, floor: Array) -> tuple[list[Stage[Any]], Refinement]:
    """The stages, for a state with the fields `sweep` and `refinement`, and the latter's start."""
    program = solver.program
    count = min(max(int(SCREEN.refined_share * len(grid.positions)), 1), SCREEN.most_refined)
    total = SCREEN.refinements * count
    first = Refinement(
        rows=Rows(
            xp.zeros((total, program.q), program.dtype),
            repeat(solver.nothing.without_tangent(), total),
            xp.full(total, np.inf, program.dtype),
        ),
        segments=xp.asarray(np.pad(grid.edges, ((0, 3 * total), (0, 0)))),
        chosen=xp.zeros(count, np.int32),
        is_waiting=xp.zeros(count, bool),
        rounds=xp.zeros((), np.int32),
    )
    return [_Halve(solver, grid, floor), _Choose(solver, grid)], first


@dataclasses.dataclass(eq=False)
class _Choose(Stage[Any]):
    """Begins a round, with the segments that hide the most regions for their length."""

    solver: BatchSolver
    grid: Grid

    def is_pending(self, state: Any) -> Array:
        return state.refinement.rounds < SCREEN.refinements

    def tell(self, state: Any, _: None) -> Any:
        old = state.refinement
        rows = screened_rows(self.grid, state)
        regions = region(self.solver.program, self.solver.box, rows.minima.point)
        first, second = old.segments.T
        hidden = (regions[first] != regions[second]).sum(1) - 1
        length = norm(rows.positions[first] - rows.positions[second])
        is_known = rows.minima.success[first] & rows.minima.success[second]
        worth = xp.where(is_known & (hidden > 0), hidden * xp.sqrt(length), 0)

        chosen = least_first(-worth, old.chosen.size)
        is_waiting = worth[chosen] > 0
        rounds = xp.where(is_waiting.any(), old.rounds + 1, SCREEN.refinements).astype(np.int32)
        new = old._replace(chosen=chosen, is_waiting=is_waiting, rounds=rounds)
        return state._replace(refinement=new)


@dataclasses.dataclass(eq=False)
class _Halve(Stage[Any]):
    """Solves at the middle of each chosen segment."""

    solver: BatchSolver
    grid: Grid
    floor: Array

    def is_pending(self, state: Any) -> Array:
        return state.refinement.is_waiting.any()

    def ask(self, state: Any) -> Packed[Task]:
        rows = screened_rows(self.grid, state)
        ends = state.refinement.segments[state.refinement.chosen]
        return self.solver.tasks(
            to_weights(rows.positions[ends].mean(1), self.floor),
            take(rows.minima.point, ends[:, 0]),
            needed=state.refinement.is_waiting,
            effort=Effort(may_give_up=YES),
        )

    def tell(self, state: Any, minima: Minimum) -> Any:
        old = state.refinement
        rows = screened_rows(self.grid, state)
        ends = old.segments[old.chosen]
        middles = Rows(rows.positions[ends].mean(1), minima.without_tangent(), log_mcf(minima))
        places = (old.rounds - 1) * len(ends) + np.arange(len(ends), dtype=np.int32)
        new = old._replace(
            rows=put(old.rows, places, middles),
            segments=self._divided(old, places, self._beside(rows, ends, middles)),
            is_waiting=xp.zeros_like(old.is_waiting),
        )
        return state._replace(refinement=new)

    def _beside(self, rows: Rows, ends: Array, new: Rows) -> Array:
        """For each new row: the two nearest rows that are not the ends of its segment."""
        numbers = np.arange(len(rows.positions))
        is_other = rows.minima.success & (numbers != ends[..., None]).all(1)
        distance = norm(new.positions[:, None] - rows.positions).astype(np.float32)
        distance = xp.where(is_other, distance, np.inf)
        nearest = distance.argmin(1)
        second = xp.where(numbers == nearest[:, None], np.inf, distance).argmin(1)
        return xp.stack([nearest, second], 1).astype(np.int32)

    def _divided(self, old: Refinement, places: Array, beside: Array) -> Array:
        """The segments, where the first half of each chosen one has taken its place.

        The second half is added, and so are the segments from its middle to the rows `beside` it.
        """
        first, last = old.segments[old.chosen].T
        middles = len(self.grid.positions) + places
        others = xp.column_stack([last, beside])
        added = xp.stack([middles.repeat(3), others.ravel()], 1) * old.is_waiting.repeat(3)[:, None]
        segments = put(old.segments, old.chosen, xp.stack([first, middles], 1))
        free = len(self.grid.edges) + 3 * places[0] + np.arange(len(added))
        return put(segments, free, added)


def screened_rows(grid: Grid, state: Any) -> Rows:
    """The grid's rows, and then any that refine it."""
    rows = Rows(xp.asarray(grid.positions), state.sweep.minima, state.sweep.log_mcf)
    return rows if state.refinement is None else concatenate(rows, state.refinement.rows)
