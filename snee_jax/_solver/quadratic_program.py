"""x(λ) for a convex quadratic program: the predictor–corrector method, and then Newton's.

The first finds the active set, and the second makes the solution exact and judges it. If that
fails, the next `Attempt` tries harder. The matrices are evaluated once for all of them.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._results import Status
from .._runtime.control import loop, select
from .._runtime.progress import tick
from .max_terms import with_active_indices
from .minimum import Effort, Minimum, blank, first_status
from .model import Model, linearize
from .newton import ActiveSetNewton, Phase
from .point import Box, Point
from .predictor_corrector import Iterate, PredictorCorrector, State, start_iterate
from .settings import MEHROTRA


class Attempt(enum.IntEnum):
    """What each adds to the one before.

    Attributes:
        WARM: Newton's method alone, which is enough after a small change of the weights.
        INTERIOR: the predictor–corrector method finds the active set.
        FURTHER: it goes on to round-off, and weakly active constraints are kept.
        RESCALED: it begins again, in the units of the point that it has reached.
        RATIO_TEST: the constraints enter one at a time.
    """

    WARM = 0
    INTERIOR = 1
    FURTHER = 2
    RESCALED = 3
    RATIO_TEST = 4


class _State(NamedTuple):
    running: Array
    attempt: Array  # the next
    has_diverged: Array  # if so, that attempt only asks whether any point is feasible
    interior: Iterate  # where the predictor–corrector method has stopped
    result: Minimum


def minimize_quadratic(
    program: Program, box: Box, weights: Array, start: Point, needed: Array, effort: Effort
) -> Minimum:
    origin = box.clip(program.x0)
    with_flat_kinks = program.relaxed().holding(held=jnp.ones(program.kinks.size, bool))
    model = linearize(with_flat_kinks, weights, origin, jnp.zeros_like(start.y))
    attempts = _Attempts(program, box, weights, start, effort, origin, model)

    # From x0, which says nothing of the active set, Newton's method would only guess at it.
    is_cold = (start.x == origin).all() & (program.bounded or attempts.has_rows)
    attempt = jnp.where(is_cold, Attempt.INTERIOR, Attempt.WARM).astype(jnp.int32)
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

    @property
    def has_rows(self) -> bool:
        """Whether anything but bounds can enter or leave the active set."""
        return self.program.m > self.program.equalities

    def next_attempt(self, last: _State) -> _State:
        program = self.program

        guess, end, interior = self.guess(last)
        has_diverged = last.has_diverged | self.box.has_diverged(guess.x, self.origin)
        is_infeasible = interior.status == Status.INFEASIBLE
        is_not_finite = interior.status == Status.NOT_FINITE
        is_hopeless = has_diverged | is_infeasible | is_not_finite

        phases = {
            Phase.RATIO_TEST: last.attempt >= Attempt.RATIO_TEST,
            Phase.DEGENERATE: last.attempt >= Attempt.FURTHER,
        }
        phase = jnp.select(list(phases.values()), list(phases), Phase.LOCAL)
        solver = ActiveSetNewton(program, self.box, phase, self.effort, constant=self.model)
        point, newton = solver.run(guess, self.weights, needed=last.running & ~is_hopeless)
        point = select(newton.converged, point, select(last.has_diverged, last.result.point, guess))

        endings = {
            Status.SUCCESS: newton.converged,
            Status.INFEASIBLE: is_infeasible,
            Status.UNBOUNDED: last.has_diverged & (interior.status == Status.SUCCESS),
            Status.NOT_FINITE: is_not_finite,
        }
        status = first_status(endings)
        has_more = ~last.has_diverged & (has_diverged | (last.attempt < Attempt.RATIO_TEST))
        # A run that has not arrived cannot be taken further.
        has_arrived = (interior.status == Status.SUCCESS) & ~has_diverged
        skips = (last.attempt == Attempt.INTERIOR) & ~has_arrived
        # A run that resumes another begins its count at 1.
        iterations = last.result.iterations + interior.iter_num - (last.attempt == Attempt.FURTHER)
        return _State(
            running=tick(program.watch, (status == Status.NOT_CONVERGED) & has_more),
            attempt=jnp.where(skips, Attempt.RESCALED, last.attempt + 1),
            has_diverged=has_diverged,
            interior=end,
            result=newton.minimum(point, status, iterations),
        )

    def guess(self, last: _State) -> tuple[Point, Iterate, State]:
        """A start for Newton's method, and how the predictor–corrector method has ended."""
        program = self.program
        tolerance = precision(program.dtype)

        # Newton's method soon mends a wrong guess at the bounds, but not one at the other rows.
        goal = tolerance.rank if self.has_rows else max(tolerance.rank, MEHROTRA.goal_for_bounds)
        is_rescaled = (last.attempt >= Attempt.RESCALED) & ~last.has_diverged
        solver = PredictorCorrector(
            program,
            self.box,
            self.origin,
            self.model._replace(gradient=jnp.where(last.has_diverged, 0, self.model.gradient)),
            reached=select(is_rescaled, last.result.point.x, self.origin),
            goal=jnp.where(last.attempt >= Attempt.FURTHER, tolerance.eps, goal).astype(
                program.dtype
            ),
        )
        resumes = last.attempt == Attempt.FURTHER
        is_needed = last.running & (last.attempt >= Attempt.INTERIOR)
        entry = select(resumes, last.interior, start_iterate(program))
        end, state = solver.run(entry, resumes, needed=is_needed)

        guess = select(is_needed, solver.identify(end, state), self.start)
        if program.max_terms.size:
            guess = with_active_indices(program, self.weights, guess)
        return guess, end, state
