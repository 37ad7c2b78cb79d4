"""The weights that a search looks at first, and how many descents it has."""

import dataclasses
import functools
from typing import Any

import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics import simplex
from .._runtime.arrays import xp
from .._runtime.trees import concatenate, repeat
from .._solver import Point

_LEAST_SHRINKAGE = 1e-6  # a `min_weight` of 1/q shrinks the simplex to a point


@dataclasses.dataclass(frozen=True)
class Grid:
    positions: Any  # rows on the unit simplex
    eligible: Any  # a descent may start from this row
    neighbours: np.ndarray  # of each row; a row that beats them all starts first
    seeds: Point | None = None  # a start in x for each row, instead of the previous solution

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """Each pair of neighbours, once."""
        count, columns = self.neighbours.shape
        own = np.arange(count).repeat(columns)
        other = self.neighbours.ravel()
        codes = np.unique((np.minimum(own, other) * count + np.maximum(own, other))[own != other])
        return np.column_stack(np.divmod(codes, count)).astype(np.int32)


def shrinkage(q: int, floor: Array) -> Array:
    """The change in the weights for a unit change of position, kept above zero."""
    return xp.maximum(1 - q * floor, _LEAST_SHRINKAGE)


def to_weights(position: Any, floor: Array) -> Array:
    """From the unit simplex to the weights that are all at least `floor`."""
    return floor + (1 - position.shape[-1] * floor) * position


def to_position(weights: Array, floor: Array) -> Array:
    """The inverse of `to_weights`, for rows of any sum and with entries below the floor."""
    above = (weights / weights.sum(1, keepdims=True) - floor).clip(min=0)
    total = above.sum(1, keepdims=True)
    return xp.where(total > 0, above / total, 1 / weights.shape[1])


def default_width(program: Program, has_boundaries: bool, every_knee: bool) -> int:
    """The number of descents. Large problems get few."""
    if program.matrix_free:
        return 4 if every_knee else 1
    if program.n > 128:
        return 8 if every_knee else 4
    width = 16 if has_boundaries else 8
    return width * _finer(program) * (1 if program.q == 3 else 2) * (4 if every_knee else 1)


def _finer(program: Program) -> int:
    """A factor for the grid. Each kink adds two boundaries, so their regions are many and small."""
    return 2 if program.piece is not None and program.q == 3 else 1


def default_grid(program: Program, has_boundaries: bool, width: int, is_coarse: bool) -> Grid:
    """A lattice of weights. If `is_coarse`, it has only a row for each descent."""
    q = program.q
    # Boundaries cut the simplex into regions, each of which may hide a knee. The slivers among them
    # gather on its edges, where a lattice for more than three objectives is coarse.
    points = (384 if has_boundaries else 96) * min(q - 2, 4)
    points *= _finer(program) ** 2
    if program.n > 128:
        points = 24 if program.matrix_free else 96
    on_edges = points // 2 if has_boundaries and q > 3 else 0
    rows, neighbours = _screen(q, max(points, 2 * width), on_edges, width if is_coarse else None)
    return Grid(
        off_edges(program, rows).astype(program.dtype), np.ones(len(rows), bool), neighbours
    )


@functools.lru_cache(32)
def _screen(q: int, points: int, on_edges: int, most: int | None) -> tuple[np.ndarray, np.ndarray]:
    rows = simplex.screen(q, points, on_edges)
    rows = rows if most is None else rows[:: -(-len(rows) // most)]
    return rows, simplex.nearest_neighbours(rows, 2 * q)


def off_edges(program: Program, rows: np.ndarray) -> np.ndarray:
    """Keeps a large problem's exploratory solves from giving an objective no weight.

    A model without its regulariser often has no minimum, and finding that out is slow.
    """
    return rows if program.dense and not program.noisy else 0.99 * rows + 0.01 / program.q


def given_grid(program: Program, starts: Array, floor: Array) -> Grid:
    """The user's starts, and the vertices, which show the objectives' ranges."""
    vertices = off_edges(program, np.eye(program.q, dtype=starts.dtype))
    grid = unrelated(xp.concatenate([to_position(starts, floor), vertices]))
    return dataclasses.replace(grid, eligible=grid.neighbours[:, 0] < len(starts))


def unrelated(positions: Array) -> Grid:
    """Rows that have no neighbours."""
    alone = np.arange(len(positions))
    return Grid(positions, alone >= 0, alone[:, None])


def joined(grid: Grid, more: Grid, start: Point) -> Grid:
    """The rows of both. If `more` has seeds, those of `grid` get `start` as theirs."""
    count = len(grid.positions)
    columns = max(grid.neighbours.shape[1], more.neighbours.shape[1])
    tables = (grid.neighbours, count + more.neighbours)
    return Grid(
        *concatenate((grid.positions, grid.eligible), (more.positions, more.eligible)),
        np.concatenate([np.tile(table, columns)[:, :columns] for table in tables]),
        more.seeds and concatenate(repeat(start, count), more.seeds),
    )
