"""x(λ) for a convex quadratic program: a method that finds the active set, and then Newton's.

Newton's method makes the solution exact, and judges it. If that fails, the next `Attempt` tries
harder. The matrices are evaluated once for all of them.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._results import Status
from .._runtime.compile import compiled
from .._runtime.control import anywhere, first_case, loop, select, when
from .._runtime.progress import tick
from .._runtime.queue import queued
from .complementarity import Complementarity
from .kkt.inverse import Inverse
from .max_terms import with_active_indices
from .minimum import Effort, Minimum, blank, first_status
from .model import Model, linearize
from .newton import ActiveSetNewton, Phase
from .point import Box, Point
from .predictor_corrector import Iterate, PredictorCorrector, start_iterate
from .principal_pivoting import find_active_set, suits_pivoting
from .settings import MEHROTRA

# Under `vmap`, the few rows on which pivoting gives up go on in blocks of this size. It holds all
# the lanes of `batch.py`, which thus compile no queue.
_BLOCK = 16


class Attempt(enum.IntEnum):
    """What each adds to the one before.

    Attributes:
        WARM: Newton's method alone, which is enough after a small change of the weights.
        PIVOTING: principal pivoting finds the active set, if the program is small.
        INTERIOR: the predictor–corrector method finds it.
        FURTHER: that goes on to round-off, and weakly active constraints are kept.
        RESCALED: it begins again, in the units of the point that it has reached.
        RATIO_TEST: the constraints enter one at a time.
    """

    WARM = 0
    PIVOTING = 1
    INTERIOR = 2
    FURTHER = 3
    RESCALED = 4
    RATIO_TEST = 5


class _Guess(NamedTuple):
    """A start for Newton's method, and how it was found."""

    point: Point
    attempt: Array  # that has found it
    iterations: Array
    status: Array  # of the predictor–corrector method
    interior: Iterate  # where that has stopped


class _State(NamedTuple):
    running: Array
    attempt: Array  # the next
    has_diverged: Array  # if so, that attempt only asks whether any point is feasible
    interior: Iterate
    result: Minimum


def minimize_quadratic(
    program: Program, box: Box, weights: Array, start: Point, needed: Array, effort: Effort
) -> Minimum:
    origin = box.clip(program.x0)
    with_flat_kinks = program.relaxed().holding(held=jnp.ones(program.kinks.size, bool))
    model = linearize(with_flat_kinks, weights, origin, jnp.zeros_like(start.y))
    attempts = _Attempts(program, box, weights, start, effort, origin, model)

    # From x0, which says nothing of the active set, Newton's method would only guess at it.
    is_cold = (start.x == origin).all() & program.has_boundaries
    attempt = jnp.where(is_cold, Attempt.PIVOTING, Attempt.WARM).astype(jnp.int32)
    nothing = blank(program.q, start)
    first = _State(needed, attempt, jnp.array(False), start_iterate(program), nothing)
    return loop(lambda state: state.running, attempts.next_attempt, first, needed).result


@dataclasses.dataclass(frozen=True)
class _Attempts:
    program: Program
    box: Box
    weights: Array
    start: Point
    effort: Effort
    origin: Array  # x0
    model: Model  # there

    def next_attempt(self, last: _State) -> _State:
        program = self.program

        warm = _Guess(self.start, last.attempt, jnp.int32(0), last.result.status, last.interior)
        none = Inverse.none(self.start) if suits_pivoting(program) else None
        is_cold = last.running & (last.attempt > Attempt.WARM)
        # `when` would copy the inverse, to choose for each row.
        guess, inverse = jax.lax.cond(
            anywhere(is_cold), lambda: self.guess(last, warm, is_cold), lambda: (warm, none)
        )
        guess = select(is_cold, guess, warm)
        start = guess.point
        if program.max_terms.size:
            start = with_active_indices(program, self.weights, start)
        has_diverged = last.has_diverged | self.box.has_diverged(start.x, self.origin)
        is_infeasible = guess.status == Status.INFEASIBLE
        is_not_finite = guess.status == Status.NOT_FINITE
        is_hopeless = has_diverged | is_infeasible | is_not_finite

        phases = [
            (guess.attempt >= Attempt.RATIO_TEST, Phase.RATIO_TEST),
            (guess.attempt >= Attempt.FURTHER, Phase.DEGENERATE),
        ]
        phase = first_case(phases, Phase.LOCAL)
        solver = ActiveSetNewton(
            program, self.box, phase, self.effort, constant=self.model, inverse=inverse
        )
        point, newton = solver.run(start, self.weights, needed=last.running & ~is_hopeless)
        point = select(newton.converged, point, select(last.has_diverged, last.result.point, start))

        endings = {
            Status.SUCCESS: newton.converged,
            Status.INFEASIBLE: is_infeasible,
            Status.UNBOUNDED: last.has_diverged & (guess.status == Status.SUCCESS),
            Status.NOT_FINITE: is_not_finite,
        }
        status = first_status(endings)
        tangent = newton.tangent._replace(is_sole=guess.attempt == Attempt.PIVOTING)
        newton = newton._replace(tangent=tangent)
        has_more = ~last.has_diverged & (has_diverged | (guess.attempt < Attempt.RATIO_TEST))
        # A run that has not arrived cannot be taken further.
        has_arrived = (guess.status == Status.SUCCESS) & ~has_diverged
        skips = (guess.attempt == Attempt.INTERIOR) & ~has_arrived
        return _State(
            running=tick(program.watch, (status == Status.NOT_CONVERGED) & has_more),
            attempt=jnp.where(skips, Attempt.RESCALED, guess.attempt + 1),
            has_diverged=has_diverged,
            interior=guess.interior,
            result=newton.minimum(point, status, last.result.iterations + guess.iterations),
        )

    def guess(self, last: _State, guess: _Guess, needed: Array) -> tuple[_Guess, Inverse | None]:
        """By pivoting, or if that has had its turn or gives up, by the interior-point method."""
        is_rescaled = (last.attempt >= Attempt.RESCALED) & ~last.has_diverged
        problem = Complementarity.of(
            self.program,
            self.box,
            self.origin,
            self.model._replace(gradient=jnp.where(last.has_diverged, 0, self.model.gradient)),
            reached=select(is_rescaled, last.result.point.x, self.origin),
        )
        if not suits_pivoting(self.program):
            return _by_interior_point(problem, guess, needed), None

        pivots = needed & (last.attempt == Attempt.PIVOTING)
        point, is_found, count, inverse = find_active_set(problem, pivots)
        guess = guess._replace(point=point, iterations=count)
        needed &= ~is_found

        def for_the_rest() -> _Guess:
            args = (problem, guess, needed)
            return queued(compiled()(_by_interior_point), args, needed, guess, _BLOCK)

        return when(needed, for_the_rest, guess), inverse


def _by_interior_point(problem: Complementarity, last: _Guess, needed: Array) -> _Guess:
    program = problem.program
    tolerance = precision(program.dtype)

    # Newton's method soon mends a wrong guess at the bounds, but not one at the other rows.
    has_rows = program.m > program.equalities
    goal = tolerance.rank if has_rows else max(tolerance.rank, MEHROTRA.goal_for_bounds)
    goal_now = jnp.where(last.attempt >= Attempt.FURTHER, tolerance.eps, goal)
    solver = PredictorCorrector(problem, goal_now.astype(program.dtype))
    resumes = last.attempt == Attempt.FURTHER
    entry = select(resumes, last.interior, start_iterate(program))
    end, state = solver.run(entry, resumes, needed=needed)
    return _Guess(
        point=problem.point(end.v, state.touching),
        attempt=jnp.maximum(last.attempt, Attempt.INTERIOR).astype(jnp.int32),
        # A run that resumes another begins its count at 1.
        iterations=last.iterations + state.iter_num - resumes,
        status=state.status,
        interior=end,
    )
