"""The weights that a search looks at first, and how many lanes it has."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics import simplex
from .._runtime.trees import repeat
from .._solver import Point

LEAST_SHRINK = 1e-6  # of the simplex, which a `min_weight` of 1/q shrinks to a point


class Grid(NamedTuple):
    positions: Array | np.ndarray  # rows on the unit simplex
    eligible: Array | np.ndarray  # a descent may start from this row
    neighbours: Array | np.ndarray  # of each row; a row that beats them all starts first
    seeds: Point | None = None  # a start in x for each row, instead of the previous solution


def to_weights(position: Array, floor: Array) -> Array:
    return floor + (1 - position.shape[-1] * floor) * position


def to_position(weights: Array, floor: Array) -> Array:
    """The inverse of `to_weights`, for rows of any sum and with entries below the floor."""
    above = (weights / weights.sum(1, keepdims=True) - floor).clip(min=0)
    total = above.sum(1, keepdims=True)
    return jnp.where(total > 0, above / total, 1 / weights.shape[1])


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


def default_grid(program: Program, width: int, one_pass: bool) -> Grid:
    q, walled = program.q, _is_walled(program)
    # Walls cut the simplex into regions, each of which may hide a knee. The slivers among them
    # gather on its edges, where a lattice for more than three objectives is coarse.
    points = (384 if walled else 96) * min(q - 2, 4)
    points *= _finer(program) ** 2
    if program.n > 128:
        points = 24 if program.matrix_free else 96
    on_edges = points // 2 if walled and q > 3 else 0
    rows = simplex.screen(q, max(points, 2 * width), on_edges)
    rows = off_edges(program, rows[:: -(-len(rows) // width)] if one_pass else rows)
    neighbours = simplex.nearest_neighbours(rows, 2 * q)
    return Grid(rows.astype(program.dtype), np.ones(len(rows), bool), neighbours)


def off_edges(program: Program, rows: np.ndarray) -> np.ndarray:
    """Keeps a large problem's exploratory solves from giving an objective no weight. A model
    without its regulariser often has no minimum, and finding that out is slow."""
    return rows if program.dense and not program.noisy else 0.99 * rows + 0.01 / program.q


def given_grid(program: Program, starts: Array, floor: Array) -> Grid:
    """The user's starts, and the vertices, which show the objectives' ranges."""
    count, q = starts.shape
    rows = jnp.concatenate(
        [to_position(starts, floor), off_edges(program, np.eye(q)).astype(starts.dtype)]
    )
    alone = np.arange(count + q)[:, None]
    return Grid(rows, alone[:, 0] < count, alone)


def with_rows(grid: Grid, positions: Array) -> Grid:
    count, columns = grid.neighbours.shape
    alone = np.tile(count + np.arange(len(positions))[:, None], columns)
    return Grid(
        jnp.concatenate([grid.positions, positions]),
        jnp.concatenate([grid.eligible, np.ones(len(positions), bool)]),
        np.concatenate([grid.neighbours, alone]),
    )


def with_seeds(grid: Grid, start: Point, seeded: Grid) -> Grid:
    """Adds rows that have their own start in x, and so may lie on other bulges of the front."""
    count = len(grid.positions)
    columns = max(grid.neighbours.shape[1], seeded.neighbours.shape[1])
    tables = (grid.neighbours, count + seeded.neighbours)
    return Grid(
        jnp.concatenate([grid.positions, seeded.positions]),
        jnp.concatenate([grid.eligible, seeded.eligible]),
        jnp.concatenate([jnp.tile(table, columns)[:, :columns] for table in tables]),
        jax.tree.map(lambda *parts: jnp.concatenate(parts), repeat(start, count), seeded.seeds),
    )
