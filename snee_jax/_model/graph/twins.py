"""Copies of JAX's LAPACK primitives that take one matrix at a time: see `_runtime/lapack.py`.

Our batches and Jacobians turn a user's one matrix into many. The twin of a primitive has all the
rules of the original, but on a CPU it loops over the batch, and its rules use twins in turn.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from ..._runtime.jaxprs import JaxprEqn, Primitive, bind, body_of
from ..._runtime.trees import flatten_tree
from .operations import operation
from .walk import walk_jaxpr


@functools.cache
def twin(original: Primitive) -> Primitive:
    """The looping copy of a LAPACK primitive. Any other primitive is returned as it is."""
    if not operation(original.name).lapack_rank or original in _TWINS:
        return original
    _TWINS.add(new := Primitive(original.name))
    new.multiple_results = original.multiple_results
    new.def_impl(original.bind)
    new.def_effectful_abstract_eval(original.abstract_eval)
    for platform, call in ((None, original.bind), ("cpu", functools.partial(_looped, original))):
        mlir.register_lowering(new, mlir.lower_fun(call, new.multiple_results), platform)
    ad.primitive_jvps[new] = functools.partial(_jvp, original)
    ad.primitive_transposes[new] = functools.partial(_transpose, original)
    batching.primitive_batchers[new] = functools.partial(_batch, original)
    return new


_TWINS: set[Primitive] = set()


def _looped(original: Primitive, *operands: Any, **params: Any) -> Any:
    batch = operands[0].shape[: -operation(original.name).lapack_rank]
    if math.prod(batch) <= 1:
        return original.bind(*operands, **params)
    rows = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
    results = jax.lax.map(lambda row: original.bind(*row, **params), rows)
    return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)


def _jvp(
    original: Primitive, primals: Sequence[Any], tangents: Sequence[Any], **params: Any
) -> Any:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def push(primals: Sequence[Any], moving: dict[int, Any]) -> Any:
        def at(moved: dict[int, Any]) -> Any:
            return original.bind(*(moved.get(*item) for item in enumerate(primals)), **params)

        results, changes = jax.jvp(at, ({i: primals[i] for i in moving},), (moving,))
        return results, jax.tree.map(lambda c: None if c.dtype == jax.dtypes.float0 else c, changes)

    def or_zero(result: Any, change: Any) -> Any:
        return ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change

    results, changes = _with_twins(push, primals, moving)
    return results, jax.tree.map(or_zero, results, changes)


def _transpose(original: Primitive, cotangent: Any, matrix: Any, rhs: Any, **params: Any) -> Any:
    """Only a triangular solve is linear, in its second operand."""

    def pull(matrix: Any, cotangent: Any) -> Any:
        solve = functools.partial(original.bind, matrix, **params)
        return jax.linear_transpose(solve, jnp.zeros_like(cotangent))(cotangent)[0]

    return None, _with_twins(pull, matrix, ad.instantiate_zeros(cotangent))


def _batch(original: Primitive, operands: Sequence[Any], axes: Sequence[Any], **params: Any) -> Any:
    mapped = jax.vmap(functools.partial(original.bind, **params), tuple(axes))
    results = _with_twins(mapped, *operands)
    return results, jax.tree.map(lambda _: 0, results)


def _with_twins(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result, computed with a twin for each LAPACK call in it."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return flatten_tree(shapes)[1].unflatten(_run(jaxpr, jax.tree.leaves(arguments)))


def _run(jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
    def rule(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == "jit":
            return _run(body_of(equation), inputs)
        return bind(twin(equation.primitive), *inputs, **equation.params)

    return walk_jaxpr(jaxpr, operands, rule, lambda value: value)
