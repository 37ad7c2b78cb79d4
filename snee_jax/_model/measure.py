"""The user's functions and bounds at a point that the solver did not just find.

A constraint has no natural unit, so its tolerance is how much it changes when each variable moves
by a small share of its size.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics.precision import precision
from .._results.design import Constraints, flat
from .._runtime.arrays import to_host, xp
from .._runtime.compile import stepwise
from .._runtime.trees import PyTree, frozen, shaped
from .start import bounds_of, evaluate, inside_bounds
from .traced import Traced

_DIRECTIONS = 2  # a single one could run along a constraint


class Measurement(NamedTuple):
    f: Array
    f_tolerance: Array
    excess: Constraints  # at most 0 for a constraint that is met
    tolerance: Constraints

    @property
    def broken(self) -> Constraints:
        """The excess of each constraint that is not met, and 0 for the others."""
        pairs = zip(self.excess, self.tolerance, strict=True)
        return Constraints(*(xp.where(excess <= allowed, 0, excess) for excess, allowed in pairs))

    @property
    def is_feasible(self) -> Array:
        return (xp.concatenate(self.broken) == 0).all()


@stepwise("share")
def measure(problem: Traced, x: PyTree, share: float) -> Measurement:
    """With the tolerances of an x that is known to this `share` of its size."""
    lower, upper = map(flat, frozen(bounds_of(problem)))
    point = flat(frozen(x))
    roundoff = precision(point.dtype).roundoff

    def at(problem: Traced, x: PyTree) -> Array:
        return xp.concatenate(to_host(evaluate(problem, x)[0]))

    values = at(problem, x)
    if problem.bounds is not None:
        inside = at(frozen(problem), inside_bounds(frozen(problem), frozen(x)))
        is_within = ((lower <= point) & (point <= upper)).all()
        values = xp.where(is_within & xp.isnan(values), inside, values)

    start = flat(frozen(problem.x0))
    size = xp.maximum(xp.abs(point), xp.abs(start))
    # A variable that starts at zero and stays there has shown no size.
    size = xp.where((start == 0) & (size < share), xp.minimum(upper - lower, 1), size)
    step = share * size
    fixed = frozen(values)
    tolerance = roundoff * xp.abs(fixed)
    for direction in _directions(point.size).astype(point.dtype):
        moved = (point + step * direction).clip(xp.minimum(lower, point), xp.maximum(upper, point))
        tolerance = xp.fmax(tolerance, xp.abs(at(frozen(problem), shaped(moved, x)) - fixed))
    tolerance = xp.where(xp.isfinite(tolerance), tolerance, 0)

    q = len(problem.names)
    ends = [problem.graphs[1].size]
    inequalities, equalities = xp.split(fixed[q:], ends)
    return Measurement(
        f=values[:q],
        f_tolerance=tolerance[:q],
        excess=Constraints(inequalities, xp.abs(equalities), lower - point, point - upper),
        tolerance=Constraints(*xp.split(tolerance[q:], ends), step, step),  # type: ignore[call-arg]
    )


def _directions(n: int) -> np.ndarray:
    """Each comes with its opposite, since a bound may block one of the two."""
    rng = np.random.default_rng(0)
    rows = rng.uniform(0.5, 1, (_DIRECTIONS, n)) * rng.choice([-1, 1], (_DIRECTIONS, n))
    return np.vstack([rows, -rows])
