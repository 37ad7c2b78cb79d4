"""Helpers for writing rules of differentiation."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .control import select
from .trees import PyTree, flatten_tree, frozen, is_traced

T = TypeVar("T")


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def is_differentiated(tree: PyTree) -> Array:
    """Whether any derivative, however far out, is taken of a leaf. The compiler folds it."""
    return _false([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)])


@jax.custom_jvp
def _false(_: list[Array]) -> Array:
    return jnp.array(False)


def _true_if_moving(primals: tuple[list[Array]], tangents: tuple[list[Any]]) -> tuple[Array, Any]:
    flag = jnp.array(True) if any(map(is_moving, tangents[0])) else _false(*primals)
    return flag, zero_from_primal(flag, symbolic_zeros=True)


_false.defjvp(_true_if_moving, symbolic_zeros=True)


def gate(tree: T, open_: Array) -> T:
    """`tree`, with zero derivatives unless `open_`."""
    return select(open_, tree, frozen(tree))


def sparse_jvp(
    function: Callable[[PyTree], T], primal: PyTree, tangent: PyTree, open_: Array | None = None
) -> tuple[T, T]:
    """`jax.jvp` over the leaves that move, so that constant data needs no tangent of zeros."""
    leaves, structure = flatten_tree(primal)
    tangents = structure.flatten_up_to(tangent)
    moving = {i: t for i, t in enumerate(tangents) if is_moving(t)}

    def at(moved: dict[int, Array]) -> T:
        moved = moved if open_ is None else gate(moved, open_)
        return function(structure.unflatten(moved.get(*item) for item in enumerate(leaves)))

    return jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))
