"""The maximal-change function at a solver's minima. Each function takes rows of them too."""

import numpy as np
from jax import Array

from .._numerics.linalg import norm
from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._runtime.arrays import xp
from .._runtime.trees import frozen
from .._solver import Minimum


def log_mcf(minimum: Minimum) -> Array:
    """log(largest / least column norm of J). Infinite if that is, or after a failure."""
    norms = column_norms(minimum.tangent.f)
    value = xp.log(norms.max(-1) / norms.min(-1))
    return xp.where(has_finite_mcf(minimum) & (value >= 0), value, np.inf)


def has_finite_mcf(minimum: Minimum) -> Array:
    norms = column_norms(frozen(minimum.tangent.f))
    # A slope such as cos(π/2) is round-off, and passes every test of its own size.
    is_roundoff = norms <= precision(norms.dtype).flat * norms.max(-1, keepdims=True)
    return minimum.success & ~(
        is_roundoff | minimum.tangent.is_zero | minimum.tangent.is_unbounded
    ).any(-1)


def column_norms(jacobian: Array) -> Array:
    """Those of J, divided by a common factor that keeps their squares in range."""
    size = positive_or(xp.abs(jacobian).max((-2, -1), keepdims=True), 1)
    return norm(jacobian / frozen(size), -2)
