"""Small array and pytree helpers that every stage shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

PyTree = Any
T = TypeVar("T")


class Precision(NamedTuple):
    """Tolerances that follow a dtype. All are relative; float64's values are in the comments."""

    eps: float
    roundoff: float  # 4e-15: the error of a short sum
    flat: float  # 2e-12: curvature below this counts as none
    tight: float  # 7e-11: a converged Newton step
    root: float  # 1e-8
    loose: float  # 1e-6: a Newton step that noise keeps from shrinking
    tiny: float


def precision(dtype: DTypeLike) -> Precision:
    info = jnp.finfo(dtype)
    eps = float(info.eps)
    return Precision(eps, 16 * eps, eps**0.75, eps**0.65, eps**0.5, eps**0.385, float(info.tiny))


def flatten_tree(tree: PyTree, is_leaf: Any = None) -> tuple[list[Any], Any]:
    """`jax.tree.flatten`, whose own annotation mypy cannot read."""
    return jax.tree.flatten(tree, is_leaf)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_array(value: Any, dtype: DTypeLike | None = None) -> Any:
    """An array, through NumPy unless `value` is traced, so that an eager call compiles nothing."""
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def select(condition: Array, chosen: T, other: T) -> T:
    where = jnp.where if jnp.ndim(condition) else jax.lax.select  # which traces faster
    return jax.tree.map(lambda a, b: where(condition, a, b), chosen, other)


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def repeat(tree: T, count: int) -> T:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), tree)


def vary_with(flag: Array, tree: T) -> T:
    """`tree`, batched under `vmap` whenever `flag` is. The compiler removes the selection."""
    return jax.tree.map(lambda leaf: jax.lax.select(flag, leaf, leaf), tree)


def loop(running: Callable[[T], Array], step: Callable[[T], T], start: T, needed: Array) -> T:
    """`lax.while_loop` for a carry that is batched whenever `needed` is.

    Left to find that out itself, `vmap` traces nested loops an exponential number of times.
    """
    return jax.lax.while_loop(running, step, vary_with(needed, start))


def when(condition: Array, compute: Callable[[], T], default: T) -> T:
    """`lax.cond` that still skips the work under `vmap`, if no element needs it."""
    first = (condition, default)
    return loop(lambda carry: carry[0], lambda _: (jnp.array(False), compute()), first, condition)[
        1
    ]


def largest(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude; zero if there is none."""
    return jnp.max(jnp.abs(values), axis=axis, initial=0)


def positive_or(values: Array, fallback: Any) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, fallback)


def latin_hypercube(count: int, n: int) -> np.ndarray:
    """Fixed, evenly spread rows in (0, 1)ⁿ that share no symmetry with anybody's problem."""
    rng = np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(count)[:, None], n), axis=0)
    return (strata + rng.uniform(0.1, 0.9, (count, n))) / count


def generic_direction(like: Array) -> Array:
    """A fixed direction with entries of size 0.5 to 1 and no pattern in their signs."""
    phase = jnp.sin(jnp.arange(1, like.size + 1, dtype=like.dtype) ** 1.5 * 0.9)
    return jnp.where(phase < 0, phase - 1, phase + 1) / 2
