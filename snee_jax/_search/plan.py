"""How many starts a search takes, and where it screens for them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics import simplex
from .._runtime.trees import repeat
from .._solver import Point
from .screen import Screen, to_position


def default_width(program: Program, every_knee: bool) -> int:
    """The number of lanes. Each holds a solver's working memory, so large problems get few."""
    if program.matrix_free:
        return 4 if every_knee else 1
    if program.n > 128:
        return 8 if every_knee else 4
    width = 16 if _is_walled(program) else 8
    return width * _finer(program) * (1 if program.q == 3 else 2) * (4 if every_knee else 1)


def _is_walled(program: Program) -> bool:
    return bool(program.inequalities or program.bounded or program.kinks.size or program.limited)


def _finer(program: Program) -> int:
    """Each kink adds two walls, so their regions are many and small."""
    return 2 if program.piece is not None and program.q == 3 else 1


def default_screen(program: Program, width: int) -> Screen:
    q, walled = program.q, _is_walled(program)
    # Walls cut the simplex into regions, each of which may hide a knee. The slivers among them
    # gather on its edges, where a lattice for more than three objectives is coarse.
    points = (384 if walled else 96) * min(q - 2, 4)
    points *= _finer(program) ** 2
    if program.n > 128:
        points = 24 if program.matrix_free else 96
    on_edges = points // 2 if walled and q > 3 else 0
    rows = simplex.screen(q, max(points, 2 * width), on_edges)
    rows = off_edges(program, rows)
    neighbours = simplex.nearest_neighbours(rows, 2 * q)
    return Screen(rows.astype(program.dtype), np.ones(len(rows), bool), neighbours, optional=True)


def off_edges(program: Program, rows: np.ndarray) -> np.ndarray:
    """Keeps a large problem's exploratory solves from giving an objective no weight. A model
    without its regulariser often has no minimum, and finding that out is slow."""
    return rows if program.dense and not program.noisy else 0.99 * rows + 0.01 / program.q


def given_screen(program: Program, starts: Array, floor: Array) -> Screen:
    """The user's starts, and the vertices, which show the objectives' ranges."""
    count, q = starts.shape
    rows = jnp.concatenate(
        [to_position(starts, floor), off_edges(program, np.eye(q)).astype(starts.dtype)]
    )
    alone = np.arange(count + q)[:, None]
    return Screen(rows, alone[:, 0] < count, alone)


def with_rows(screen: Screen, positions: Array) -> Screen:
    count, columns = screen.neighbours.shape
    alone = np.tile(count + np.arange(len(positions))[:, None], columns)
    return Screen(
        jnp.concatenate([screen.positions, positions]),
        jnp.concatenate([screen.eligible, np.ones(len(positions), bool)]),
        np.concatenate([screen.neighbours, alone]),
    )


def with_seeds(screen: Screen, start: Point, seeded: Screen) -> Screen:
    """Adds rows that have their own start in x, and so may lie on other bulges of the front."""
    count = len(screen.positions)
    columns = max(screen.neighbours.shape[1], seeded.neighbours.shape[1])
    tables = (screen.neighbours, count + seeded.neighbours)
    return Screen(
        jnp.concatenate([screen.positions, seeded.positions]),
        jnp.concatenate([screen.eligible, seeded.eligible]),
        np.concatenate([np.tile(table, columns)[:, :columns] for table in tables]),
        jax.tree.map(lambda *parts: jnp.concatenate(parts), repeat(start, count), seeded.seeds),
    )
