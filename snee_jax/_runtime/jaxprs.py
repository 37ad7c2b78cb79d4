"""Helpers for reading jaxprs, the same in every supported version of JAX."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive


def abstract(value: Any) -> jax.ShapeDtypeStruct:
    """The type of an abstract value, without its sharding."""
    return jax.ShapeDtypeStruct(value.shape, value.dtype, weak_type=value.weak_type)


def bind(primitive: Primitive, /, *operands: Any, **params: Any) -> Sequence[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """Of its constants and its carry."""
    if "ft_in" in params:  # JAX 0.12
        constants, carry, _ = map(len, params["ft_in"].unpack())
        return constants, carry
    return params["num_consts"], params["num_carry"]
