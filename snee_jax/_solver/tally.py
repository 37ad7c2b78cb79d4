"""Counts the local minima that starts have reached, to judge whether a lower one may remain.

After N starts have reached w different minima, the expected number of all minima is
w (N − 1) / (N − w − 2) (Boender and Rinnooy Kan 1987). It is within ½ of w once N > 2w² + 3w + 2.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._runtime.arrays import xp


class Tally(NamedTuple):
    """The weighted sum that each start has reached, least first, and a bound on its error.

    Minima are told apart by those sums. The places that are still free hold infinity.
    """

    sums: Array
    errors: Array

    @classmethod
    def empty(cls, places: int, dtype: Any) -> "Tally":
        return cls(xp.full(places, np.inf, dtype), xp.zeros(places, dtype))

    def with_starts(self, sums: Array, errors: Array) -> "Tally":
        """A start that has failed has an infinite sum, and takes no place."""
        sums = xp.concatenate([self.sums, sums])
        errors = xp.where(sums < np.inf, xp.concatenate([self.errors, errors]), 0)
        order = xp.argsort(sums, stable=True)[: len(self.sums)]
        return Tally(sums[order], errors[order])

    @property
    def is_new(self) -> Array:
        """For each start after the first: whether its minimum is above that of the one before."""
        is_above = (self.sums - self.errors)[1:] > (self.sums + self.errors)[:-1]
        return is_above & (self.sums[1:] < np.inf)

    @property
    def is_lone(self) -> Array:
        """Whether just one start has reached the least minimum."""
        return self.is_new[0] | (self.sums[1] == np.inf)

    @property
    def is_thin(self) -> Array:
        """Whether the starts are too few to trust that the least minimum has been found."""
        starts = (self.sums < np.inf).sum()
        minima = 1 + self.is_new.sum().astype(np.float32)  # its square may overflow an integer
        return (starts <= 2 * minima**2 + 3 * minima + 2) | self.is_lone
