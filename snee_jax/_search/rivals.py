"""A descent among several local minima in x.

Every point seen so far bounds the weighted sum from above at all weights. A solution that such a
rival beats is not on the front, so the descent treats the place where they tie as a wall.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._pareto.dominance import find_rival
from .._pareto.ties import tilt
from .._solver import Minimum
from .grid import LEAST_SHRINK, to_weights
from .landscape import with_jump
from .lane import Lane, Sample
from .state import Evidence, Search, State


def evidence_of(state: State) -> Evidence:
    return cast(Evidence, state.evidence)


def ranking(search: Search, state: State, position: Array) -> Array:
    """The weights by which minima are compared: separate ones may tie where a weight is 0."""
    return tilt(to_weights(position, search.floor), evidence_of(state).units)


def rival_of(search: Search, state: State, position: Array, own: Minimum) -> tuple[Array, Array]:
    """The row of `seen` that is lowest at this position, and whether it beats `own`."""
    weights = ranking(search, state, position)
    row, beaten = find_rival(search.box, state.seen.minimum, weights, own)
    return row.astype(jnp.int32), beaten & ~search.program.proved


def as_walls(search: Search, state: State, samples: Sample) -> tuple[State, Lane, Sample]:
    """The lanes and their new samples, with the jump to each lane's rival as the last wall."""
    lanes, evidence = state.descent.lanes, evidence_of(state)
    shrink = jnp.maximum(1 - search.program.q * search.floor, LEAST_SHRINK)

    def facing(sample: Sample, rival: Array) -> Sample:
        lead = jnp.where(rival < 0, jnp.nan, state.seen.minimum.f[rival]) - sample.minimum.f
        weights = to_weights(sample.position, search.floor) / shrink
        return sample._replace(landscape=with_jump(sample.landscape, weights, lead))

    def judge(old: Sample, new: Sample, rival: Array) -> tuple[Any, ...]:
        row, beaten = rival_of(search, state, new.position, new.minimum)
        rival = jnp.where(beaten, row, rival)
        sides = new.region.at[-1].set(beaten.astype(jnp.int8))
        new = new._replace(value=jnp.where(beaten, jnp.inf, new.value), region=sides)
        return facing(old, rival), facing(new, rival), rival

    best, samples, beyond = jax.vmap(judge)(lanes.best, samples, evidence.beyond)
    state = state._replace(evidence=evidence._replace(beyond=beyond))
    return state, lanes._replace(best=best), samples
