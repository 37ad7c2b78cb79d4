"""Where a point lies between the best and the worst of each objective."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numerics.linalg import least_solution, singular_values
from .._numerics.precision import precision
from .._runtime.trees import frozen, is_traced


def regret_and_bend(f: Any, own: Any, farthest: Any) -> tuple[Any, Any]:
    """The regret (f − best) / (worst − best), and the bend: see `Assessment`.

    The rows of `own` are the objectives' minimisers, and those of `farthest` the corners where
    each is worst. With NumPy arrays nothing is compiled.
    """
    xp: Any = jnp if is_traced(f, own, farthest) else np
    singular: Any = singular_values if xp is jnp else np.linalg.svdvals
    solve: Any = least_solution if xp is jnp else np.linalg.solve
    best = own.diagonal()
    ranges = farthest.diagonal() - own.diagonal()
    conflicts = ranges != 0
    ranges = xp.where(conflicts, ranges, 1)
    regret, own, farthest = ((values - best) / ranges for values in (f, own, farthest))

    def spans(rows: Any) -> Any:
        return singular(xp.nan_to_num(frozen(rows)))[-1] > precision(f.dtype).loose

    # Where minimisers tie, those that were found may coincide although others span a plane.
    rows = xp.where(spans(own), own, farthest)
    plane = spans(rows) & conflicts.all()
    rows = xp.where(plane, rows, xp.eye(f.size, dtype=f.dtype))
    bend = 1 - (solve(rows, xp.ones_like(f)) * regret).sum()
    return xp.where(conflicts, regret, 0), xp.where(plane, bend, xp.nan)
