"""The barrier problem of the interior-point method: its scaling, its state, and its gaps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .point import Box
from .settings import INTERIOR
from .smoothing import Smoothing


class Frame(NamedTuple):
    """The scaling of one run."""

    origin: Array  # x at its start
    length: Array  # the unit of each variable
    objective: Array  # of the weighted sum
    rows: Array  # of each constraint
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
    relaxed: Array  # the max terms that have not been seen to be concave


class Barrier(NamedTuple):
    """Its gaps are the slacks, and then any distances to the lower and to the upper bounds."""

    program: Program
    box: Box

    def smoothed(self, state: InteriorState) -> Program:
        """The program, with what stands for its kinks and max terms in this state."""
        program = self.program.holding(relaxed=state.relaxed)
        if state.smoothing is None:
            return program
        return state.smoothing.applied(program, state.barrier, state.iter_num == 0)

    def present(self) -> Array:
        """Which gaps exist."""
        box = self.box
        has_lower = box.movable & jnp.isfinite(box.lower)
        has_upper = box.movable & jnp.isfinite(box.upper)
        return self.stack(jnp.ones(self.program.inequalities, bool), has_lower, has_upper)

    def gaps(self, x: Array, slack: Array, frame: Frame) -> Array:
        """Scaled, and 1 for those that do not exist."""
        floor = precision(x.dtype).eps * jnp.abs(x) + precision(x.dtype).tiny
        below = jnp.maximum(x - self.box.lower, floor) / frame.length
        above = jnp.maximum(self.box.upper - x, floor) / frame.length
        return jnp.where(self.present(), self.stack(slack, below, above), 1)

    def stack(self, inequalities: Array, lower: Array, upper: Array) -> Array:
        """One vector with an entry for each gap."""
        if not self.program.bounded:
            return inequalities
        return jnp.concatenate([inequalities, lower, upper])

    def sides(self, stacked: Array) -> list[Array]:
        """The parts of such a vector for the lower and for the upper bounds."""
        if not self.program.bounded:
            return [jnp.zeros(self.program.n, stacked.dtype)] * 2
        return jnp.split(stacked[self.program.inequalities :], 2)

    def pad(self, inequalities: Array) -> Array:
        """With zeros for the other rows."""
        return jnp.pad(inequalities, (0, self.program.m - self.program.inequalities))


def smooth_norm(values: Array) -> Array:
    """The 2-norm, with its corner at zero rounded."""
    return jnp.sqrt((values**2).sum() + (INTERIOR.rounding * precision(values.dtype).root) ** 2)


def distance(x: Array, frame: Frame) -> Array:
    """From the start of the run, in its scaling."""
    return largest((x - frame.origin) / frame.length)


def kept(barrier: Array) -> Array:
    """1 − τ: the share of a positive value that one step must leave."""
    return jnp.clip(barrier, INTERIOR.least_kept * precision(barrier.dtype).eps, INTERIOR.most_kept)


def to_boundary(values: Array, change: Array, barrier: Array) -> Array:
    """The longest step up to 1 that leaves that share: the fraction-to-the-boundary rule."""
    return jnp.min(jnp.where(change < 0, (kept(barrier) - 1) * values / change, 1), initial=1)
