"""Tolerances."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike


class Precision(NamedTuple):
    """Tolerances that follow a dtype. All are relative; float64's values are in the comments."""

    eps: float
    roundoff: float  # 4e-15: the error of a short sum
    flat: float  # 2e-12: curvature below this counts as none
    tight: float  # 7e-11: a converged Newton step
    rank: float  # 4e-10: a row this close to the span of others depends on them
    root: float  # 1e-8
    loose: float  # 1e-6: a Newton step that noise keeps from shrinking
    tiny: float


@functools.cache
def precision(dtype: DTypeLike) -> Precision:
    info = jnp.finfo(dtype)
    eps = float(info.eps)
    return Precision(
        eps, 16 * eps, eps**0.75, eps**0.65, eps**0.6, eps**0.5, eps**0.385, float(info.tiny)
    )
