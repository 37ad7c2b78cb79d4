"""The local knees that a search ends with, by any route, and the choice among them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics import simplex
from .._pareto import epsilon
from .._pareto.dominance import is_dominated, mark_dominated
from .._pareto.payoff import payoff_table
from .._pareto.ranges import is_at_end, observed_ranges
from .._pareto.sweep import sample_grid
from .._results import History, Status
from .._runtime.chunks import walk
from .._runtime.trees import repeat
from .._solver import Minimum, Point, best_minimum, cold_start, make_box
from . import plan
from .balance import balance
from .descent import Lane
from .lanes import winner
from .multistart import Search
from .options import Options
from .screen import Screen, to_position, to_weights


class Candidates(NamedTuple):
    """A row for each."""

    weights: Array
    value: Array  # log MCF; infinite for a row that is no knee
    minimum: Minimum
    status: Array
    history: History
    iterations: Array
    at_end: Array
    disagree: Array
    lanes: Lane | None = None  # None where there was no descent
    rivals: Point | None = None

    def winner(self) -> Array:
        return winner(self.weights, self.value, self.minimum.f)


def weighted(
    program: Program,
    starts: Array | None,
    floor: Array,
    options: Options,
    within: Array | None,
    seeded: Screen | None = None,
) -> tuple[Candidates, Array]:
    """The candidates, and the objectives' ranges as far as they were seen.

    `within` holds rows of weights that meet any limits.
    """
    box = make_box(program)
    if program.q == 2:
        pair, at_end, ranges = balance(program, box, options)
        found = _level(repeat(pair.minimum, 1))
        return found._replace(at_end=at_end[None], disagree=pair.disagree[None]), ranges

    width = options.width or plan.default_width(program, options.every_knee or seeded is not None)
    if starts is None:
        screen = plan.default_screen(program, width)
    else:
        screen = plan.given_screen(program, starts, floor)
        width = len(starts) if seeded is None else width
    if within is not None:
        screen = plan.with_rows(screen, to_position(within, floor))
    if seeded is not None:
        screen = plan.with_seeds(screen, cold_start(program, box), seeded)
    search = Search(program, box, screen, width, floor, options)
    outcome = search.run()
    best, seen = outcome.lanes.best, outcome.seen
    status = jnp.where(
        outcome.lanes.running | outcome.disproved, Status.SEARCH_LIMIT, best.minimum.status
    )
    ranges = observed_ranges(seen.f, seen.success)
    ends = seen.f[
        jnp.where(seen.success[:, None], jnp.hstack([seen.f, -seen.f]), jnp.inf).argmin(0)
    ]
    at_end = jax.vmap(is_at_end, (0, None, None))(best.minimum.f, ends, ranges)
    candidates = Candidates(
        to_weights(best.position, floor),
        jnp.where(outcome.merged, jnp.inf, best.value),
        best.minimum,
        status.astype(jnp.int32),
        outcome.history,
        jnp.full(width, outcome.iterations),
        at_end & ~outcome.convex & (outcome.disagree | (best.value == jnp.inf)),
        jnp.full(width, outcome.disagree),
        outcome.lanes,
        outcome.rivals if search.wary else None,
    )
    return candidates, ranges


def _level(minima: Minimum) -> Candidates:
    """With two objectives, every minimum at equal weights is a knee with an MCF of 1."""
    f, no = minima.f, jnp.zeros_like(minima.success)
    weights, value = jnp.full_like(f, 0.5), jnp.where(minima.success, 0, jnp.inf).astype(f.dtype)
    history = History(weights[:, None], jnp.exp(value)[:, None], f[:, None])
    return Candidates(weights, value, minima, minima.status, history, jnp.ones(len(f), int), no, no)


def on_bulges(
    program: Program, starts: Array | None, floor: Array, options: Options, within: Array | None
) -> tuple[Candidates, Array]:
    """Samples the front in the ε-constraint form, and follows each convex piece to its knee.

    Where the front is convex, its point is a local minimum of the implied weighted sum and has
    that sum's J. So the weighted search, started there in x, stays on the piece.
    """
    q = program.q
    table = payoff_table(program, None, options.restarts)
    shares = epsilon.grid(q, 128 if q == 2 else max(int(256 ** (1 / (q - 1))), 2))
    samples = sample_grid(
        program, table, jnp.asarray(shares, program.dtype), "epsilon", options.restarts
    )
    f = samples.f / program.units
    on_front = mark_dominated(f, samples.status) == Status.SUCCESS
    usable = on_front & ~samples.hollow
    known = jnp.concatenate([f, table.f])
    trusted = jnp.concatenate([on_front, table.status == Status.SUCCESS])
    ranges = observed_ranges(known, trusted)

    if q == 2:
        box, level = make_box(program), jnp.full(2, 0.5, program.dtype)

        def solve(_: None, seed: tuple[Point, Array]) -> tuple[None, Minimum]:
            return None, best_minimum(program, box, level, seed[0], needed=seed[1]).minimum

        found = _level(walk(solve, None, (samples.point, usable), 1))
    else:
        positions = to_position(jnp.where(usable[:, None], samples.weights, 1), floor)
        seeded = Screen(positions, usable, simplex.nearest_neighbours(shares, 2 * q), samples.point)
        found, _ = weighted(program, starts, floor, options, within, seeded)

    reached = found.minimum.rows[:, :q]
    rivals = jnp.concatenate([known, reached]), jnp.concatenate([trusted, found.minimum.success])
    dominated = is_dominated(reached, *rivals)
    value = jnp.where(dominated, jnp.inf, found.value)
    # Equal weights can also rest on an end of the front, which is a knee only for want of another.
    at_end = jax.vmap(is_at_end, (0, None, None))(reached, table.f, ranges) & ~table.convex
    at_end &= found.minimum.tangent.still.all(1) | (on_front & samples.hollow).any()
    value = jnp.where(at_end & ((value < jnp.inf) & ~at_end).any(), jnp.inf, value)

    failure = table.status.max()
    hollow = ~usable.any() | ((value == jnp.inf).all() & (on_front & samples.hollow).any())
    status = jnp.where(dominated | hollow, Status.NO_KNEE, found.status)
    status = jnp.where(on_front.any(), status, samples.status.max())
    status = jnp.where(failure == Status.SUCCESS, status, failure).astype(jnp.int32)
    disagree = jnp.full_like(at_end, table.unconfirmed)
    return found._replace(value=value, status=status, at_end=at_end, disagree=disagree), ranges
