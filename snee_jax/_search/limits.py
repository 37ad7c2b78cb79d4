"""Limits on the knee.

The search treats them as boundaries. Minimising a weighted sum under the limits gives weights that
meet them, from which it can start, however few those are. With two objectives, or where no weights
with a finite MCF meet the limits, that minimum at equal weights is the knee itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.goals import Goal
from .._model.program import Program
from .._numerics import simplex
from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._pareto import ceilings
from .._pareto.implied import implied
from .._results import Status
from .._runtime.arrays import NO, YES, xp
from .._runtime.control import select
from .._runtime.packing import Packed
from .._runtime.stages import OnField, Stage
from .._solver import BatchSolver, Best, Minimum, Multistart, Task
from .._solver.multistart import is_apart
from .grid import to_weights
from .minimax import Binding

_SEEDS = 16
_INWARDS = 0.05  # keeps the seeds' own weights off zero, where a solve may have a tie


class OnLimits(NamedTuple):
    """The least sum at equal weights under the limits."""

    limited: Minimum  # of the program with the limits as its `Goal`
    free: Minimum  # the same point, as a minimum of the implied weighted sum, if it is one
    disagree: Array
    doubt: Array


def equal_weights(program: Program) -> Array:
    """For the program with a `Goal`, whose last weight is that of a target."""
    return xp.asarray([1 / program.q] * program.q + [0], program.dtype)


def meets(program: Program, minimum: Minimum) -> Array:
    """For each limit: whether it holds, to the solve's accuracy. It takes rows of minima too."""
    tolerance = precision(program.dtype)
    count = program.limits.size
    error = minimum.error[..., None]
    if minimum.tangent is not None:
        # That bound rests on guessed magnitudes. A row of J is about its objective's range.
        ranges = xp.abs(minimum.tangent.f[..., :count, :]).max(-1)
        error = xp.minimum(error, tolerance.loose * ranges)
    error = error + tolerance.roundoff * xp.abs(program.limits)
    return ~(minimum.f[..., :count] - program.limits > error)


class _State(NamedTuple):
    under: ceilings.UnderCeilings
    seeds: Array
    wants_seeds: Array

    @property
    def best(self) -> Best:
        return self.under.multistart.best


class _Seeds(Stage[_State]):
    """Solves under the limits at a few weights, and replaces each by those that it implies."""

    def __init__(self, solver: BatchSolver) -> None:
        self.solver = solver

    def is_pending(self, state: _State) -> Array:
        return state.wants_seeds & (state.best.minimum.status != Status.INFEASIBLE)

    def ask(self, state: _State) -> Packed[Task]:
        first = state.best.minimum
        start = select(first.success, first.point, self.solver.start)
        return self.solver.tasks(_with_no_target(state.seeds), start, is_chained=YES)

    def tell(self, state: _State, minima: Minimum) -> _State:
        program = self.solver.program
        goal = Goal.under(program.limits)
        seeds, _ = implied(program, goal, _with_no_target(state.seeds), minima.point)
        return state._replace(seeds=select(minima.success, seeds, state.seeds), wants_seeds=NO)


def _with_no_target(weights: Array) -> Array:
    return xp.pad(weights, ((0, 0), (0, 1)))


def solve_within(
    program: Program, floor: Array, needed: Array, restarts: int | None
) -> tuple[Best, Array]:
    """The least sum at equal weights under the limits.

    With three or more objectives, also gives rows of weights that meet the limits.
    """
    q = program.q
    solver = BatchSolver.of(program, goal=Goal.under(program.limits))
    multistart = Multistart(solver, restarts)
    request = multistart.request(
        equal_weights(program), has_start=needed, restarts=needed * multistart.restarts
    )
    positions = simplex.screen(q, _SEEDS) * (1 - _INWARDS) + _INWARDS / q
    seeds = to_weights(positions.astype(program.dtype), floor)
    first = _State(ceilings.UnderCeilings(multistart.begin(request), needed), seeds, needed)
    stages: list[Stage[_State]] = [OnField("under", stage) for stage in ceilings.stages(multistart)]
    last = solver.run(stages if q == 2 else [*stages, _Seeds(solver)], first)
    return last.best, last.seeds


def on_limits(program: Program, best: Best, needed: Array) -> OnLimits:
    """Solves without the limits, from the `best` point under them and at its implied weights.

    That gives J, unless the solve moves away: along a straight piece, or out of a hollow.
    """
    limited = best.minimum
    equal = equal_weights(program)
    weights, point = implied(program, Goal.under(program.limits), equal, limited.point)
    solver = BatchSolver.of(program)
    free = solver.solve_one(weights, point, needed=needed & limited.success)
    has_moved = is_apart(solver.box, free, free._replace(point=point))
    has_fallen = has_moved & (dot(weights, limited.f[:-1] - free.f) > limited.error + free.error)
    free = free._replace(
        point=select(free.success & ~has_moved, free.point, point),
        tangent=free.tangent._replace(is_unbounded=free.tangent.is_unbounded | has_moved),
        status=xp.where(has_fallen, Status.NOT_CONVERGED, free.status).astype(np.int32),
    )
    return OnLimits(limited, free, best.disagree, best.doubt(equal))


def boundary_prices(floor: Array, binding: Binding, boundaries: int, jacobian: Array) -> Array:
    """How fast log MCF falls as each limit loosens, from the multipliers of the last step."""
    q = len(jacobian)
    own = binding.boundaries == (boundaries - 1 - q + np.arange(q))[:, None]
    slopes = norm(jacobian - jacobian.mean(1, keepdims=True)) * (1 - q * floor)
    multipliers = (own * binding.of_boundaries).sum(1)
    return jnp.where(multipliers > 0, multipliers / slopes, 0)


def ratio_prices(weights: Array, jacobian: Array) -> Array:
    """The same with two objectives, where the MCF is λ₁/λ₂ or its inverse.

    On a straight piece of the front J is NaN, the weights stay as they are, and the price is zero.
    """
    slopes = jnp.abs(jacobian[:, 0] - jacobian[:, 1])
    return jnp.nan_to_num(1 / (weights.prod() * slopes), posinf=jnp.inf)
