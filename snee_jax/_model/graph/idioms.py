"""Calls of JAX's library that mean more than their steps show.

`interp` is traced to a search and some indexing, and `maximum.accumulate` to a loop. Their steps
stay in the graph, and an idiom beside them says what they compute. Their options leave no mark but
on the jaxpr, so a call is recognised by tracing it again with each.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._runtime import jaxprs
from ..._runtime.compile import own_promotion

Meaning = tuple[str, dict[str, Any]]  # a name, and its parameters
Candidates = Iterator[tuple[Callable[..., Any], Meaning]]

_ROOTS = ("CustomRoot", "_RootLinearMap")  # the second is the Jacobian in its derivative


def meaning(equation: jaxprs.JaxprEqn) -> Meaning | None:
    """The idiom that a call of `jit` stands for, if any."""
    name = equation.params["name"]
    body = jaxprs.body_of(equation)
    if name not in _CANDIDATES or not jaxprs.is_jaxs_function(body):
        return None
    types = [jaxprs.abstract(atom.aval) for atom in equation.invars]
    for function, found in _CANDIDATES[name](types):
        try:
            calls = jaxprs.opened(own_promotion(jax.make_jaxpr(function))(*types)).eqns
        except (TypeError, ValueError):  # these options do not fit these shapes
            continue
        if [call.primitive.name for call in calls] == ["jit"]:
            other = jaxprs.body_of(calls[0])
            if other is body or str(other) == str(body):
                return found
    return None


def spelled_out(equation: jaxprs.JaxprEqn) -> Any:
    """A jaxpr to stand for one of JAX's calls that the analyses could not read, or None."""
    name = equation.primitive.name
    function: Callable[..., Any]
    if name == "jit" and equation.params["name"] == "hypot":
        if not jaxprs.is_jaxs_function(jaxprs.body_of(equation)):
            return None
        # JAX's own has four kinks in place of one, to guard against overflow.
        function = functools.partial(_hypot, jaxprs.abstract(equation.outvars[0].aval).dtype)
    elif name == "call_hi_primitive" and type(equation.params["_prim"]).__name__ in _ROOTS:
        function = _root(equation)
    else:
        return None
    types = (jaxprs.abstract(atom.aval) for atom in equation.invars)
    return own_promotion(jax.make_jaxpr(function))(*types)


def _hypot(dtype: Any, a: Any, b: Any) -> Any:
    return jnp.sqrt(a.astype(dtype) ** 2 + b.astype(dtype) ** 2)


def _root(equation: jaxprs.JaxprEqn) -> Callable[..., Any]:
    """`lax.custom_root` as a `custom_jvp`. JAX 0.12 keeps it, and its data, in a Python object."""
    solve = functools.partial(equation.primitive.to_lojax, **equation.params)
    if type(equation.params["_prim"]).__name__ != "CustomRoot":
        return solve
    original = functools.partial(jaxprs.bind, equation.primitive, **equation.params)
    call = jax.custom_jvp(lambda *operands: solve(*operands))
    call.defjvp(functools.partial(jax.jvp, original))
    return call


def _tables(types: Sequence[Any]) -> Candidates:
    """Beyond each end a table is "flat", or is to "extrapolate", or has a "given" value."""
    if len(types) < 3:
        return
    axes = tuple(0 if kind.ndim == 2 else None for kind in types[1:3])
    for ends in itertools.product(("flat", "extrapolate", "given"), repeat=2):
        if ends.count("given") == len(types) - 3:
            call = functools.partial(_interpolate, ends)
            yield call, ("interp", {"ends": ends, "mapped": None})
            for axis in (0, None):
                mapped = (axis, *axes, *[None] * ends.count("given"))
                yield jax.vmap(call, mapped), ("interp", {"ends": ends, "mapped": mapped})


def _interpolate(ends: tuple[str, ...], x: Any, knots: Any, table: Any, *given: Any) -> Any:
    supply = iter(given)
    left, right = (next(supply) if e == "given" else None if e == "flat" else e for e in ends)
    return jnp.interp(x, knots, table, left, right)


def _running(types: Sequence[Any]) -> Candidates:
    for name, ufunc in (("cummax", jnp.maximum), ("cummin", jnp.minimum)):
        for axis in range(types[0].ndim):
            call = functools.partial(ufunc.accumulate, axis=axis)
            yield call, (name, {"axis": axis, "reverse": False})


_CANDIDATES = {"_interp": _tables, "accumulate": _running}
