"""The payoff table, and the objectives' ranges over the corners of the front."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._numerics.linalg import diagonal_of
from .._numerics.precision import precision
from .._results import Doubt
from .._runtime.arrays import xp
from .._runtime.compile import compiled, stepwise
from .._runtime.trees import concatenate, frozen, take
from .._solver import ExternalSolver, Minimum, once_feasible
from .corners import Corners, find_corners
from .lexicographic import accuracy
from .ranges import observed_ranges
from .ties import reported

_NEXT_TO_NOTHING = 1e-3  # as a share of what has been gained


class Payoff(NamedTuple):
    """The payoff table. Its objectives are all minimised, and differentiable."""

    x: Array  # each objective's own minimiser
    f: Array  # a row for each of those
    farthest: Array  # a row for each objective: the corner where it is largest
    status: Array
    has_range: Array
    unbroken_tie: Array
    doubt: Array  # the code of a `Doubt`
    is_lone: Array  # only one of the starts has reached some objective's least value

    @property
    def best(self) -> Array:
        return self.f.diagonal()

    @property
    def worst(self) -> Array:
        return self.farthest.diagonal()

    @property
    def doubt_among_hollows(self) -> Array:
        """The `Doubt` for a front with hollows, where many local minima are no cause for any."""
        thin = xp.where(self.is_lone, Doubt.THIN, Doubt.NONE)
        return xp.where(self.doubt == Doubt.UNDERCUT, self.doubt, thin).astype(np.int32)

    def scaled(self, units: Array) -> "Payoff":
        """In these units, from the table of a problem without `scale`."""
        return self._replace(f=self.f / xp.abs(units), farthest=self.farthest / xp.abs(units))


def payoff(
    problem: Traced, external: ExternalSolver | None, restarts: int | None
) -> tuple[Array, Payoff]:
    """The ranges, or NaN, and the table. Both are those of the problem without its `scale`."""
    problem = problem.replace(scale=None, limits=None)
    return _table(problem, _corners(frozen(problem), external, restarts))


@stepwise("external", "restarts")
def _corners(problem: Traced, external: ExternalSolver | None, restarts: int | None) -> Corners:
    return find_corners(flatten(problem), external, restarts)


@stepwise()
def _table(problem: Traced, corners: Corners) -> tuple[Array, Payoff]:
    """Chooses the table's rows among the corners, and attaches their derivatives."""
    program = flatten(problem)
    q = len(problem.names)
    found = corners.own
    if corners.farthest is not None:
        more = jax.tree.map(lambda leaf: leaf.reshape(q * q, *leaf.shape[2:]), corners.farthest)
        found = concatenate(found, more)
    own, worst, is_dominated = _choose(found.minimum, q)
    rows = take(found, own if q == 2 else xp.concatenate([own, worst]))
    x, f = reported(program, rows)
    f = f / program.units
    minima = take(rows.minimum, slice(q))
    farthest = f[f.argmax(0)] if q == 2 else f[q:]
    ranges = diagonal_of(farthest) - diagonal_of(f[:q])
    table = Payoff(
        x=x[:q],
        f=f[:q],
        farthest=farthest,
        status=once_feasible(minima.status),
        has_range=frozen(ranges) > corners.alone.noise,
        unbroken_tie=corners.unbroken | is_dominated,
        doubt=xp.maximum(corners.alone.doubt, corners.tie_doubt).astype(np.int32),
        is_lone=corners.alone.is_lone,
    )
    return xp.where(minima.success.all() & table.has_range, ranges, xp.nan), table


@compiled("objective", light=True)
def levels_off(problem: Traced, objective: int, x: Array) -> Array:
    """Whether going as far again would gain next to nothing."""
    program = flatten(problem)
    start = xp.clip(program.x0, *program.inner_bounds())
    value, slope = jax.jvp(lambda x: program.objectives(x)[objective], (x,), (x - start,))
    return xp.abs(slope) < _NEXT_TO_NOTHING * (program.objectives(start)[objective] - value)


def _choose(corners: Minimum, q: int) -> tuple[Array, Array, Array]:
    """Picks rows of the corners, of which the first q are the objectives' own.

    For each objective it gives the row of its minimiser, the row where it is largest, and whether
    some corner that puts it first is dominated.
    """
    f = corners.f
    own = xp.arange(q)
    ranges = observed_ranges(corners.f, corners.success)
    margin = precision(f.dtype).loose * ranges
    lead = f[:, None] - f
    # A point that another dominates is no corner, and the true one is still to be found.
    is_no_worse = corners.success & (lead >= -margin).all(2)
    beaten = (is_no_worse & (lead > accuracy(f.dtype) * ranges + margin).any(2)).any(1)
    usable = corners.success & ~beaten
    usable |= ~usable.any()
    least = xp.where(usable[:, None], f, xp.inf).argmin(0)
    higher = corners.success[:q] & (diagonal_of(f[:q]) > f[least, own] + margin)
    worst = xp.where(usable[:, None], f, -xp.inf)
    doubtful = corners.success & beaten
    if q > 2:
        # The own rows are no corners, but they can stand in for those that are lost.
        doubtful = doubtful[q:].reshape(q, q).any(1)
        worst = xp.where(doubtful.any() | (np.arange(len(f)) >= q)[:, None], worst, -np.inf)
    return xp.where(higher, least, own), worst.argmax(0), doubtful
