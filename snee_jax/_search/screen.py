"""The end of the first step: from the screen's solutions, the places to descend from."""

import numpy as np
from jax import Array

from .._numerics.vectors import least_first
from .._pareto.dominance import find_competitors, lowest
from .._runtime.arrays import YES, xp
from .._runtime.control import select
from .._runtime.stages import Stage
from .._runtime.trees import put, take
from .descend import begin_descents
from .grid import to_weights
from .landscape import region
from .limits import meets
from .ranking import signature
from .refine import Rows, screened_rows
from .state import Search, State, Step


class Pick(Stage[State]):
    """Picks the best rows that no neighbour in their own region beats, then the best others."""

    def __init__(self, search: Search) -> None:
        self.search = search

    def is_pending(self, state: State) -> Array:
        return state.step == Step.PICK

    def tell(self, state: State, _: None) -> State:
        search = self.search
        program = search.program
        rows = screened_rows(search.grid, state)
        value = xp.where(self._is_eligible(state, rows), rows.log_mcf, np.inf)

        rank = xp.where(value < np.inf, value / (1 + value) + self._is_beaten(rows, value), np.inf)
        rank = xp.pad(rank, (0, max(search.width - rank.size, 0)), constant_values=np.inf)
        picked = least_first(rank, search.width)
        exists = rank[picked] < np.inf
        picked = picked.clip(max=value.size - 1)

        # If no row has a finite MCF, one descent still solves at equal weights.
        centre = xp.full(program.q, 1 / program.q, program.dtype)
        start = search.solver.start
        if search.is_checked:
            central = take(state.sweep.known, lowest(state.sweep.known, centre))
            start = select(central.success, central.point, start)
        descents = begin_descents(
            search,
            positions=select(exists, take(rows.positions, picked), centre),
            starts=select(exists, take(rows.minima.point, picked), start),
            running=put(exists, 0, YES),
        )
        return state._replace(step=xp.asarray(Step.DESCEND, np.int32), descents=descents)

    def _is_eligible(self, state: State, rows: Rows) -> Array:
        search = self.search
        added = len(rows.positions) - len(search.grid.positions)
        is_eligible = xp.pad(search.grid.eligible, (0, added), constant_values=True)
        is_eligible &= meets(search.program, rows.minima).all(1)
        if search.is_checked:
            weights = state.sweep.ranking(to_weights(rows.positions, search.floor))
            others = find_competitors(search.solver.box, state.sweep.known, weights, rows.minima)
            is_eligible &= ~others.wins | search.program.proved
        return is_eligible

    def _is_beaten(self, rows: Rows, value: Array) -> Array:
        """A row that refines the grid has all the rows of its region as its neighbours."""
        neighbours = self.search.grid.neighbours
        regions = signature(region(self.search.program, self.search.solver.box, rows.minima.point))

        def beaten(own: slice, others: np.ndarray) -> Array:
            is_alike = regions[others] == regions[own, None]
            return (is_alike & (value[others] < value[own, None])).any(1)

        count = len(neighbours)
        on_grid = beaten(slice(count), neighbours)
        return xp.concatenate([on_grid, beaten(slice(count, None), np.arange(value.size))])
