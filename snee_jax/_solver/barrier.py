"""The barrier problem of the interior-point method: its scaling, its state, and its gaps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .point import Box
from .smoothing import Smoothing

ROUNDING = 3  # times √eps: rounds the corner of the penalty's norm
_MOST_KEPT, _LEAST_KEPT = 1e-2, 1e3  # 1 − τ of the fraction to the boundary; the least in ulps


class Frame(NamedTuple):
    """The scaling of one run."""

    origin: Array
    length: Array
    objective: Array
    rows: Array
    damping: Array  # past these gaps a linear term outweighs the log, so nothing is driven away


class InteriorState(NamedTuple):
    running: Array
    status: Array  # UNBOUNDED means only that x has left the range where the scaling holds
    iter_num: Array
    frame: Frame
    slack: Array  # of the inequalities
    dual: Array  # of the gaps: the slacks, the lower bounds, the upper bounds
    earlier_gaps: Array  # when μ was last lowered
    y: Array
    barrier: Array  # μ
    penalty: Array  # ρ
    violation: Array  # at the last iterate
    was_feasible: Array  # at any iterate
    shift: Array  # what the last matrix needed to be positive definite
    smoothing: Smoothing | None
    relaxed: Array  # the peaks that have not been seen to be concave


class Barrier(NamedTuple):
    """Its gaps are the slacks, and then any distances to the lower and to the upper bounds."""

    program: Program
    box: Box

    def smoothed(self, state: InteriorState) -> Program:
        program = self.program.holding(relaxed=state.relaxed)
        return (
            state.smoothing.applied(program, state.barrier, state.iter_num == 0)
            if state.smoothing
            else program
        )

    def present(self) -> Array:
        """Which gaps exist."""
        box, always = self.box, jnp.ones(self.program.inequalities, bool)
        sides = (box.movable & jnp.isfinite(bound) for bound in (box.lower, box.upper))
        return self.stack(always, *sides)

    def gaps(self, x: Array, slack: Array, frame: Frame) -> Array:
        floor = precision(x.dtype).eps * jnp.abs(x) + precision(x.dtype).tiny
        sides = (
            jnp.maximum(gap, floor) / frame.length
            for gap in (x - self.box.lower, self.box.upper - x)
        )
        return jnp.where(self.present(), self.stack(slack, *sides), 1)

    def stack(self, inequalities: Array, lower: Array, upper: Array) -> Array:
        return (
            jnp.concatenate([inequalities, lower, upper]) if self.program.bounded else inequalities
        )

    def sides(self, stacked: Array) -> list[Array]:
        if not self.program.bounded:
            return [jnp.zeros(self.program.n, stacked.dtype)] * 2
        return jnp.split(stacked[self.program.inequalities :], 2)

    def pad(self, inequalities: Array) -> Array:
        return jnp.pad(inequalities, (0, self.program.m - self.program.inequalities))


def smooth_norm(values: Array) -> Array:
    return jnp.sqrt((values**2).sum() + (ROUNDING * precision(values.dtype).root) ** 2)


def distance(x: Array, frame: Frame) -> Array:
    return largest((x - frame.origin) / frame.length)


def kept(barrier: Array) -> Array:
    """The share of a positive value that one step must leave."""
    return jnp.clip(barrier, _LEAST_KEPT * precision(barrier.dtype).eps, _MOST_KEPT)


def to_boundary(values: Array, change: Array, barrier: Array) -> Array:
    return jnp.min(jnp.where(change < 0, (kept(barrier) - 1) * values / change, 1), initial=1)
