"""What one element of a batch can learn of the others, under any number of `vmap`s."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from .trees import is_traced

T = TypeVar("T")


def is_batched(tree: Any) -> Array:
    """Whether `vmap` maps over any leaf. The answer is one constant for the whole batch."""
    return _false([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)])


@custom_vmap
def _false(_: list[Array]) -> Array:
    return jnp.array(False)


@_false.def_vmap
def _true_in_batch(_size: int, is_mapped: Any, leaves: list[Array]) -> tuple[Array, bool]:
    return jnp.array(True) if any(jax.tree.leaves(is_mapped)) else _false(leaves), False


@custom_vmap
def only_first_row(flag: Array) -> Array:
    """`flag`, but under `vmap` false for every element after the first."""
    return flag


@only_first_row.def_vmap
def _first_in_batch(size: int, _: Any, flags: Array) -> tuple[Array, bool]:
    return (np.arange(size) == 0) & only_first_row(flags[:1].any()), True


@custom_vmap
def of_first_row(tree: T) -> T:
    """`tree`, or under `vmap` that of the first element."""
    return tree


@of_first_row.def_vmap
def _of_first_in_batch(size: int, is_mapped: Any, tree: Any) -> tuple[Any, Any]:
    if not size:
        return tree, is_mapped[0]
    first = jax.tree.map(lambda flag, leaf: leaf[0] if flag else leaf, is_mapped[0], tree)
    return of_first_row(first), jax.tree.map(lambda _: False, first)
