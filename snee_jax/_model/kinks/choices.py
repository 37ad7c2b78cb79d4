"""Maxima whose derivatives survive unoptimised code.

JAX finds which operand a maximum came from by testing each for equality with it. XLA may compute
an operand twice, once with a fused multiply-add, and then none is equal. These choose by order.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._runtime.trees import frozen


def larger(a: Array, b: Array) -> Array:
    return jnp.where((a > b) | jnp.isnan(a), a, b)


def largest_entry(values: Array) -> Array:
    """Along the last axis. A sum, unlike an index, shows the sparsity."""
    is_largest = jnp.arange(values.shape[-1]) == frozen(values).argmax(-1, keepdims=True)
    return jnp.where(is_largest, values, 0).sum(-1)


def largest_so_far(values: Array) -> Array:
    """Along the last axis."""
    axis = values.ndim - 1
    positions = jnp.arange(values.shape[-1])
    before = jnp.roll(jax.lax.cummax(frozen(values), axis), 1, axis)
    is_record = (values >= before) | jnp.isnan(values)
    latest = jax.lax.cummax(jnp.where(is_record, positions, 0), axis)
    return jnp.take_along_axis(values, latest, axis)


class Chooser:
    """Stands in for a `Walker`, to evaluate an extremum as it is."""

    largest_of = staticmethod(largest_entry)
    running_largest = staticmethod(largest_so_far)
    maximum = staticmethod(larger)

    def minimum(self, a: Array, b: Array) -> Array:
        return -larger(-a, -b)
