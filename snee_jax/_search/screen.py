"""The end of the first step: from the solutions on the grid, the places to descend from."""

import numpy as np
from jax import Array

from .._pareto.dominance import lowest
from .._runtime.arrays import YES, xp
from .._runtime.control import select
from .._runtime.stages import Stage
from .._runtime.trees import put, take
from .descend import new_descent
from .landscape import region
from .lanes import signature
from .limits import meets
from .state import Phase, Search, State


class Pick(Stage[State]):
    """The best rows that beat their neighbours with the same active set, then the best others."""

    def __init__(self, search: Search) -> None:
        self.search = search

    def is_pending(self, state: State) -> Array:
        return state.phase == Phase.PICK

    def tell(self, state: State, _: None) -> State:
        search, sweep = self.search, state.sweep
        program, solver, grid = search.program, search.solver, search.grid
        centre = xp.full(program.q, 1 / program.q, program.dtype)
        eligible = grid.eligible & meets(program, sweep.minima).all(1)
        start = solver.start
        if search.is_checked:
            eligible &= ~sweep.competitors(solver).wins | program.proved
            central = take(sweep.known, lowest(sweep.known, centre))
            start = select(central.success, central.point, start)

        value = xp.where(eligible, sweep.log_mcf, np.inf)
        sets = signature(region(program, solver.box, sweep.minima.point))
        is_alike = sets[grid.neighbours] == sets[:, None]
        is_beaten = (is_alike & (value[grid.neighbours] < value[:, None])).any(1)
        rank = xp.where(value < np.inf, value / (1 + value) + is_beaten, np.inf)
        rank = xp.pad(rank, (0, max(search.width - rank.size, 0)), constant_values=np.inf)
        # In float32, so that round-off does not decide between rows that mirror each other.
        rows = xp.argsort(rank.astype(np.float32), stable=True)[: search.width]
        found = rank[rows] < np.inf
        rows = rows.clip(max=value.size - 1)

        starts = select(found, take(sweep.minima.point, rows), start)
        positions = select(found, take(grid.positions, rows), centre)
        descent = new_descent(search, positions, starts, put(found, 0, YES))
        return state._replace(phase=xp.asarray(Phase.DESCEND, np.int32), descent=descent)
