"""What the steps of the default search share."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._runtime.trees import static_field
from .._solver import Box, Minimum, Point, Tally
from .grid import Grid, to_weights
from .lane import Lane
from .options import Options


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Search:
    """What stays the same. It solves at `width` weights at once: one for each lane."""

    program: Program
    box: Box
    start: Point
    grid: Grid
    floor: Array
    width: int = static_field()
    options: Options = static_field()
    is_checked: bool = static_field()  # for other local minima in x

    @property
    def size(self) -> int:
        return len(self.grid.positions)

    @property
    def positions(self) -> Array:
        return jnp.asarray(self.grid.positions, self.program.dtype)

    @property
    def sweep(self) -> int:
        """How many passes it takes to visit the grid."""
        return -(-self.size // self.width)

    def rows(self, passes: Array) -> Array:
        """Each lane walks through consecutive rows of the grid, which lie close together."""
        first = self.sweep * np.arange(self.width, dtype=np.int32)
        return jnp.minimum(first + passes.clip(max=self.sweep - 1), self.size - 1)

    def solves(
        self,
        positions: Array,
        starts: Point,
        needed: Array | bool = True,
        may_give_up: Array | bool = False,
        rough: Array | bool = True,
    ) -> "Solves":
        flags = (jnp.broadcast_to(flag, self.width) for flag in (needed, may_give_up, rough))
        return Solves(to_weights(positions, self.floor), starts, *flags)


class Solves(NamedTuple):
    """One for each lane. See `Effort`."""

    weights: Array
    start: Point
    needed: Array
    may_give_up: Array
    rough: Array


class Seen(NamedTuple):
    """A row for each of the grid's, and a few more for what the check finds."""

    value: Array  # log MCF
    signature: Array
    minimum: Minimum  # where it failed, its point is still a good start


class Descent(NamedTuple):
    lanes: Lane
    merged: Array  # this lane stopped because a better one was on its path
    trail: Array  # each lane's position, value and objectives after each iteration
    iterations: Array
    rough: Array  # the lane is still far from its knee, so a matrix-free solve may be loose


class Evidence(NamedTuple):
    """On other local minima in x."""

    is_new: Array  # some has come in since the points were last compared
    units: Array  # of the objectives, for breaking ties
    rivals: Array  # for each row of the grid: the lowest point at its weights
    beaten: Array  # by that point
    beyond: Array  # for each lane: the row of `seen` beyond its last wall, or −1
    disproved: Array  # for each lane: some point is lower at its weights
    sweeps: Array  # of the grid, after the first
    checks: Array
    restarted: Array  # how many starts the winner of this descent has had
    tally: Tally  # of the minima that those have reached
    disagree: Array


class State(NamedTuple):
    passes: Array  # of the present sweep
    seen: Seen
    has_lanes: Array
    descent: Descent
    evidence: Evidence | None
