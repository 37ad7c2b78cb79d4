"""Loops and branches that stay cheap under `vmap`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from .arrays import is_eager, xp
from .trees import is_traced

T = TypeVar("T")


def select(condition: Array, chosen: T, other: T) -> T:
    """`where` for pytrees. The axes of `condition` are the leading ones of each leaf."""
    if not condition.ndim and isinstance(condition, np.generic | np.ndarray):
        return chosen if condition else other

    def where(a: Array, b: Array) -> Array:
        if not condition.ndim:
            return jax.lax.select(condition, a, b)  # which traces faster
        trailing = max(a.ndim, b.ndim) - condition.ndim
        return xp.where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    return jax.tree.map(where, chosen, other)


def first_case(cases: Sequence[tuple[Array, Any]], otherwise: Any = 0) -> Array:
    """The value of the first case whose condition holds.

    `jnp.select` finds it by an `argmax`, which takes a kernel of its own.
    """
    for condition, value in reversed(cases):
        otherwise = xp.where(condition, value, otherwise)
    return otherwise


def may_hold(flag: Array) -> bool:
    """False only if an eager call knows that `flag` is, and so can leave some work out."""
    return not is_eager() or bool(flag)


def vary_with(flag: Array, tree: T) -> T:
    """`tree`, batched under `vmap` whenever `flag` is. The compiler removes the selection."""
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def varies_like(tree: Any) -> Array:
    """True, and batched under `vmap` whenever any leaf is. The compiler removes the rest."""
    return _true([leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)])


@custom_vmap
def _true(_: list[Array]) -> Array:
    return jnp.array(True)


@_true.def_vmap
def _true_for_each(size: int, _: Any, leaves: list[Array]) -> tuple[Array, bool]:
    return jnp.broadcast_to(_true(leaves), size), True


def loop(running: Callable[[T], Array], step: Callable[[T], T], start: T, needed: Array) -> T:
    """`lax.while_loop` for a carry that is batched whenever `needed` is.

    Left to find that out itself, `vmap` traces nested loops an exponential number of times.
    """
    return jax.lax.while_loop(running, step, vary_with(needed, start))


def when(condition: Array, compute: Callable[[], T], default: T) -> T:
    """`lax.cond` that still skips the work under `vmap`, if no element needs it."""
    if is_eager():
        return compute() if condition else default
    result = jax.lax.cond(anywhere(condition), compute, lambda: default)
    return _where_batched(condition, result, default)


def updated_if(condition: Array, update: Callable[[T], T], state: T) -> T:
    """`when` for a change of state, as a loop that runs at most once.

    XLA can compile a loop as one kernel, where a branch takes one for each operation.
    """

    def once(carry: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.zeros_like(carry[0]), update(carry[1])

    return loop(lambda carry: carry[0], once, (condition, state), condition)[1]


@custom_vmap
def anywhere(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds for any element."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(_size: int, _is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


@custom_vmap
def _where_batched(condition: Array, result: T, default: T) -> T:
    return result


@_where_batched.def_vmap
def _select_in_batch(size: int, is_batched: Any, *operands: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched)
    chosen = jax.vmap(select, tuple(axes), axis_size=size)(*operands)
    return chosen, jax.tree.map(lambda _: True, chosen)
