"""Sets of weights on the simplex. All are NumPy constants."""

import functools
import itertools
import math

import numpy as np


def lattice_size(q: int, divisions: int) -> int:
    return math.comb(divisions + q - 1, q - 1)


def most_divisions(q: int, points: int) -> int:
    """The finest lattice with at most this many points, and at least the vertices."""
    if q == 2:
        return max(points - 1, 1)
    divisions = 1
    while lattice_size(q, divisions + 1) <= points:
        divisions += 1
    return divisions


def compositions(q: int, total: int) -> np.ndarray:
    """Every row of q whole numbers that sum to `total`, in an order that snakes, so that
    consecutive rows are neighbours."""
    rows = np.zeros((1, 0), np.int32)
    left = np.array([total], np.int32)
    for _ in range(q - 1):
        parent = np.repeat(np.arange(len(left)), left + 1)
        entry = np.arange(len(parent)) - np.repeat(np.cumsum(left + 1) - left - 1, left + 1)
        entry = np.where((total - left[parent]) % 2, left[parent] - entry, entry)
        rows = np.column_stack([rows[parent], entry.astype(np.int32)])
        left = left[parent] - entry
    return np.column_stack([rows, left.astype(np.int32)])


def lattice(q: int, divisions: int) -> np.ndarray:
    return compositions(q, divisions) / divisions


@functools.cache
def screen(q: int, points: int, on_edges: int = 0) -> np.ndarray:
    """About this many weights: the centre, a lattice, and a second one in its gaps.

    `on_edges` more lie between pairs of vertices. The set is symmetric, so the order of the
    objectives cannot affect a search.
    """
    divisions = most_divisions(q, points * 11 // 20)
    between = max(divisions - 1, 1)
    gaps = (compositions(q, between) + 1 / q) / (between + 1)
    if q > 3:  # here those gaps hug the boundary
        gaps = (compositions(q, between) + 0.5) / (between + q / 2)
    pairs = np.eye(q)[list(itertools.combinations(range(q), 2))]
    edges = lattice(2, max(on_edges // len(pairs), 1)) @ pairs
    rows = np.concatenate([np.full((1, q), 1 / q), lattice(q, divisions), gaps, *edges])
    return rows[np.sort(np.unique(rows.round(12), axis=0, return_index=True)[1])]


def nearest_neighbours(rows: np.ndarray, count: int) -> np.ndarray:
    squares = (rows**2).sum(1)
    distances = squares[:, None] + squares - 2 * rows @ rows.T
    count = min(count, len(rows) - 1)
    # JAX remembers how it converted an array, so one that is kept must suit both precisions.
    return np.argpartition(distances, count, axis=1)[:, : count + 1].astype(np.int32)


def project(point: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The nearest weights that are all at least `floor`."""
    ordered = np.sort(point - floor)[::-1]
    shifts = (np.cumsum(ordered) - (1 - floor * point.size)) / np.arange(1, point.size + 1)
    return floor + np.maximum(point - floor - shifts.max(), 0)
