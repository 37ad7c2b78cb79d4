"""A pytree with a row for each of many solves, as one matrix.

Every array costs microseconds in a call of a program, and a kernel in a loop that carries it.
"""

import dataclasses
import math
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax import Array

from .arrays import xp
from .trees import flatten_tree, static_field

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[T]):
    matrix: Array
    structure: Any = static_field()
    types: tuple[tuple[tuple[int, ...], Any], ...] = static_field()  # of each leaf in one row

    def __len__(self) -> int:
        return len(self.matrix)

    def holding(self, matrix: Array) -> "Packed[T]":
        """Other rows of the same kind."""
        return Packed(matrix, self.structure, self.types)

    def unpack(self) -> T:
        matrix = xp.asarray(self.matrix)
        leaves = []
        start = 0
        for shape, dtype in self.types:
            end = start + math.prod(shape)
            leaves.append(matrix[:, start:end].reshape(len(matrix), *shape).astype(dtype))
            start = end
        return self.structure.unflatten(leaves)


def pack(rows: T) -> Packed[T]:
    """In the type of its floats, which holds flags and whole numbers below 2²⁴ exactly."""
    leaves, structure = flatten_tree(rows)
    dtype = next((leaf.dtype for leaf in leaves if leaf.dtype.kind == "f"), np.float32)
    columns = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in leaves]
    types = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
    return Packed(xp.concatenate(columns, axis=1, dtype=dtype), structure, types)
