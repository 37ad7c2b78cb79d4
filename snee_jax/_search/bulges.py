"""Samples the front in the ε-constraint form, and follows each convex piece to its knee.

Where the front is convex, its point is a local minimum of the implied weighted sum and has that
sum's J. So the weighted search, started there in x, stays on the piece.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._numerics import simplex
from .._pareto import epsilon
from .._pareto.dominance import is_dominated, mark_dominated
from .._pareto.payoff import Payoff, payoff
from .._pareto.ranges import is_at_end, observed_ranges
from .._pareto.sweep import sample_grid
from .._results import Status
from .._runtime.chunks import walk
from .._runtime.compile import compiled
from .._solver import Minimum, Point, Task, best_minimum, make_box
from .candidates import Candidates, at_equal_weights, chosen, validated
from .grid import Grid, to_position
from .multistart import plan, run
from .options import Options


def on_bulges(
    problem: Traced, starts: Array | None, floor: Array, options: Options, within: Array | None
) -> tuple[Candidates, Array]:
    _, table = payoff(problem, None, options.restarts)
    return _on_bulges(problem, table, starts, floor, options, within)


@compiled("options")
def _on_bulges(
    problem: Traced,
    table: Payoff,
    starts: Array | None,
    floor: Array,
    options: Options,
    within: Array | None,
) -> tuple[Candidates, Array]:
    program = validated(flatten(problem), starts, floor)
    q, table = program.q, table.scaled(program.units)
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
            return None, best_minimum(program, box, Task(level, seed[0], needed=seed[1])).minimum

        found = at_equal_weights(walk(solve, None, (samples.point, usable), 1))
    else:
        positions = to_position(jnp.where(usable[:, None], samples.weights, 1), floor)
        seeded = Grid(positions, usable, simplex.nearest_neighbours(shares, 2 * q), samples.point)
        found, _ = run(plan(problem, starts, floor, options, within, seeded))

    reached = found.minimum.rows[:, :q]
    rivals = jnp.concatenate([known, reached]), jnp.concatenate([trusted, found.minimum.success])
    dominated = is_dominated(reached, *rivals)
    value = jnp.where(dominated, jnp.inf, found.value)
    # Equal weights can also rest on an end of the front, which is a knee only for want of another.
    at_end = jax.vmap(is_at_end, (0, None, None))(reached, table.f, ranges) & ~program.proved
    at_end &= found.minimum.tangent.still.all(1) | (on_front & samples.hollow).any()
    value = jnp.where(at_end & ((value < jnp.inf) & ~at_end).any(), jnp.inf, value)

    failure = table.status.max()
    hollow = ~usable.any() | ((value == jnp.inf).all() & (on_front & samples.hollow).any())
    status = jnp.where(dominated | hollow, Status.NO_KNEE, found.status)
    status = jnp.where(on_front.any(), status, samples.status.max())
    status = jnp.where(failure == Status.SUCCESS, status, failure).astype(jnp.int32)
    disagree = jnp.full_like(at_end, table.is_lone)
    found = found._replace(
        value=value, status=status, at_end=at_end, disagree=disagree, unconfirmed=disagree
    )
    return chosen(program, found, options), ranges
