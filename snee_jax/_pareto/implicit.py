"""Implicit differentiation: one rule for every solution, mode and order.

If R(params, root) = 0, then d root = −(∂R/∂root)⁻¹ (∂R/∂params) d params. The rule refers to
itself for the root, so it can be differentiated again, and the iterations never are.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._runtime.compile import own_promotion
from .._runtime.control import vary_with
from .._runtime.derivatives import sparse_jvp
from .._runtime.trees import PyTree, frozen

T = TypeVar("T")


def implicit(
    residual: Callable[[Any, T], T], solve: Callable[[Any, T, T], T], params: PyTree, root: T
) -> T:
    """`root`, with the derivatives that residual(params, root) = 0 implies.

    `solve(params, root, rhs)` applies the (pseudo-)inverse of ∂R/∂root, and must be differentiable
    itself. Neither function may close over a traced value.
    """

    @jax.custom_jvp
    def solution(params: PyTree, root: T) -> T:
        return root

    @own_promotion
    def derivative(primals: tuple[PyTree, T], tangents: tuple[PyTree, T]) -> tuple[T, T]:
        params = primals[0]
        root = solution(*primals)
        _, rhs = sparse_jvp(lambda params: residual(params, root), params, tangents[0])
        return root, solve(params, root, jax.tree.map(jnp.negative, rhs))

    solution.defjvp(derivative, symbolic_zeros=True)
    return solution(params, frozen(root))


def shielded(report: Callable[..., T], success: Array, *inputs: PyTree) -> T:
    """`report(*inputs)`, with zero derivatives unless `success`.

    A failed batch element is full of NaN, which a zero cotangent does not keep out of the gradient
    of shared data. Gating the inputs does. Only those being differentiated are gated, because
    under `vmap` a gate copies its input for every element.

    Only under differentiation are the programs among the inputs marked `differentiated`, so that
    a report that is not differentiated holds no rule and no factorisation.
    """

    def run(success: Array, inputs: PyTree) -> T:
        return vary_with(success, report(*inputs))

    @own_promotion
    def derivative(primals: tuple[Array, PyTree], tangents: tuple[Any, PyTree]) -> tuple[T, T]:
        success, inputs = primals
        return sparse_jvp(
            lambda inputs: run(success, _marked(inputs)), inputs, tangents[1], success
        )

    function = jax.custom_jvp(run)
    function.defjvp(derivative, symbolic_zeros=True)
    return function(success, inputs)


def _marked(inputs: PyTree) -> PyTree:
    def mark(node: Any) -> Any:
        return node.replace(differentiated=True) if isinstance(node, Program) else node

    return jax.tree.map(mark, inputs, is_leaf=lambda node: isinstance(node, Program))
