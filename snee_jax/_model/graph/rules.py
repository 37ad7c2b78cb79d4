"""The user's `custom_jvp` and `custom_vjp` rules, as graphs.

JAX keeps a rule as Python, and runs it at the first differentiation. By then what it closes over
may have changed, or may be a tracer that has expired. So we trace the rule at once, and
rebuild the function with what it closes over as arguments. It then also has derivatives with
respect to them. A pullback is transposed if it can be, and then serves both modes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from ..._runtime.derivatives import is_moving, sparse_jvp
from ..._runtime.jaxprs import JaxprEqn, abstract, bind, jaxpr_as_fun
from .graph import Graph

Arrays = Sequence[Any]

# Among a graph's operations: a call that `with_rule` has rebuilt, or one that has a twin.
REBUILT = "rebuilt_call"


def trace_rule(equation: JaxprEqn) -> tuple[Any, bool]:
    """The rule's jaxpr or None, and whether it pushes: from a call's operands and tangents to its
    results and their tangents. Otherwise it pulls, from operands and cotangents to cotangents."""
    closed = equation.params["num_consts"]
    operands = [atom.aval for atom in equation.invars]
    call = functools.partial(bind, equation.primitive, **equation.params)

    def of_floats(operands: Arrays) -> Callable[..., Arrays]:
        return lambda *moved: call(*operands[:closed], *_merge(operands[closed:], moved))

    def push(operands: Arrays, tangents: Arrays) -> Arrays:
        results, changes = jax.jvp(of_floats(operands), _floats(operands[closed:]), tangents)
        return [*results, *_floats(changes)]

    def pull(operands: Arrays, cotangents: Arrays) -> Arrays:
        function = of_floats(operands)
        _, back = jax.vjp(lambda *moved: _floats(function(*moved)), *_floats(operands[closed:]))
        return back(cotangents)

    def attempt(function: Callable[..., Arrays], changes: Arrays) -> Any:
        try:
            return jax.make_jaxpr(function)(operands, changes)
        except Exception:  # a rule may raise by design, and will again if it is ever needed
            return None

    tangents = _floats(operands[closed:])
    cotangents = _floats([v.aval for v in equation.outvars])
    if equation.primitive.name == "custom_jvp_call":
        return attempt(push, tangents), True
    pulling = attempt(pull, cotangents)

    def turn(operands: Arrays, tangents: Arrays) -> Arrays:
        linear = functools.partial(jaxpr_as_fun(pulling), *operands)
        return [
            *call(*operands),
            *jax.linear_transpose(linear, *map(abstract, cotangents))(tangents),
        ]

    pushing = None if pulling is None else attempt(turn, tangents)
    return (pulling, False) if pushing is None else (pushing, True)


def with_rule(
    name: str, primal: Graph, rule: Graph, sizes: tuple[int, int, int]
) -> Callable[..., Arrays]:
    """The rebuilt call. `sizes` counts its first operands: the rule's constants, the primal's,
    and the traced values that JAX found it to close over."""
    start, middle, end = np.cumsum(sizes)

    def evaluate(_: Arrays, closure: Arrays, arguments: Arrays) -> Arrays:
        return primal(closure[: middle - start], *closure[middle - start :], *arguments)

    def derive(own: Arrays, closure: Arrays, arguments: Arrays, changes: Arrays) -> Arrays:
        return rule(own, *closure[middle - start :], *arguments, *_instantiated(changes))

    if name == "custom_jvp_call":
        call = _with_jvp(evaluate, derive, len(primal.outputs))
    else:
        call = _with_vjp(evaluate, derive)
    return lambda *operands: call(operands[:start], operands[start:end], operands[end:])


def _with_jvp(evaluate: Callable[..., Arrays], derive: Callable[..., Arrays], count: int) -> Any:
    def jvp(primals: Any, tangents: Any) -> tuple[Arrays, Arrays]:
        own, closure, arguments = primals
        outputs = derive(*primals, tangents[2])
        results = outputs[:count]
        changes = outputs[count:]
        if any(map(is_moving, tangents[1])):
            _, more = sparse_jvp(lambda c: evaluate(own, c, arguments), closure, tangents[1])
            changes = list(map(jnp.add, changes, _floats(more)))
        none = [np.zeros(np.shape(result), jax.dtypes.float0) for result in results]
        return results, _merge(results, changes, none)

    call = jax.custom_jvp(evaluate)
    call.defjvp(jvp, symbolic_zeros=True)
    return call


def _with_vjp(evaluate: Callable[..., Arrays], derive: Callable[..., Arrays]) -> Any:
    def forward(*primals: Any) -> tuple[Arrays, Any]:
        values = custom_vjp_primal_tree_values(primals)
        moving = {i: part.value for i, part in enumerate(primals[1]) if part.perturbed}
        return call(*values), (values, moving)

    def backward(saved: Any, cotangents: Arrays) -> tuple[Any, ...]:
        (own, closure, arguments), moving = saved
        changes = derive(own, closure, arguments, cotangents)
        if moving:
            _, back = jax.vjp(
                lambda moved: _floats(
                    evaluate(own, [moved.get(*item) for item in enumerate(closure)], arguments)
                ),
                moving,
            )
            (moving,) = back(_instantiated(cotangents))
        through_closure = tuple(map(moving.get, range(len(closure))))
        return None, through_closure, tuple(_merge(arguments, changes, [None] * len(arguments)))

    call = jax.custom_vjp(evaluate)
    call.defvjp(forward, backward, symbolic_zeros=True)
    return call


def _instantiated(changes: Arrays) -> list[Any]:
    return [
        jnp.zeros(change.shape, change.dtype) if isinstance(change, SymbolicZero) else change
        for change in _floats(changes)
    ]


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.inexact)


def _floats(values: Arrays) -> list[Any]:
    return list(filter(_is_float, values))


def _merge(values: Arrays, floats: Arrays, others: Arrays | None = None) -> list[Any]:
    """`floats` where `values` has floats, and `others`, or `values` itself, elsewhere."""
    supply = iter(floats)
    pairs = zip(values, others or values, strict=True)
    return [next(supply) if _is_float(value) else other for value, other in pairs]
