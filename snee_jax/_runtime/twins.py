"""Twins of JAX's LAPACK operations, for use in the user's functions. See `lapack` for why.

Our lanes and Jacobians turn a user's one matrix into a batch. A twin has all the rules of its
original, but on a CPU it loops over the batch, and what its rules compute uses twins in turn.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from .jaxprs import Literal, Primitive, bind, body_of, constants_of, opened
from .trees import flatten_tree

# fmt: off
LAPACK = {
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr",
    "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve",
}
# fmt: on


@functools.cache
def twin(original: Primitive) -> Primitive:
    """Any other operation is its own twin."""
    if original.name not in LAPACK or original in _TWINS:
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
    batch = operands[0].shape[: -1 if original.name == "tridiagonal_solve" else -2]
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
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return flatten_tree(shapes)[1].unflatten(_run(jaxpr, jax.tree.leaves(arguments)))


def _run(jaxpr: Any, operands: Sequence[Any]) -> list[Any]:
    body = opened(jaxpr)
    values = dict(zip(body.constvars, constants_of(jaxpr), strict=True))
    values.update(zip(body.invars, operands, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in body.eqns:
        inputs = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results: Sequence[Any] = _run(body_of(equation), inputs)
        else:
            results = bind(twin(equation.primitive), *inputs, **equation.params)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outvars))
