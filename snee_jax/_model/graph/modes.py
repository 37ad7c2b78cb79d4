"""Gives both modes of differentiation to a function that has only one.

JAX cannot run a `while_loop` in reverse, nor `odeint` forwards. The mode that does work can still
form the whole Jacobian, and a product with a matrix goes either way. The Jacobian is a function
of the same kind, so the same trick gives every higher order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.compile import own_promotion
from ..._runtime.derivatives import is_moving
from .graph import Graph, per_graph
from .operations import operation

Function = Callable[[Sequence[Any]], Any]  # from a list of arrays to a pytree of floats

_NO_SECOND_DERIVATIVE = (
    "JAX cannot differentiate `{}` twice, in either mode. With diffrax, pass "
    "`adjoint=diffrax.ForwardMode()` to `diffeqsolve`. Give a callback a `jax.custom_jvp`, and "
    "write a `custom_vjp`'s rule in differentiable operations."
)


@per_graph
def both_ways(graph: Graph, variables: int, argument: str) -> Function:
    """The graph as a function of its constants and arguments, in either mode of differentiation.

    x is the first few `variables` among the arguments. An error names the problem's `argument`.
    """
    types = graph.constant_types
    start = len(types)

    @jax.jit  # the solver evaluates it in a dozen places, and it is traced once
    def function(inputs: Sequence[Any]) -> Array:
        result = graph(inputs[:start], *inputs[start:])[0]
        return result if jnp.issubdtype(result.dtype, jnp.floating) else result.astype(float)

    if not any(operation(name).one_way for name in graph.operations):
        return function
    types += [graph.types[slot] for slot in graph.arguments]
    x = tuple(range(start, start + variables))
    errors = []

    def supports(*modes: Any) -> bool:
        derived: Function = function
        for mode in modes:
            derived = _with_jacobian(derived, mode, x)
        try:
            own_promotion(jax.eval_shape)(derived, types)
        except Exception as error:  # JAX has no one type for a missing rule
            errors.append(error)
            return False
        return True

    if supports(jax.jacfwd):
        if supports(jax.jacrev):
            return function
        if supports(jax.jacfwd, jax.jacfwd):
            return _by_jacobian(function, jax.jacfwd)
    elif supports(jax.jacrev, jax.jacfwd):
        return _by_jacobian(function, jax.jacrev, again=False)
    elif supports(jax.jacrev, jax.jacrev):
        return _by_jacobian(function, jax.jacrev)
    raise TypeError(_NO_SECOND_DERIVATIVE.format(argument)) from errors[-1]


def _with_jacobian(function: Function, mode: Any, moving: tuple[int, ...]) -> Function:
    """The values, and their Jacobians with respect to these inputs."""

    def derived(inputs: Sequence[Any]) -> Any:
        def at(moved: dict[int, Array]) -> Any:
            return (function([moved.get(*item) for item in enumerate(inputs)]),) * 2

        return mode(at, has_aux=True)({i: inputs[i] for i in moving})[::-1]

    return derived


def _by_jacobian(function: Function, mode: Any, again: bool = True) -> Function:
    """The function, with a derivative that multiplies by the Jacobian which `mode` forms."""

    @functools.cache  # with `jit`, each order is traced once
    def next_order(moving: tuple[int, ...]) -> Function:
        derived = _with_jacobian(function, mode, moving)
        return _by_jacobian(derived, mode) if again else jax.jit(derived)

    @own_promotion
    def derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
        moving = {i: tangent for i, tangent in enumerate(tangents[0]) if is_moving(tangent)}
        values, jacobians = next_order(tuple(moving))(*primals)

        def change(value: Array, blocks: dict[int, Array]) -> Array:
            terms = (
                jnp.tensordot(blocks[i], tangent, tangent.ndim, precision="highest")
                for i, tangent in moving.items()
            )
            return sum(terms, jnp.zeros_like(value)).astype(value.dtype)

        return values, jax.tree.map(change, values, jacobians)

    wrapped = jax.custom_jvp(jax.jit(function))
    wrapped.defjvp(derivative, symbolic_zeros=True)
    return wrapped
