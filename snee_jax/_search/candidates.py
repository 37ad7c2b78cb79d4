"""The local knees that a search ends with, by any route, and the choice among them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._results import History
from .._runtime.compile import is_eager
from .._runtime.trees import take
from .._solver import Minimum, Point
from .lane import Lane
from .lanes import winner
from .limits import meets
from .options import Options


class Candidates(NamedTuple):
    """A row for each."""

    weights: Array
    value: Array  # log MCF; infinite for a row that is no knee
    minimum: Minimum
    status: Array
    history: History
    iterations: Array
    at_end: Array
    disagree: Array  # starts in x have reached different minima
    unconfirmed: Array  # and too few of them to trust that this is the least
    lanes: Lane | None = None  # None where there was no descent
    rivals: Point | None = None  # the minimum beyond the last wall

    def winner(self) -> Array:
        return winner(self.weights, self.value, self.minimum.f)


def at_equal_weights(minima: Minimum) -> Candidates:
    """With two objectives, every minimum at equal weights is a knee with an MCF of 1."""
    f, no = minima.f, jnp.zeros_like(minima.success)
    weights, value = jnp.full_like(f, 0.5), jnp.where(minima.success, 0, jnp.inf).astype(f.dtype)
    history = History(weights[:, None], jnp.exp(value)[:, None], f[:, None])
    return Candidates(
        weights, value, minima, minima.status, history, jnp.ones(len(f), jnp.int32), no, no, no
    )


def chosen(program: Program, found: Candidates, options: Options) -> Candidates:
    """Without those that break a limit, and just the winner unless every knee is wanted."""
    if program.limited:
        allowed = jax.vmap(meets, (None, 0))(program, found.minimum).all(1)
        found = found._replace(value=jnp.where(allowed, found.value, jnp.inf))
    if options.every_knee or len(found.value) == 1:
        return found
    return jax.tree.map(lambda leaf: leaf[None], take(found, found.winner()))


def validated(program: Program, starts: Array | None, floor: Array) -> Program:
    """With a fault for any input that could not be checked while it was traced."""
    xp: Any = np if is_eager() else jnp
    valid = (xp.asarray(floor) >= 0) & (xp.asarray(floor) <= 1 / program.q + 1e-7)
    if starts is not None:
        rows = xp.asarray(starts)
        valid &= (rows >= 0).all() & (rows.sum(1) > 0).all() & xp.isfinite(rows).all()
    return program if is_eager() and valid else program.requiring(valid)
