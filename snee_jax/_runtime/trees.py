"""Helpers for pytrees of arrays, traced or not."""

import dataclasses
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .arrays import is_eager, xp

PyTree = Any
T = TypeVar("T")

_FEW_ROWS = 16  # up to here a selection, which fuses, is quicker to compile than a scatter


def frozen(tree: T) -> T:
    """Without derivatives. Under `grad` alone that leaves plain arrays."""

    def freeze(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        value = jax.lax.stop_gradient(leaf)
        return value if hasattr(value, "shape") else np.asarray(value, leaf.dtype)  # a Python float

    return jax.tree.map(freeze, tree) if is_traced(tree) else tree


def static_field(**options: Any) -> Any:
    """A field of a registered dataclass that is no leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


def flatten_tree(tree: PyTree, is_leaf: Any = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotation mypy cannot read."""
    return jax.tree.flatten(tree, is_leaf)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numpy_for(*trees: PyTree) -> Any:
    """NumPy unless something is traced, so that arithmetic on known numbers compiles nothing."""
    return jnp if is_traced(*trees) else np


def as_array(value: Any, dtype: DTypeLike | None = None) -> Any:
    return numpy_for(value).asarray(value, dtype)


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_bytes(array: Any) -> bytes:
    with jax.core.eval_context():
        return np.asarray(jax.random.key_data(array) if is_key(array) else array).tobytes()


def shapes(tree: PyTree) -> tuple[Any, ...]:
    """What a traced function is specialised to."""
    leaves, structure = flatten_tree(tree)
    return structure, *((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


def take(tree: T, index: Any) -> T:
    """`leaf[index]` for each leaf."""
    if not isinstance(index, jax.core.Tracer):
        return jax.tree.map(lambda leaf: leaf[index], tree)
    if index.ndim:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)
    # Indexing would test for a negative index once for each leaf, and so trace much more.
    place = functools.cache(lambda size: jax.lax.select(index < 0, index + size, index))

    def row(leaf: Any) -> Any:
        return jax.lax.dynamic_index_in_dim(
            leaf, place(len(leaf)), keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(row, tree)


def put(tree: T, index: Any, values: T) -> T:
    """A copy in which `leaf[index]` is the value, for each leaf. No index is negative."""

    def assigned(leaf: Any, value: Any) -> Any:
        if is_eager():
            copy = np.array(leaf)
            copy[index] = value
            return copy
        if isinstance(index, jax.core.Tracer) and not index.ndim and len(leaf) <= _FEW_ROWS:
            is_there = jax.lax.broadcasted_iota(index.dtype, leaf.shape, 0) == index
            return jnp.where(is_there, jnp.asarray(value, leaf.dtype), leaf)
        return jnp.asarray(leaf).at[index].set(value)

    return jax.tree.map(assigned, tree, values)


def concatenate(*trees: T) -> T:
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *trees)


def stack(rows: list[Any]) -> Any:
    """On the host, where it compiles nothing."""
    return jax.tree.map(lambda *leaves: np.array(list(map(np.asarray, leaves))), *rows)


def repeat(tree: T, count: int) -> T:
    """With a new leading axis."""
    return jax.tree.map(lambda leaf: xp.full((count, *leaf.shape), leaf, leaf.dtype), tree)


def shaped(vector: Any, like: PyTree) -> PyTree:
    """The vector, cut up into a pytree like this one."""
    leaves, structure = flatten_tree(like)
    parts = xp.split(vector, np.cumsum([leaf.size for leaf in leaves[:-1]], dtype=int))
    pairs = zip(parts, leaves, strict=True)
    return structure.unflatten(part.reshape(leaf.shape) for part, leaf in pairs)
