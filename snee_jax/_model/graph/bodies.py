"""The jaxprs inside a step, such as a loop's body."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from ..._runtime.jaxprs import ClosedJaxpr, Jaxpr, Primitive, abstract, bind, has_mesh, opened
from ..._runtime.trees import as_bytes, is_traced
from .graph import Graph
from .rules import REBUILT

Lift = Callable[[Any], tuple[Graph, list[Any]]]


class _Body:
    """Stands for a jaxpr that borrowed a NumPy array, was tied to the mesh it was traced in, or
    holds a custom rule."""

    def __init__(self, jaxpr: Any, graph: Graph, data: list[Any]) -> None:
        types = [abstract(variable.aval) for variable in opened(jaxpr).invars]
        closed = isinstance(jaxpr, ClosedJaxpr)

        @functools.cache
        def in_mesh(_: Any) -> Any:
            copy = jax.make_jaxpr(jax.jit(functools.partial(graph, data)))(*types)
            return copy if closed else copy.jaxpr

        self.in_mesh = in_mesh


def seal(params: dict[str, Any], lift: Lift) -> tuple[dict[str, Any], tuple[Any, ...]]:
    """A primitive's parameters, with no mesh and their own copy of any data, and a key for them."""
    keys: list[Any] = []

    def visit(param: Any) -> Any:
        if isinstance(param, NamedSharding) and param.mesh.explicit_axes:
            param = None
        if not isinstance(param, Jaxpr | ClosedJaxpr):
            keys.append(param if isinstance(param, Hashable) else object())
            return param
        graph, data = lift(param)
        keys.append((graph, *map(digest, data)))
        arrays = (data[array] for _, array, index in graph.constants if index is None)
        unsafe = has_mesh(param) or any(isinstance(array, np.ndarray) for array in arrays)
        unsafe |= REBUILT in graph.operations
        return _Body(param, graph, data) if unsafe and not is_traced(data) else param

    return _map_params(visit, params), (*params, *keys)


def bind_sealed(primitive: Primitive, /, *operands: Any, **params: Any) -> Sequence[Any]:
    def visit(param: Any) -> Any:
        return (
            param.in_mesh(jax.sharding.get_abstract_mesh()) if isinstance(param, _Body) else param
        )

    return bind(primitive, *operands, **_map_params(visit, params))


def _map_params(visit: Callable[[Any], Any], params: dict[str, Any]) -> dict[str, Any]:
    def apply(param: Any) -> Any:
        if not isinstance(param, tuple) or not any(
            isinstance(p, Jaxpr | ClosedJaxpr | _Body) for p in param
        ):
            return visit(param)
        return (
            param._make(map(visit, param)) if hasattr(param, "_make") else tuple(map(visit, param))
        )

    return {name: apply(param) for name, param in params.items()}


def digest(value: Any) -> Hashable:
    return object() if is_traced(value) else hashlib.sha256(as_bytes(value)).digest()
