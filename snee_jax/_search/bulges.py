"""Samples the front in the ε-constraint form, and follows each convex piece to its knee.

Where the front is convex, its point is a local minimum of the implied weighted sum and has that
sum's J. So the weighted search, started there in x, stays on the piece.
"""

from jax import Array

from .._model.program import flatten
from .._model.traced import Traced
from .._numerics import simplex
from .._pareto import epsilon
from .._pareto.dominance import is_dominated, mark_dominated
from .._pareto.hollows import sample_grid
from .._pareto.payoff import payoff
from .._pareto.ranges import is_at_end, observed_ranges
from .._results import Status
from .._runtime.arrays import xp
from .._runtime.trees import repeat
from .._solver import BatchSolver
from .candidates import Candidates, at_equal_weights, chosen, validated
from .default import plan, run
from .grid import Grid, to_position
from .options import Options


def on_bulges(
    problem: Traced, starts: Array | None, floor: Array, options: Options, within: Array | None
) -> tuple[Candidates, Array]:
    """The candidates, and the objectives' ranges."""
    # Sample the front.
    program = validated(flatten(problem), starts, floor)
    q = program.q
    table = payoff(problem, None, options.restarts)[1].scaled(program.units)
    shares = epsilon.grid(q, 128 if q == 2 else max(int(256 ** (1 / (q - 1))), 2))
    samples, points = sample_grid(
        program, table, xp.asarray(shares, program.dtype), "epsilon", options.restarts
    )
    f = samples.f / program.units
    on_front = mark_dominated(f, samples.status) == Status.SUCCESS
    usable = on_front & ~samples.hollow
    known = xp.concatenate([f, table.f])
    trusted = xp.concatenate([on_front, table.status == Status.SUCCESS])
    ranges = observed_ranges(known, trusted)

    # From each sample on a bulge, find that bulge's knee.
    if q == 2:
        solver = BatchSolver.of(program, many=True)
        tasks = solver.tasks(xp.full_like(f, 0.5), points, needed=usable)
        found = at_equal_weights(solver.solve(tasks))
    else:
        positions = to_position(xp.where(usable[:, None], samples.weights, 1), floor)
        seeded = Grid(positions, usable, simplex.nearest_neighbours(shares, 2 * q), points)
        found, _ = run(plan(problem, starts, floor, options, within, seeded))

    # Rule out the knees that are dominated.
    reached = found.minimum.rows[:, :q]
    competitors = xp.concatenate([known, reached]), xp.concatenate([trusted, found.minimum.success])
    dominated = is_dominated(reached, *competitors)
    value = xp.where(dominated, xp.inf, found.value)
    # Equal weights can also rest on an end of the front, which is a knee only for want of another.
    at_end = is_at_end(reached, table.f, ranges) & ~program.proved
    at_end &= found.minimum.tangent.is_zero.all(1) | (on_front & samples.hollow).any()
    value = xp.where(at_end & ((value < xp.inf) & ~at_end).any(), xp.inf, value)

    failure = table.status.max()
    hollow = ~usable.any() | ((value == xp.inf).all() & (on_front & samples.hollow).any())
    status = xp.where(dominated | hollow, Status.NO_KNEE, found.status)
    status = xp.where(on_front.any(), status, samples.status.max())
    status = xp.where(failure == Status.SUCCESS, status, failure).astype(xp.int32)
    doubt = repeat(table.doubt_among_hollows, len(value))
    found = found._replace(
        value=value, status=status, at_end=at_end, disagree=doubt > 0, doubt=doubt
    )
    return chosen(program, found, options, ranges), ranges
