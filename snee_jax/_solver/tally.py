"""Counts the local minima that starts have reached, to judge whether a lower one may remain.

After N starts have reached w different minima, the expected number of all minima is
w (N − 1) / (N − w − 2) (Boender and Rinnooy Kan 1987). It is within ½ of w once N > 2w² + 3w + 2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import dot
from .minimum import Minimum

_PLACES = 32  # with more minima than this, the rule would ask for over 2,000 starts


class Tally(NamedTuple):
    """An entry for each minimum. They are told apart by their weighted sums."""

    sums: Array
    errors: Array
    hits: Array

    @classmethod
    def empty(cls, dtype: Any) -> "Tally":
        zeros = jnp.zeros(_PLACES, dtype)
        return cls(zeros + jnp.inf, zeros, jnp.zeros(_PLACES, jnp.int32))

    def with_minimum(self, weights: Array, new: Minimum) -> "Tally":
        value = dot(weights, new.f)
        same = jnp.abs(self.sums - value) <= self.errors + new.error
        place = jnp.where(same, jnp.inf, jnp.minimum(self.sums, jnp.finfo(value.dtype).max))
        counts = (jnp.arange(_PLACES) == place.argmax()) & new.success
        is_new = counts & ~same
        return Tally(
            jnp.where(is_new, value, self.sums),
            jnp.where(is_new, new.error, self.errors),
            self.hits + counts,
        )

    def with_minima(self, weights: Array, rows: Minimum) -> "Tally":
        return jax.lax.scan(lambda old, new: (old.with_minimum(weights, new), None), self, rows)[0]

    @property
    def is_lone(self) -> Array:
        """Whether just one start has reached the least minimum."""
        return self.hits[self.sums.argmin()] == 1

    @property
    def is_thin(self) -> Array:
        """Whether the starts are too few to trust that the least minimum has been found."""
        minima, starts = (self.hits > 0).sum(), self.hits.sum()
        return (starts <= 2 * minima**2 + 3 * minima + 2) | self.is_lone
