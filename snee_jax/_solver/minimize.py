"""x(λ): Newton's method on a working set, with a slower descent method whenever that fails.

The solvers are imported as they are traced. jaxopt is slow to import, and a program from the cache
on disk does without it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.kinks.roughness import RELU
from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._results import Status
from .._runtime.control import loop, select, varies_like, when
from .._runtime.progress import tick
from . import probe
from .minimum import EXACT, Effort, Minimum, blank, once_feasible
from .peaks import with_leaders
from .point import Box, Point, cold_start
from .poles import is_beyond_pole
from .starts import SMALL
from .stock import Stock

_MAX_ROUNDS = 12
_BARRIERS = (1e-1, 1e-3, 1e-6, 1e-10)  # each stage of the interior-point method spans one step
_LEAST_BARRIER = 10  # ulps
_STAGES = len(_BARRIERS) - 1
_DIVERGING = 1e3  # times a variable's typical size, when the rounds end
_OVERFLOW_POWER = 0.9  # a value below −(the largest float to this power) stands for −∞
_MULTIPLIER_POWER = 0.25  # scaled multipliers past eps to minus this power mean nothing
# As shares of a variable's magnitude:
_KINK_STEP = 1e-3  # off a point without a derivative
_BOUND_PUSH = 1e-2  # off a bound, into the interior (IPOPT)
_PUSH_TRIALS = (1, 1e-3, 1e-6, 1e-9)  # of that push, in case the functions overflow


class _Round(NamedTuple):
    running: Array
    rounds: Array
    stage: Array  # how many times the descent method has converged
    descent_status: Array  # its last status
    descent_point: Point  # where it stopped
    was_feasible: Array  # at any of its iterates
    row_scales: Array  # how much each constraint changes over a typical step there
    result: Minimum


class _Descent(NamedTuple):
    status: Array
    point: Point  # where it stopped
    guess: Point  # the same, with a guess at the active set
    scale: Array  # of the weighted sum on the way, if Newton's method should know it
    was_feasible: Array
    row_scales: Array


def minimize(
    program: Program,
    box: Box,
    weights: Array,
    start: Point,
    stock: Stock | None = None,
    needed: Array | bool = True,
    effort: Effort = EXACT,
) -> Minimum:
    """A local minimum of weights · f, and its derivatives with respect to the weights."""
    from .quadratic_program import minimize_quadratic

    if program.has_relu and stock is None:
        raise ValueError(RELU)
    fault = program.requiring((weights >= 0).all() & (positive_or(weights.sum(), 0) > 0)).fault
    needed = tick(program.watch, needed & (fault != Status.INVALID_INPUT))
    needed &= varies_like((program, weights, start))
    if program.quadratic and stock is None:
        result = minimize_quadratic(program, box, weights, start, needed, effort)
    else:
        result = _in_rounds(program, box, weights, start, stock, needed, effort)
    if program.may_have_poles and not program.convex and program.visible <= SMALL:
        result = _short_of_poles(program, box, weights, result, effort)
    status = once_feasible(result.status, box.is_feasible)
    # An infeasible problem also spoils `normalize`, and is the cause worth naming.
    overrule = (fault != Status.SUCCESS) & (status != Status.INFEASIBLE)
    return result._replace(status=jnp.where(overrule, fault, status).astype(jnp.int32))


def _short_of_poles(
    program: Program, box: Box, weights: Array, result: Minimum, effort: Effort
) -> Minimum:
    """A minimum on or beyond a pole is UNBOUNDED, and a failure there bounds nothing."""
    # On a pole the value is all round-off, and so Newton's method finds nothing to improve.
    value = dot(weights, result.f)
    is_noise = (value < 0) & (precision(value.dtype).loose * -value < result.error)
    is_suspect = (effort.may_give_up | effort.is_global | is_noise) & (result.error < jnp.inf)
    is_beyond = is_beyond_pole(program, box, result, is_suspect)
    return result._replace(
        status=jnp.where(is_beyond & result.success, Status.UNBOUNDED, result.status),
        error=jnp.where(is_beyond, jnp.inf, result.error),
    )


def _in_rounds(
    program: Program,
    box: Box,
    weights: Array,
    start: Point,
    stock: Stock | None,
    needed: Array,
    effort: Effort,
) -> Minimum:
    """Each round descends for one stage, and lets Newton's method try from there."""
    from .newton import ActiveSetNewton

    unconstrained = stock is not None or program.matrix_free
    # The interior-point method gets a second pass through its stages, from a new centre.
    last_stage = _STAGES + 1 if unconstrained else 2 * _STAGES

    def descend(state: _Round) -> _Descent:
        if unconstrained:
            return _by_unconstrained(program, box, weights, state, stock)
        return _by_interior_point(program, box, weights, state)

    def run_round(state: _Round) -> _Round:
        # Under `vmap` an element that has ended still passes through here, and must cost nothing.
        globalize = state.running & ((state.rounds > 0) | unconstrained)
        last, no = state.descent_point, jnp.array(False)
        unchanged = _Descent(state.descent_status, last, last, 0 * weights[0], no, state.row_scales)
        descent_status, descent_point, guess, scale, was_feasible, row_scales = when(
            globalize, lambda: descend(state), unchanged
        )
        stage = state.stage + (globalize & (descent_status == Status.SUCCESS))
        travel = largest((descent_point.x - start.x) / box.typical)
        diverged = box.has_diverged(descent_point.x, start.x)

        # Conjugate gradients cannot afford to remove a shift's bias from J, so they try without.
        lenient = globalize & (stage > 1) if program.matrix_free else globalize
        cautious = False if unconstrained else stage == last_stage
        solver = ActiveSetNewton(program, box, lenient, stage >= _STAGES, effort, scale, cautious)
        if program.peaks.size:
            guess = with_leaders(program, weights, guess)
        point, newton = solver.run(guess, weights, needed=state.running & ~diverged)
        escaped, lower_x = probe.for_lower_point(
            program, box, weights, point, newton, start.x, state.rounds < _MAX_ROUNDS // 2
        )
        converged = newton.converged & ~escaped

        final = (descent_status == Status.INFEASIBLE) | (descent_status == Status.NOT_FINITE)
        ended = converged | diverged | (final & (descent_status == state.descent_status))
        ended |= effort.may_give_up & globalize & (descent_status == Status.NOT_CONVERGED)
        stages_left = stage < jnp.where(effort.may_give_up, _STAGES, last_stage)
        rescaling = (descent_status == Status.UNBOUNDED) & (travel < _DIVERGING)
        status = jnp.select(
            [converged, diverged, (descent_status == Status.SUCCESS) | rescaling],
            [Status.SUCCESS, Status.UNBOUNDED, Status.NOT_CONVERGED],
            descent_status,
        ).astype(jnp.int32)
        return _Round(
            running=tick(
                program.watch, ~ended & (state.rounds < _MAX_ROUNDS) & (stages_left | escaped)
            ),
            rounds=state.rounds + 1,
            # A strong barrier would undo the escape.
            stage=jnp.where(escaped, _STAGES - 1, stage),
            descent_status=descent_status,
            descent_point=select(escaped, point._replace(x=lower_x), descent_point),
            was_feasible=state.was_feasible | was_feasible,
            row_scales=row_scales,
            result=newton.minimum(select(converged, point, descent_point), status),
        )

    zero, nothing = jnp.array(0), blank(program.q, start)
    no_scales = jnp.zeros_like(start.y)
    first = _Round(needed, zero, zero, nothing.status, start, jnp.array(False), no_scales, nothing)
    last = loop(lambda state: state.running, run_round, first, needed)
    result = last.result._replace(status=once_feasible(last.result.status, last.was_feasible))
    return _at_its_end(program, weights, result, last.row_scales, needed)


def _at_its_end(
    program: Program, weights: Array, result: Minimum, row_scales: Array, needed: Array
) -> Minimum:
    """What the functions' own values say of the point where a solve has ended."""
    q, x, loose = program.q, result.point.x, precision(weights.dtype).loose
    on_bounds = program.snap(x, result.point.side)
    if program.convex or not program.rough:
        on_bounds_rows = program(on_bounds)
    else:
        # A minimum on a jump cannot be confirmed, but may be lower than any that can. Where the
        # functions are smooth, a solve that stalls is running into a singularity instead.
        on_bounds_rows, rows = jax.vmap(program)(jnp.stack([on_bounds, x]))
        f, c = rows[:q], rows[q:]
        violation = program.is_given * jnp.where(program.is_equality, jnp.abs(c), c.clip(min=0))
        error = loose * dot(weights, jnp.abs(f)) + dot(jnp.abs(result.point.y), violation)
        has_stalled = needed & ~result.success & (result.status != Status.UNBOUNDED)
        has_stalled &= program.is_met(c, loose * row_scales) & jnp.isfinite(error)
        stalled = result._replace(rows=rows, error=error, status=once_feasible(result.status, True))
        result = select(has_stalled, stalled, result)
    # A value can fall without limit while x stays finite, as log x does at its bound.
    minus_infinity = -(float(jnp.finfo(x.dtype).max) ** _OVERFLOW_POWER)
    is_unbounded = needed & (dot(weights, on_bounds_rows[:q]) < minus_infinity)
    return result._replace(status=jnp.where(is_unbounded, Status.UNBOUNDED, result.status))


def _by_interior_point(program: Program, box: Box, weights: Array, state: _Round) -> _Descent:
    """One stage."""
    from .interior import InteriorPoint

    barriers = jnp.array(_BARRIERS, weights.dtype).clip(
        min=_LEAST_BARRIER * precision(weights.dtype).eps
    )
    stage = state.stage % _STAGES
    solver = InteriorPoint(program, box, barriers[stage], barriers[stage + 1])
    x = _enter(program, box, state, stuck=state.descent_status == Status.NOT_FINITE)
    y = jnp.where(jnp.isfinite(state.descent_point.y) & (state.stage > 0), state.descent_point.y, 0)
    entry = state.descent_point._replace(x=program.with_tops(x), y=program.without_kinks(y))
    point, final = solver.run(entry, weights, needed=state.running & (state.rounds > 0))
    # Where the constraints leave no interior, the multipliers grow without limit or meaning.
    # A fine discretisation has large ones by right.
    power = _MULTIPLIER_POWER * (1 if program.dense else 2)
    excess = largest(final.y) * precision(x.dtype).eps ** power
    point = point._replace(y=point.y / jnp.maximum(excess, 1))
    guess = solver.identify(point, final)
    return _Descent(
        final.status, point, guess, 0 * weights[0], final.was_feasible, final.frame.rows
    )


def _by_unconstrained(
    program: Program, box: Box, weights: Array, state: _Round, stock: Stock | None
) -> _Descent:
    """By the user's solver, or by the trust-region method."""
    from .trust_region import TrustRegion

    # Where such a method has stopped and Newton's has not, there is often a saddle.
    stuck = (state.descent_status == Status.NOT_FINITE) | (state.stage > 0)
    entry = _enter(program, box, state, stuck)
    if stock is None:
        entry = jnp.where(stuck, entry, state.descent_point.x)  # it needs no interior
        x, final = TrustRegion(program, box).run(entry, weights, needed=state.running)
        point = cold_start(program, box, x)
        return _Descent(final.status, point, point, final.scale, jnp.array(True), state.row_scales)
    x = stock.descend(program, box, weights, entry)
    value = dot(weights, program.objectives(x))
    finite = jnp.isfinite(x).all() & jnp.isfinite(value)
    point = cold_start(program, box, jnp.where(finite, x, entry))
    point = point._replace(x=jnp.where(value == -jnp.inf, jnp.inf, point.x))
    status = jnp.where(finite, Status.SUCCESS, Status.NOT_FINITE).astype(jnp.int32)
    return _Descent(status, point, point, 0 * weights[0], jnp.array(True), state.row_scales)


def _enter(program: Program, box: Box, state: _Round, stuck: Array) -> Array:
    """Where to descend from: off the bounds; if `stuck`, also off a kink, as zero is of a norm."""
    x, magnitude = state.descent_point.x, box.magnitude(state.descent_point.x)
    x = box.clip(x + jnp.where(stuck, _KINK_STEP * magnitude * generic_direction(x), 0))
    if not program.bounded:
        return x
    # A later stage is inside already, and should stay as close as it has come.
    share = jnp.where(state.stage % _STAGES == 0, _BOUND_PUSH, precision(x.dtype).roundoff)
    margins = share * jnp.array(_PUSH_TRIALS, x.dtype)[:, None] * magnitude
    trials = box.clip(jnp.clip(x, box.lower + margins, box.upper - margins))
    return trials[jnp.argmax(jnp.isfinite(jax.vmap(program)(trials)).all(1))]
