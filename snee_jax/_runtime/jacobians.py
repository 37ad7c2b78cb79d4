"""The derivative of a tiny program, as whole Jacobians.

Under `grad` without `jit`, JAX would compile a program's two passes itself, slowly and with none of
our settings. A program that also returns its Jacobians is an ordinary eager call instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree

from .derivatives import is_moving, sparse_jvp
from .meshes import mesh_of
from .trees import PyTree, flatten_tree, is_traced

_TINY = 256  # numbers: so few that a column for each costs little beside a solve

Jacobians = dict[int, Array]  # for each of the result's leaves, with a first axis over the numbers


def is_tiny_derivative(tree: PyTree) -> bool:
    """Whether one `grad` or `jvp`, and nothing else, is tracing these few numbers."""
    leaves = jax.tree.leaves(tree)
    return (
        is_traced(leaves)
        and not is_traced([getattr(leaf, "primal", leaf) for leaf in leaves])
        and not any(map(jnp.iscomplexobj, leaves))
        and sum(map(np.size, leaves)) <= _TINY
        and mesh_of(leaves).empty
    )


def with_jacobians(
    function: Callable[..., PyTree], moving: tuple[int, ...], leaves: list[Any]
) -> tuple[PyTree, Jacobians]:
    def at(moved: dict[int, Array]) -> tuple[dict[int, Array], PyTree]:
        results = function(*(moved.get(*item) for item in enumerate(leaves)))
        return _moving_leaves(jax.tree.leaves(results)), results

    # Straight under `jacfwd`, the shared solver would be batched too, and so shared no more.
    point = {i: leaves[i] for i in moving}
    _, push, results = jax.linearize(at, point, has_aux=True)
    flat, unravel = ravel_pytree(point)
    return results, jax.vmap(lambda v: push(unravel(v)))(jnp.eye(flat.size, dtype=flat.dtype))


def through_jacobians(
    function: Callable[..., PyTree],
    compute: Callable[[tuple[int, ...], list[Any]], tuple[PyTree, Jacobians]],
    leaves: list[Any],
) -> PyTree:
    """`function(*leaves)`, where `compute` is the compiled `with_jacobians` of it."""

    def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[PyTree, PyTree]:
        moving = {i: tangent for i, tangent in enumerate(tangents) if is_moving(tangent)}
        if not is_traced(primals):
            with jax.core.eval_context():
                results, jacobians = compute(tuple(moving), list(primals))
            # One NaN, as of a failed solve, would spoil entries that reverse mode gets right.
            if all(np.isfinite(part).all() for part in jax.tree.leaves(jacobians)):
                zeros, structure = flatten_tree(zero_from_primal(results, symbolic_zeros=True))
                changes = dict(enumerate(zeros)) | _apply(jacobians, moving)
                return results, structure.unflatten(changes.values())
        return sparse_jvp(lambda leaves: function(*leaves), primals, tangents)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped(*leaves)


@jax.jit
def _apply(jacobians: Jacobians, tangents: dict[int, Array]) -> dict[int, Array]:
    flat = jnp.concatenate([jnp.ravel(tangent) for tangent in tangents.values()])
    return {
        i: jnp.tensordot(flat.astype(jacobian.dtype), jacobian, 1, precision="highest")
        for i, jacobian in jacobians.items()
    }


def _moving_leaves(leaves: list[Any]) -> dict[int, Array]:
    """Only a rule of differentiation can see which have a derivative."""
    moving: dict[int, Array] = {}

    def note(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving.update((i, leaves[i]) for i, tangent in enumerate(tangents) if is_moving(tangent))
        return (), ()

    probe = jax.custom_jvp(lambda *_: ())
    probe.defjvp(note, symbolic_zeros=True)
    probe(*leaves)
    return moving
