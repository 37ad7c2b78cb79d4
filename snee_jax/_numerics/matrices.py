"""Dense and sparse matrices behind one interface, so that the solvers are written once."""

import abc
import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from .linalg import diagonal_of, dot


@dataclasses.dataclass(frozen=True)
class Matrix(abc.ABC):
    entries: Array

    @abc.abstractmethod
    def by_row(self, vector: Array) -> Array:
        """For each entry, the vector's value at its row."""

    @abc.abstractmethod
    def by_column(self, vector: Array) -> Array: ...

    @abc.abstractmethod
    def sum(self, axis: int) -> Array: ...

    @abc.abstractmethod
    def max(self, axis: int) -> Array:
        """At least zero."""

    @abc.abstractmethod
    def diagonal(self) -> Array: ...

    def holding(self, entries: Array) -> Self:
        return dataclasses.replace(self, entries=entries)

    def __abs__(self) -> Self:
        return self.holding(jnp.abs(self.entries))

    def times(self, vector: Array) -> Array:
        return self.holding(self.entries * self.by_column(vector)).sum(1)

    def transposed_times(self, vector: Array) -> Array:
        return self.holding(self.entries * self.by_row(vector)).sum(0)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Self:
        """A factor of zero also clears an infinite entry."""
        entries = self.entries
        for factors, spread in ((rows, self.by_row), (columns, self.by_column)):
            if factors is not None:
                entries = jnp.where(spread(factors) == 0, 0, entries * spread(factors))
        return self.holding(entries)

    def row_squares(self) -> Array:
        return self.holding(self.entries**2).sum(1)

    def row_norms(self, lengths: Array) -> Array:
        """With each column in units of its length."""
        return jnp.sqrt(self.scaled(columns=lengths).row_squares())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Matrix):
    def by_row(self, vector: Array) -> Array:
        return vector[:, None]

    def by_column(self, vector: Array) -> Array:
        return vector

    def sum(self, axis: int) -> Array:
        return self.entries.sum(axis)

    def max(self, axis: int) -> Array:
        return self.entries.max(axis, initial=0)

    def diagonal(self) -> Array:
        return diagonal_of(self.entries)

    def times(self, vector: Array) -> Array:
        return dot(self.entries, vector)

    def transposed_times(self, vector: Array) -> Array:
        return dot(vector, self.entries)


@dataclasses.dataclass(frozen=True)
class Sparse(Matrix):
    rows: Array
    columns: Array
    shape: tuple[int, int]

    def by_row(self, vector: Array) -> Array:
        return gather(vector, self.rows)

    def by_column(self, vector: Array) -> Array:
        return gather(vector, self.columns)

    def sum(self, axis: int) -> Array:
        return self._reduce(jax.ops.segment_sum, axis)

    def max(self, axis: int) -> Array:
        return self._reduce(jax.ops.segment_max, axis).clip(min=0)

    def diagonal(self) -> Array:
        return self.holding(jnp.where(self.rows == self.columns, self.entries, 0)).sum(1)

    def _reduce(self, operation: Any, axis: int) -> Array:
        kept = self.rows if axis else self.columns
        return operation(self.entries, kept, self.shape[1 - axis], mode="promise_in_bounds")


def gather(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
