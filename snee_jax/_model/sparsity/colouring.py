"""Sparse derivatives from a few products, by colouring (Gebremedhin, Manne and Pothen 2005)."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._numerics.matrices import Sparse, gather
from ..._runtime.trees import static_field

_SHARED = 20  # times the mean length of the Hessian's rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparsity:
    """Where the constraints' Jacobian and the Lagrangian's Hessian have entries.

    Columns of one colour share a forward product. Long rows would make the colours many, so they
    are left out of that, and those of one colour share a reverse product.
    """

    rows: Array
    columns: Array
    row_colours: Array  # −1 for a short row
    column_colours: Array
    hessian_rows: Array
    hessian_columns: Array
    hessian_colours: Array
    hessian_sources: Array  # where each entry is, in the flattened products
    counts: tuple[int, int, int] = static_field()  # of the rows', columns' and Hessian's colours

    def jacobian(
        self, push: Callable[[Array], Array], pull: Callable[[Array], Array], dtype: Any
    ) -> Sparse:
        shape = m, n = self.row_colours.size, self.column_colours.size
        reverse, forward, _ = self.counts
        colours = gather(self.row_colours, self.rows)
        sides = ((push, self.column_colours, forward), (pull, self.row_colours, reverse))
        products = [
            jax.vmap(f)(_seeds(own, count, dtype)).ravel() for f, own, count in sides if count
        ]
        short = gather(self.column_colours, self.columns) * m + self.rows
        sources = jnp.where(colours < 0, short, forward * m + colours * n + self.columns)
        return Sparse(gather(jnp.concatenate(products), sources), self.rows, self.columns, shape)

    def hessian(self, hvp: Callable[[Array], Array], dtype: Any) -> Sparse:
        products = jax.vmap(hvp)(_seeds(self.hessian_colours, self.counts[2], dtype)).ravel()
        shape = (self.hessian_colours.size,) * 2
        return Sparse(
            gather(products, self.hessian_sources), self.hessian_rows, self.hessian_columns, shape
        )

    def grown(self, position: int, count: int) -> "Sparsity":
        """With a last variable, and `count` dense rows at this position."""
        n = self.column_colours.size + 1
        new = jnp.arange(count, dtype=jnp.int32)
        rows = jnp.where(self.rows < position, self.rows, self.rows + count)
        return dataclasses.replace(
            self,
            rows=jnp.append(rows, jnp.repeat(position + new, n)),
            columns=jnp.append(self.columns, jnp.tile(jnp.arange(n, dtype=jnp.int32), count)),
            row_colours=jnp.insert(self.row_colours, position, self.counts[0] + new),
            column_colours=jnp.pad(self.column_colours, (0, 1)),
            hessian_colours=jnp.pad(self.hessian_colours, (0, 1)),
            hessian_sources=self.hessian_sources + self.hessian_sources // (n - 1),
            counts=(self.counts[0] + count, *self.counts[1:]),
        )


def _seeds(colours: Array, count: int, dtype: Any) -> Array:
    return (colours == jnp.arange(count)[:, None]).astype(dtype)


def colour(jacobian: Any, hessian: Any) -> Sparsity:
    """From SciPy's boolean matrices, of which the Hessian is symmetric."""
    long = _long_rows(jacobian)
    row_colours = np.full(len(long), -1)
    row_colours[long] = _groups(jacobian[long].T)
    column_colours = _groups(jacobian[~long])

    # A shared variable would give all the others a colour each. So it gets one of its own, and its
    # row is read from its column.
    n = hessian.shape[0]
    i, j = hessian.nonzero()
    shared = np.diff(hessian.indptr) > _SHARED * hessian.nnz / n
    colours = np.cumsum(shared) - 1
    colours[~shared] = shared.sum() + _groups(hessian[~shared][:, ~shared])
    sources = np.where(shared[i], colours[i] * n + j, colours[j] * n + i)
    parts = (*jacobian.nonzero(), row_colours, column_colours, i, j, colours, sources)
    reverse, forward, symmetric = (
        int(part.max()) + 1 for part in (row_colours, column_colours, colours)
    )
    fields: list[Any] = [jax.device_put(part.astype(np.int32)) for part in parts]
    fields.append((reverse, forward, symmetric))
    return Sparsity(*fields)


def _groups(matrix: Any) -> np.ndarray:
    """Colours for the columns, such that no two of one colour share a row."""
    # SciPy's greedy colouring (Curtis, Powell and Reid 1974) has no public name.
    from scipy.optimize._numdiff import group_columns

    count = matrix.shape[1]
    return group_columns(matrix, np.arange(count)) if matrix.nnz else np.zeros(count, int)


def _long_rows(jacobian: Any) -> np.ndarray:
    """The split that needs the fewest colours, by the bound that the longest line gives."""
    lengths = np.diff(jacobian.indptr)

    def colours(most: int) -> int:
        long = lengths > most
        return (
            lengths[~long].max(initial=0) + np.bincount(jacobian[long].indices, minlength=1).max()
        )

    limits = [2**power for power in range(int(lengths.max(initial=0)).bit_length(), 0, -1)]
    return lengths > min([*limits, 0], key=colours)
