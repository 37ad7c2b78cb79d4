"""Orders of priority among the objectives, as weights that fall from one to the next.

The minimisers of an objective form a *face* of the feasible set. A small weight on another, its
*trace*, picks the part of that face where the other is least. For linear and piecewise-linear
problems that is exact once the trace is small enough (Mangasarian and Meyer 1979), and otherwise
the error is in proportion to the trace. So the trace falls in rungs until the solution is on the
face, and the next objective in the order begins on the rung below.

The orders form a tree, which is searched depth first. On each face all the remaining objectives
come next together, and then each alone. If none does better alone, they agree on that face, and
the branch ends there.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._runtime.arrays import NO, xp
from .._runtime.control import select
from .._runtime.trees import put, repeat, take
from .._solver import Minimum
from .ties import RUNGS, Settled

DEEPEST_RUNG = 5  # the solver cannot tell a fainter trace from round-off


class Face(NamedTuple):
    weights: Array  # whose minimisers it consists of
    rung: Array  # of the faintest trace in those
    minimum: Minimum  # a point of it
    is_exact: Array  # that point lies on the face before, so its trace has done no harm
    together: Settled  # its point that is best in the sum of the remaining objectives
    untried: Array  # the objectives that are yet to come next alone
    is_wide: Array  # one of those has done better alone


class Order(NamedTuple):
    """The beginning of an order: a face for the first objective, for the first two, and so on."""

    earlier: Face  # a row for each, down to the parent
    parent: Face
    face: Face  # the one that is being sought
    depth: Array  # its number
    following: Array  # the objectives that it adds: one, or all that are left

    @classmethod
    def starting(cls, weights: Array, minimum: Minimum) -> "Order":
        """From one objective's minimum."""
        others, point = weights == 0, Settled(minimum, weights, minimum.point)
        face = Face(weights, xp.zeros((), np.int32), minimum, ~NO, point, xp.zeros_like(others), NO)
        earlier = repeat(face, min(weights.size - 1, DEEPEST_RUNG))
        return cls(earlier, face, face, xp.ones((), np.int32), others)

    @property
    def first(self) -> Array:
        """The weights of the first face: 1 on the first objective."""
        return self.earlier.weights[0]

    @property
    def depths(self) -> Array:
        return xp.arange(len(self.earlier.rung), dtype=np.int32)

    @property
    def rest(self) -> Array:
        """The objectives that have no place in it yet."""
        return (self.parent.weights == 0) & ~self.following

    @property
    def usual_rung(self) -> Array:
        """The lowest that the trace falls to, unless the solution is then still far off."""
        return xp.maximum(self.face.rung, xp.minimum(self.parent.rung + RUNGS, DEEPEST_RUNG))

    def down_to(self, depth: Array) -> "Order":
        """Without its later faces."""
        stored = take(self.earlier, xp.minimum(depth, self.depths[-1]))
        face = select(depth == self.depth, self.face, stored)
        return self._replace(parent=take(self.earlier, depth - 1), face=face, depth=depth)

    def last_inexact(self, limit: Array) -> Array:
        """The depth of the last face, down to this limit, that its trace has moved. Or zero."""
        earlier = xp.where(~self.earlier.is_exact & (self.depths < self.depth), self.depths, 0)
        depths = xp.append(earlier, xp.where(self.face.is_exact, 0, self.depth))
        return xp.where(depths <= limit, depths, 0).max()

    def share(self, rung: Array) -> Array:
        dtype = self.face.weights.dtype
        return precision(dtype).loose ** (rung.astype(dtype) / RUNGS)

    def weights(self, rung: Array, ranges: Array) -> Array:
        trace = self.share(rung) * (self.first * ranges).sum() / ranges
        return xp.where(self.following, trace, self.parent.weights)

    def error(self, minimum: Minimum, rung: Array, ranges: Array) -> Array:
        """About what share of its range the trace has gained by leaving the parent's face."""
        parent = self.parent
        rise = minimum.f - parent.minimum.f + precision(ranges.dtype).roundoff * xp.abs(minimum.f)
        rise = largest(xp.where(parent.weights > 0, rise.clip(min=0) / ranges, 0))
        known = minimum.success & parent.minimum.success
        return xp.where(known, rise / self.share(rung - parent.rung), xp.inf)

    def is_on_face(self, minimum: Minimum, rung: Array, ranges: Array) -> Array:
        """Whether the trace has cost the parent's objectives no more than the solver's error.
        The cost of the faintest is too small to tell."""
        parent = self.parent
        rise = dot(parent.weights, minimum.f - parent.minimum.f)
        is_near = self.error(minimum, rung, ranges) <= precision(ranges.dtype).loose
        is_telling = rung < parent.rung + RUNGS
        return is_near & is_telling & (rise <= minimum.error + parent.minimum.error)

    def judged(self, corner: Settled, has_gained: Array) -> "Order":
        """With what the face at hand has shown of its parent. No branch is entered until that is
        known to be wide, so the objectives that were passed over are then tried again."""
        parent, is_together = self.parent, ~self.rest.any()
        has_gained &= ~is_together
        untried = xp.where(has_gained & ~parent.is_wide, self.rest, parent.untried)
        parent = parent._replace(
            together=select(is_together, corner, parent.together),
            untried=xp.where(is_together, self.following & (self.following.sum() > 1), untried),
            is_wide=parent.is_wide | has_gained,
        )
        return self._replace(earlier=put(self.earlier, self.depth - 1, parent), parent=parent)

    def next(self, enters: Array) -> tuple["Order", Array]:
        """The order to try next, and whether there is one. It may enter the face at hand."""
        earlier = select(enters & (self.depths == self.depth), self.face, self.earlier)
        depth = xp.where(earlier.untried.any(1), self.depths, -1).max()
        depth = xp.where(enters, self.depth, depth)
        parent = take(earlier, depth)
        alone = xp.arange(self.following.size) == parent.untried.argmax()
        parent = parent._replace(untried=parent.untried & ~alone)
        child = parent._replace(untried=xp.zeros_like(alone), is_wide=NO)
        following = xp.where(enters, self.rest, alone)
        order = Order(put(earlier, depth, parent), parent, child, depth + 1, following)
        return select(depth >= 0, order, self), depth >= 0
