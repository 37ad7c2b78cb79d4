"""Tells a positive multiplier from a zero one, by comparing it with its own round-off."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .model import Model
from .settings import NEWTON


def row_precision(model: Model) -> Array:
    """For each row: the inverse of the least multiplier that shows above the gradient's noise."""
    slopes = abs(model.jacobian)
    ratios = jnp.where(slopes.entries > 0, slopes.entries / slopes.by_column(model.noise), 0)
    return slopes.holding(ratios).max(1)


def in_noise(multipliers: Array, precision: Array) -> Array:
    """As multiples of their round-off. `precision` is from `row_precision`, and may be infinite."""
    return jnp.where(multipliers == 0, 0, multipliers * precision)


class DropRule(NamedTuple):
    """Decides from its multiplier whether a member stays in the working set.

    Attributes:
        trusts_multipliers: if false, every member stays.
        keeps_weak: a member stays if its multiplier is zero to round-off.
    """

    trusts_multipliers: Array
    keeps_weak: Array | bool

    def keeps(self, multipliers: Array, noise: Array | int = 1) -> Array:
        least = jnp.where(self.keeps_weak, -NEWTON.zero_multiplier, NEWTON.zero_multiplier)
        return ~self.trusts_multipliers | (multipliers > least * noise)
