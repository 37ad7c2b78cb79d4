"""Lexicographic minimisation, by weights that fall from one objective to the next.

The minimisers of an objective form a *face* of the feasible set. A small weight on a second
objective, its *perturbation*, picks the part of that face where the second is least. For linear and
piecewise-linear problems that is exact once the weight is small enough (Mangasarian and Meyer
1979). Otherwise the error is in proportion to the weight.

So with the objectives in the order 1, 2, 3, each divided by its range, the faces are

    F₁ = argmin f₁,   F₂ = argmin f₁ + ε₂ f₂,   F₃ = argmin f₁ + ε₂ f₂ + ε₃ f₃,

where 1 ≫ ε₂ ≫ ε₃. The *parent* of F₃ is F₂. A perturbation's *level* is the exponent of its size:
ε = 0.01 ** level in float64 (see `share_at`). It is *exact* if its solution lies on the parent.

This file takes one step, from a parent to the next face. Each part is a `Stage`:

1. `_Lower`: raise the level by 1 and solve again, until ε is exact or is the least that is useful.
2. `_Explore`: unless the problem is convex, solve with that least ε from other starts too.
3. `_Remove`: once the face is a point, set each ε that is not exact to zero, the last first, and
   solve again from that point. This removes their error, and keeps the choice that they made.
"""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._runtime.arrays import NO, YES, xp
from .._runtime.control import select
from .._runtime.stages import Stage
from .._runtime.trees import repeat, take
from .._solver import Best, Minimum, Multistart, Point, Request
from .._solver.multistart import replaces
from .ties import LEVELS, Settled, settle, share_at

DEEPEST_LEVEL = 5  # the solver cannot tell a smaller perturbation from round-off
# After an exact perturbation the next is first tried this little lower, which leaves levels for the
# objectives after it. Equal weights would tie.
_SHORT_STEP = 1 / 8
_FEWER_RESTARTS = 3  # a tie-break gets this many times fewer than a first objective


def accuracy(dtype: np.dtype) -> float:
    """The share of a range by which a corner may be wrong: 5e-4, or 2e-2 in float32."""
    return precision(dtype).loose ** 0.5 / 2


class Face(NamedTuple):
    """The minimisers of weights · f."""

    weights: Array
    level: Array  # of the last perturbation in `weights`; zero if there is none
    minimum: Minimum  # one point of the face
    is_exact: Array  # that point lies on the parent too


class Path(NamedTuple):
    """The faces of the first objective, of the first two, and so on, each within the one before.

    Attributes:
        earlier: a row for each face that has been found. Only the first `depth` rows are valid,
            and the last of those is `parent`.
        face: the face that is being sought, as of its latest solve.
        depth: how many faces come before it.
        adding: marks the objectives that it adds to its parent's: one, or all that are left.
        ranges: of the objectives, in which the perturbations are measured.
    """

    earlier: Face
    face: Face
    depth: Array
    adding: Array
    ranges: Array

    @classmethod
    def starting(cls, weights: Array, minimum: Minimum, ranges: Array) -> "Path":
        """From one objective's minimum. All the others come next, together."""
        face = Face(weights, xp.zeros((), weights.dtype), minimum, YES)
        return cls(
            repeat(face, weights.size - 1), face, xp.ones((), np.int32), weights == 0, ranges
        )

    @property
    def depths(self) -> Array:
        return xp.arange(len(self.earlier.level), dtype=np.int32)

    @property
    def parent(self) -> Face:
        return take(self.earlier, self.depth - 1 if len(self.depths) > 1 else 0)

    @property
    def rest(self) -> Array:
        """The objectives that have no place in the order yet."""
        return (self.parent.weights == 0) & ~self.adding

    @property
    def leaves_a_choice(self) -> Array:
        """Whether the face may be more than a point, with objectives left to choose among those."""
        minimum = self.face.minimum
        return minimum.success & minimum.maybe_tied & self.rest.any()

    @property
    def next_level(self) -> Array:
        """That of the next solve: one more than the last, or at first a `_SHORT_STEP`."""
        parent = self.parent
        is_first = self.face.level == parent.level
        is_short = is_first & (self.depth > 1) & parent.is_exact & self.rest.any()
        return xp.where(is_short, parent.level + _SHORT_STEP, self.face.level + 1)

    @property
    def last_level(self) -> Array:
        """Where `_Lower` ends, unless the solution is then still far from the parent."""
        usual = xp.minimum(self.parent.level + LEVELS, DEEPEST_LEVEL)
        return xp.maximum(self.face.level, usual)

    def weights(self, level: Array) -> Array:
        """The parent's, with a perturbation of this level on each objective that is added."""
        first_range = (self.earlier.weights[0] * self.ranges).sum()
        perturbation = share_at(level) * first_range / self.ranges
        return xp.where(self.adding, perturbation, self.parent.weights)

    def error(self, minimum: Minimum, level: Array) -> Array:
        """How much lower the new objective may be at `minimum` than anywhere on the parent.

        The solver gives up δ in the earlier objectives only to gain δ / ε in the new one. So this
        is their largest rise, divided by ε. Both are shares of a range.
        """
        parent = self.parent
        roundoff = precision(self.ranges.dtype).roundoff * xp.abs(minimum.f)
        rises = (minimum.f - parent.minimum.f + roundoff).clip(min=0) / self.ranges
        rise = largest(xp.where(parent.weights > 0, rises, 0))
        is_known = minimum.success & parent.minimum.success
        return xp.where(is_known, rise / share_at(level - parent.level), np.inf)

    def is_on_parent(self, minimum: Minimum, level: Array) -> Array:
        """Whether the perturbation has cost the earlier objectives only the solver's error."""
        parent = self.parent
        cost = dot(parent.weights, minimum.f - parent.minimum.f)
        is_near = self.error(minimum, level) <= precision(self.ranges.dtype).loose
        could_show = level < parent.level + LEVELS  # the cost of the least is too small to see
        return is_near & could_show & (cost <= minimum.error + parent.minimum.error)

    def with_minimum(self, minimum: Minimum, level: Array) -> "Path":
        """After a solve at this level."""
        minimum = minimum.without_tangent()
        face = Face(self.weights(level), level, minimum, self.is_on_parent(minimum, level))
        return self._replace(face=face)

    def down_to(self, depth: Array) -> "Path":
        """The shorter path whose `face` is the one at this depth."""
        if len(self.depths) == 1:
            return self
        stored = take(self.earlier, xp.minimum(depth, self.depths[-1]))
        return self._replace(face=select(depth == self.depth, self.face, stored), depth=depth)

    def last_inexact(self, limit: Array) -> Array:
        """The depth of the last face, down to this limit, that is not exact. Zero if all are."""
        earlier = xp.where(~self.earlier.is_exact & (self.depths < self.depth), self.depths, 0)
        depths = xp.append(earlier, xp.where(self.face.is_exact, 0, self.depth))
        return xp.where(depths <= limit, depths, 0).max()


class Step(enum.IntEnum):
    """The stage that is due."""

    LOWER = 0
    EXPLORE = 1
    REMOVE = 2


class FaceSearch(NamedTuple):
    """The search for the last face of a path. It is over when none of `stages` is pending."""

    path: Path
    step: Array
    start: Point  # for a solve that has no better one
    corner: Settled  # the face's point, as the perturbations are removed
    perturbed: Array  # how many of the path's faces still perturb that point
    is_inaccurate: Array  # one of them could not be removed
    doubt: Array  # the code of a `Doubt`

    @classmethod
    def of(cls, path: Path, start: Point, needed: Array = YES) -> "FaceSearch":
        return cls(
            path=path,
            step=xp.where(needed, Step.LOWER, Step.REMOVE).astype(np.int32),
            start=start,
            corner=Settled.at(path.face.weights, path.face.minimum),
            perturbed=path.depth * needed,
            is_inaccurate=NO,
            doubt=xp.zeros((), np.int32),
        )

    def along(self, path: Path) -> "FaceSearch":
        return self._replace(path=path, corner=Settled.at(path.face.weights, path.face.minimum))


def stages(multistart: Multistart) -> list[Stage[FaceSearch]]:
    kinds = (_Lower, _Remove) if multistart.solver.program.convex else (_Lower, _Explore, _Remove)
    return [kind(multistart) for kind in kinds]


class _Stage(Stage[FaceSearch]):
    def __init__(self, multistart: Multistart) -> None:
        self.multistart = multistart


class _Lower(_Stage):
    """Solves with the next smaller perturbation, from the solution for the one before."""

    def is_pending(self, search: FaceSearch) -> Array:
        return search.step == Step.LOWER

    def ask(self, search: FaceSearch) -> Request:
        path = search.path
        is_warm = path.face.minimum.success & (path.face.level > path.parent.level)
        start = select(is_warm, path.face.minimum.point, search.start)
        return self.multistart.warm(path.weights(path.next_level), start)

    def tell(self, search: FaceSearch, best: Best) -> FaceSearch:
        old = search.path
        path = old.with_minimum(best.minimum, old.next_level)
        face = path.face
        tolerance = accuracy(path.ranges.dtype)

        error = path.error(face.minimum, face.level)
        is_far = path.parent.minimum.maybe_tied & (tolerance < error) & (error < np.inf)
        goes_deeper = is_far & (face.level < DEEPEST_LEVEL)
        is_low = face.is_exact | ((face.level >= path.last_level) & ~goes_deeper)
        if path.ranges.size > 3:  # several more objectives may need the levels below
            is_low |= path.leaves_a_choice & (path.rest.sum() > 1) & (error <= tolerance)

        went_too_deep = (old.face.level >= old.last_level) & ~face.minimum.success
        search = search.along(old._replace(face=select(went_too_deep, old.face, face)))
        following = xp.where(self.multistart.solver.program.proved, Step.REMOVE, Step.EXPLORE)
        return search._replace(step=xp.where(is_low, following, Step.LOWER).astype(np.int32))


class _Explore(_Stage):
    """A larger perturbation may have led to another basin, so the least is tried from elsewhere."""

    def is_pending(self, search: FaceSearch) -> Array:
        return search.step == Step.EXPLORE

    def ask(self, search: FaceSearch) -> Request:
        weights = search.path.weights(search.path.last_level)
        restarts = self.multistart.restarts // _FEWER_RESTARTS
        return self.multistart.request(weights, search.start, restarts=restarts)

    def tell(self, search: FaceSearch, best: Best) -> FaceSearch:
        path = search.path
        old = path.face
        weights = path.weights(path.last_level)
        is_better = replaces(self.multistart.solver.box, weights, best.minimum, old.minimum)
        # A point on the parent face needs no smaller perturbation than the one that it replaces.
        keeps_level = path.is_on_parent(best.minimum, old.level) & old.is_exact
        level = xp.where(keeps_level & path.leaves_a_choice, old.level, path.last_level)
        face = select(is_better, path.with_minimum(best.minimum, level).face, old)
        return search.along(path._replace(face=face))._replace(
            step=xp.asarray(Step.REMOVE, np.int32), doubt=best.doubt(weights)
        )


class _Remove(_Stage):
    """Removes the inexact perturbations, from the last to the first."""

    def is_pending(self, search: FaceSearch) -> Array:
        has_inexact = search.path.last_inexact(search.perturbed) > 0
        return has_inexact & ~search.path.leaves_a_choice

    def ask(self, search: FaceSearch) -> Request:
        minimum = search.corner.minimum
        start = select(minimum.success, minimum.point, search.start)
        return self.multistart.warm(self._path(search).parent.weights, start)

    def tell(self, search: FaceSearch, best: Best) -> FaceSearch:
        path = self._path(search)
        parent = path.parent
        old = search.corner
        new, holds = settle(
            parent.weights,
            path.face.weights,
            path.ranges,
            parent.minimum,
            old.minimum,
            best.minimum.without_tangent(),
        )
        holds &= old.minimum.success
        # If an earlier removal has left a proxy, which gives the point its derivatives, keep it.
        has_proxy = holds & (old.proxy_weights != path.face.weights).any()
        new = select(has_proxy, old._replace(minimum=new.minimum), new)

        is_far = path.error(new.minimum, path.face.level) > accuracy(path.ranges.dtype)
        has_failed = (~holds | is_far) & parent.minimum.maybe_tied & parent.minimum.success
        return search._replace(
            corner=new, perturbed=path.depth - 1, is_inaccurate=search.is_inaccurate | has_failed
        )

    def _path(self, search: FaceSearch) -> Path:
        """Down to the face whose perturbation is removed next."""
        return search.path.down_to(search.path.last_inexact(search.perturbed))
