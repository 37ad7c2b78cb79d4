"""x(λ) for a convex quadratic program: the predictor–corrector method, and then Newton's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._results import Status
from .._runtime.control import loop, select
from .._runtime.progress import tick
from .max_terms import with_active_indices
from .minimum import Effort, Minimum, blank
from .model import linearize
from .newton import ActiveSetNewton
from .point import Box, Point
from .predictor_corrector import Iterate, PredictorCorrector, start_iterate

_ROUGH_GOAL = 1e-6
# What each attempt adds to the one before, which has failed:
_FROM_START = 0  # Newton's method alone, which is enough after a small change of the weights
_FROM_INTERIOR = 1  # the predictor–corrector method finds the active set
_FURTHER = 2  # it goes on to round-off, and weakly active constraints are kept
_RESCALED = 3  # it begins again, in the units of the point that it has reached
_CAUTIOUS = 4  # the constraints enter one at a time


class _Attempt(NamedTuple):
    running: Array
    number: Array
    has_diverged: Array  # the next attempt only asks whether any point is feasible
    interior: Iterate  # where the predictor–corrector method has stopped
    result: Minimum


def minimize_quadratic(
    program: Program, box: Box, weights: Array, start: Point, needed: Array, effort: Effort
) -> Minimum:
    tolerance, origin = precision(weights.dtype), box.clip(program.x0)
    flat = program.relaxed().holding(held=jnp.ones(program.kinks.size, bool))
    model = linearize(flat, weights, origin, jnp.zeros_like(start.y))

    # Newton's method soon mends a wrong guess at the bounds, but not one at the other rows.
    has_rows = program.m > program.equalities
    first_goal = tolerance.rank if has_rows else max(tolerance.rank, _ROUGH_GOAL)
    fresh = start_iterate(program)

    def attempt(last: _Attempt) -> _Attempt:
        number, interior = last.number, last.running & (last.number >= _FROM_INTERIOR)
        goal = jnp.where(number >= _FURTHER, tolerance.eps, first_goal).astype(weights.dtype)
        reached = select((number >= _RESCALED) & ~last.has_diverged, last.result.point.x, origin)
        sloped = model._replace(gradient=jnp.where(last.has_diverged, 0, model.gradient))
        solver = PredictorCorrector(program, box, origin, sloped, reached, goal)
        resumes = number == _FURTHER
        entry = select(resumes, last.interior, fresh)
        end, state = solver.run(entry, resumes, needed=interior)
        guess = select(interior, solver.identify(end, state), start)
        diverged = last.has_diverged | box.has_diverged(guess.x, origin)
        hopeless = diverged | (state.status == Status.INFEASIBLE)
        hopeless |= state.status == Status.NOT_FINITE
        if program.max_terms.size:
            guess = with_active_indices(program, weights, guess)

        phase = jnp.select([number >= _CAUTIOUS, number >= _FURTHER], [3, 2], 0)
        newton = ActiveSetNewton(program, box, phase, effort, constant=model)
        point, judged = newton.run(guess, weights, needed=last.running & ~hopeless)
        endings = {
            Status.SUCCESS: judged.converged,
            Status.INFEASIBLE: state.status == Status.INFEASIBLE,
            Status.UNBOUNDED: last.has_diverged & (state.status == Status.SUCCESS),
            Status.NOT_FINITE: state.status == Status.NOT_FINITE,
        }
        status = jnp.select(list(endings.values()), list(endings), Status.NOT_CONVERGED)
        point = select(judged.converged, point, select(last.has_diverged, last.result.point, guess))
        running = (status == Status.NOT_CONVERGED) & ~last.has_diverged
        running &= diverged | (number < _CAUTIOUS)
        result = judged.minimum(point, status.astype(jnp.int32))
        is_stuck = (number == _FROM_INTERIOR) & (diverged | (state.status != Status.SUCCESS))
        number = jnp.where(is_stuck, _RESCALED, number + 1)
        return _Attempt(tick(program.watch, running), number, diverged, end, result)

    # From x0, which says nothing of the active set, Newton's method would only guess at it.
    is_cold = (start.x == origin).all() & (program.bounded or has_rows)
    number = jnp.where(is_cold, _FROM_INTERIOR, _FROM_START).astype(jnp.int32)
    first = _Attempt(needed, number, jnp.array(False), fresh, blank(program.q, start))
    return loop(lambda last: last.running, attempt, first, needed).result
