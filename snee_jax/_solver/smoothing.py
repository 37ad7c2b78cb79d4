"""Kinks in the interior-point method.

‖z‖ becomes √(‖z‖² + r²), where the radius r falls with μ. The curvature comes from a dual estimate
of the slope, as in the primal-dual Newton method of Chan, Golub and Mulet (1999) and of Andersen,
Christiansen, Conn and Overton (2000). A kink so adds no variable, and only a row of weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.kinks.pieces import Groups
from .._model.program import Program
from .._numerics.vectors import largest, positive_or
from .settings import INTERIOR


class Smoothing(NamedTuple):
    """For each of the kinks' rows."""

    reach: Array  # how far z moves with x; the radius is μ times this
    dual: Array  # the estimate of the slope z / ‖z‖, inside the unit ball
    z: Array
    weight: Array  # see `Program.weigh`
    retreats: Array  # how many times all radii have been cut, to stay in the functions' domain

    @classmethod
    def at(cls, program: Program, x: Array) -> "Smoothing":
        z = program(x)[-program.kinks.size :]
        zeros = jnp.zeros_like(z)
        return cls(zeros, program.kinks.directions(z), z, zeros, jnp.array(0))

    def radius(self, barrier: Array) -> Array:
        return (
            barrier * self.reach * INTERIOR.smoothing_retreat ** self.retreats.astype(barrier.dtype)
        )

    def applied(self, program: Program, barrier: Array, first: Array) -> Program:
        """The program with its kinks smoothed.

        At `first` they are straight, so that their curvature does not set the scaling.
        """
        radius = self.radius(barrier)
        # Lowered by r, a convex constraint stays feasible.
        lowered = (self.retreats == 0) & (program.constraints > program.max_terms.size)
        shift = jnp.where(lowered, -radius / program.kinks.widths.astype(radius.dtype), 0)
        return program.holding(
            held=jnp.full(radius.shape, first), slope=self.dual, radius=radius, shift=shift
        )

    def curvature(self, kinks: Groups, barrier: Array) -> Array:
        """Of the Lagrangian in z. That of a group is in the Hessian already."""
        unit, inverse = self._tangent(kinks, barrier)
        curvature = self.weight.clip(min=0) * (1 - self.dual * unit) * inverse
        return jnp.where(kinks.widths == 1, curvature, 0)

    def stepped(self, kinks: Groups, barrier: Array, change: Array, step: Array) -> "Smoothing":
        """After z has moved by `step` times the Newton step `change`."""
        unit, inverse = self._tangent(kinks, barrier)
        dual = unit + (change - self.dual * kinks.total(unit * change)) * inverse
        most = 1 - INTERIOR.kink_dual_kept * (1 - kinks.norms(self.dual))
        dual *= most / jnp.maximum(kinks.norms(dual), most)
        return self._replace(dual=dual, z=self.z + step * change)

    def widened(self, kinks: Groups, barrier: Array, norms: Array, objective: Array) -> "Smoothing":
        """Gives a `reach` to each kink that has none yet.

        `norms` are those of the rows' gradients. Inside other kinks they may begin as zero.
        """
        norms = jnp.nan_to_num(kinks.norms(norms), posinf=0)
        # Each kink then has about the share of the barrier that a constraint would have.
        factor = jnp.clip(objective / (jnp.abs(self.weight) * norms).mean(), 1, kinks.size**0.5)
        new = self._replace(reach=jnp.where(self.reach > 0, self.reach, factor * norms))
        return new._replace(
            dual=jnp.where(self.reach > 0, self.dual, new._tangent(kinks, barrier)[0])
        )

    def retreated(self, finite: Array) -> tuple["Smoothing", Array]:
        """With smaller radii, unless the functions were `finite`. Also says whether it changed."""
        retreats = ~finite & (self.retreats < INTERIOR.max_retreats)
        return self._replace(retreats=self.retreats + retreats), retreats

    def guess(self, kinks: Groups) -> tuple[Array, Array]:
        """The active kinks, where the multiplier's room outweighs z, and their multipliers."""
        stake = self.weight * self.reach
        room = stake / positive_or(largest(stake), 1) * (1 - kinks.norms(self.dual))
        return kinks.norms(self.z) < room * self.reach, self.weight * self.dual

    def _tangent(self, kinks: Groups, barrier: Array) -> tuple[Array, Array]:
        """The smoothed slope, and the inverse of the smoothed value."""
        radius = self.radius(barrier)
        inverse = jnp.where(radius > 0, 1 / jnp.sqrt(kinks.total(self.z**2) + radius**2), 0)
        return self.z * inverse, inverse
