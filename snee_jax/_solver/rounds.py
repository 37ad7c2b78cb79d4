"""x(λ) for a general problem: rounds of a descent method, each followed by Newton's.

A round has three steps.

1. Descend for one *stage*. A stage of the interior-point method lowers μ by a few decades. One of
   the trust-region method, or of the user's solver, is a whole run. The interior-point method skips
   the first round, since Newton's method alone is enough from a warm start.
2. Let Newton's method try from there. The more stages are complete, the later is its `Phase`.
3. If it converges, probe for a lower point that its derivatives cannot see. If there is one, the
   next round descends from it.

`_Rounds.ending` says when to stop.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest
from .._results import Status
from .._runtime.control import first_case, loop, select, when
from .._runtime.progress import tick
from . import probe
from .external import ExternalSolver
from .interior import InteriorPoint
from .max_terms import with_active_indices
from .minimum import Effort, Minimum, blank, first_status, once_feasible
from .newton import ActiveSetNewton, Phase
from .point import Box, Point, cold_start
from .settings import ROUNDS
from .trust_region import TrustRegion

_STAGES = len(ROUNDS.barriers) - 1
_OVERFLOW_POWER = 0.9  # a value below −(the largest float to this power) stands for −∞


class _Descent(NamedTuple):
    """How a stage has ended. The status UNBOUNDED means only that x has outrun its scaling."""

    status: Array
    point: Point
    was_feasible: Array  # at any iterate so far
    row_scales: Array  # how much each constraint changes over a typical step there


class _Handover(NamedTuple):
    """What a descent passes to Newton's method."""

    guess: Point  # its last point, with a guess at the active set
    scale: Array  # of the weighted sum on the way, or zero if that is of no use
    iterations: Array


class _State(NamedTuple):
    running: Array
    rounds: Array  # how many are complete
    stages: Array  # how many times the descent has converged
    descent: _Descent
    result: Minimum


def minimize_in_rounds(
    program: Program,
    box: Box,
    weights: Array,
    start: Point,
    external: ExternalSolver | None,
    needed: Array,
    effort: Effort,
) -> Minimum:
    nothing = blank(program.q, start)
    descent = _Descent(nothing.status, start, jnp.array(False), jnp.zeros_like(start.y))
    first = _State(needed, jnp.array(0), jnp.array(0), descent, nothing)
    rounds = _Rounds(program, box, weights, start.x, external, effort)
    last = loop(lambda state: state.running, rounds.next_round, first, needed)

    status = once_feasible(last.result.status, last.descent.was_feasible)
    result = last.result._replace(status=status)
    return _judged_by_values(program, weights, result, last.descent.row_scales, needed)


@dataclasses.dataclass(frozen=True)
class _Rounds:
    program: Program
    box: Box
    weights: Array
    origin: Array  # x at the start
    external: ExternalSolver | None
    effort: Effort

    @property
    def is_interior(self) -> bool:
        """Whether the descent method is the interior-point method."""
        return self.external is None and not self.program.matrix_free

    @property
    def last_stage(self) -> int:
        """The interior-point method gets a second pass through its stages, from a new centre."""
        return 2 * _STAGES if self.is_interior else _STAGES + 1

    def next_round(self, state: _State) -> _State:
        program = self.program

        # Under `vmap` an element that has ended still passes through here, and must cost nothing.
        descends = state.running & ((state.rounds > 0) | (not self.is_interior))
        unchanged = (
            state.descent,
            _Handover(state.descent.point, 0 * self.weights[0], jnp.array(0)),
        )
        descend = self.by_interior_point if self.is_interior else self.without_constraints
        descent, (guess, scale, iterations) = when(descends, lambda: descend(state), unchanged)
        stages = state.stages + (descends & (descent.status == Status.SUCCESS))
        has_diverged = self.box.has_diverged(descent.point.x, self.origin)

        if program.max_terms.size:
            guess = with_active_indices(program, self.weights, guess)
        solver = ActiveSetNewton(
            program, self.box, self.phase(descends, stages), self.effort, scale
        )
        point, newton = solver.run(guess, self.weights, needed=state.running & ~has_diverged)

        is_early = state.rounds < ROUNDS.max_rounds // 2
        escapes, lower_x = probe.for_lower_point(
            program, self.box, self.weights, point, newton, self.origin, is_early
        )
        converged = newton.converged & ~escapes

        # After an escape only the last stage runs, since a strong barrier would undo it.
        stages = jnp.where(escapes, _STAGES - 1, stages)
        has_ended, status = self.ending(state, descent, descends, stages, converged, has_diverged)
        restart = select(escapes, point._replace(x=lower_x), descent.point)
        reached = select(converged, point, descent.point)
        return _State(
            running=tick(program.watch, ~has_ended),
            rounds=state.rounds + 1,
            stages=stages,
            descent=descent._replace(point=restart),
            result=newton.minimum(reached, status, state.result.iterations + iterations),
        )

    def phase(self, has_descended: Array, stages: Array) -> Array:
        """Of Newton's method."""
        # Conjugate gradients cannot afford to remove a shift's bias from J, so they try without.
        regularizes = has_descended & (stages > 1) if self.program.matrix_free else has_descended
        cases = [
            ((stages == self.last_stage) & self.is_interior, Phase.RATIO_TEST),
            (stages >= _STAGES, Phase.DEGENERATE),
            (regularizes, Phase.REGULARIZED),
        ]
        return first_case(cases, Phase.LOCAL)

    def ending(
        self,
        before: _State,
        descent: _Descent,
        has_descended: Array,
        stages: Array,
        converged: Array,
        has_diverged: Array,
    ) -> tuple[Array, Array]:
        """Whether this round is the last, and the status if it is."""
        may_give_up = self.effort.may_give_up
        is_hopeless = (descent.status == Status.INFEASIBLE) | (descent.status == Status.NOT_FINITE)
        reasons = [
            converged,
            has_diverged,
            is_hopeless & (descent.status == before.descent.status),  # twice in a row
            may_give_up & has_descended & (descent.status == Status.NOT_CONVERGED),
            stages >= jnp.where(may_give_up, _STAGES, self.last_stage),
            before.rounds >= ROUNDS.max_rounds,
        ]

        travel = largest((descent.point.x - self.origin) / self.box.typical)
        is_only_rescaling = (descent.status == Status.UNBOUNDED) & (travel < ROUNDS.diverging)
        endings = {
            Status.SUCCESS: converged,
            Status.UNBOUNDED: has_diverged,
            Status.NOT_CONVERGED: (descent.status == Status.SUCCESS) | is_only_rescaling,
        }
        return jnp.array(reasons).any(), first_status(endings, descent.status)

    def by_interior_point(self, state: _State) -> tuple[_Descent, _Handover]:
        program = self.program
        eps = precision(program.dtype).eps
        last = state.descent

        barriers = jnp.array(ROUNDS.barriers, program.dtype).clip(min=ROUNDS.least_barrier * eps)
        stage = state.stages % _STAGES
        solver = InteriorPoint(program, self.box, barriers[stage], barriers[stage + 1])
        x = self.entry(state, is_stuck=last.status == Status.NOT_FINITE)
        y = jnp.where(jnp.isfinite(last.point.y) & (state.stages > 0), last.point.y, 0)
        entry = last.point._replace(x=program.with_epigraphs(x), y=program.without_kinks(y))
        point, final = solver.run(entry, self.weights, needed=state.running & (state.rounds > 0))

        # Where the constraints leave no interior, the multipliers grow without limit or meaning.
        # A fine discretisation has large ones by right.
        power = ROUNDS.multiplier_power * (1 if program.dense else 2)
        point = point._replace(y=point.y / jnp.maximum(largest(final.y) * eps**power, 1))
        was_feasible = last.was_feasible | final.was_feasible
        descent = _Descent(final.status, point, was_feasible, final.frame.rows)
        return descent, _Handover(
            solver.identify(point, final), 0 * self.weights[0], final.iter_num
        )

    def without_constraints(self, state: _State) -> tuple[_Descent, _Handover]:
        """By the trust-region method, or by the user's solver."""
        program = self.program
        last = state.descent

        # Where such a method has stopped and Newton's has not, there is often a saddle.
        is_stuck = (last.status == Status.NOT_FINITE) | (state.stages > 0)
        entry = self.entry(state, is_stuck)
        if self.external is None:
            entry = jnp.where(is_stuck, entry, last.point.x)  # it needs no interior
            x, final = TrustRegion(program, self.box).run(entry, self.weights, needed=state.running)
            point = cold_start(program, self.box, x)
            status = final.status
            handover = _Handover(point, final.scale, final.iter_num)
        else:
            point, status = self.external.descend(program, self.box, self.weights, entry)
            handover = _Handover(point, 0 * self.weights[0], jnp.array(0))
        return _Descent(status, point, jnp.array(True), last.row_scales), handover

    def entry(self, state: _State, is_stuck: Array) -> Array:
        """Where a stage begins: off the bounds, and if `is_stuck` also off any kink or saddle."""
        box = self.box
        x = state.descent.point.x
        magnitude = box.magnitude(x)
        nudge = ROUNDS.kink_step * magnitude * generic_direction(x)
        x = box.clip(x + jnp.where(is_stuck, nudge, 0))
        if not self.program.bounded:
            return x

        # A later stage is inside already, and should stay as close as it has come.
        pushes = jnp.array(ROUNDS.bound_pushes, x.dtype)
        least = precision(x.dtype).roundoff * pushes / pushes[0]
        margins = jnp.where(state.stages % _STAGES == 0, pushes, least)[:, None] * magnitude
        trials = box.clip(jnp.clip(x, box.lower + margins, box.upper - margins))
        return trials[jnp.argmax(jnp.isfinite(jax.vmap(self.program)(trials)).all(1))]


def _judged_by_values(
    program: Program, weights: Array, result: Minimum, row_scales: Array, needed: Array
) -> Minimum:
    """Adds what the functions' own values say of the point where a solve has ended."""
    x = result.point.x
    on_bounds = program.snap(x, result.point.side)
    if program.rough and not program.convex:
        rows_on_bounds, rows = jax.vmap(program)(jnp.stack([on_bounds, x]))
        result = _with_bound_on_jump(program, weights, result, rows, row_scales, needed)
    else:
        rows_on_bounds = program(on_bounds)

    # A value can fall without limit while x stays finite, as log x does at its bound.
    minus_infinity = -(float(jnp.finfo(x.dtype).max) ** _OVERFLOW_POWER)
    is_unbounded = needed & (dot(weights, rows_on_bounds[: program.q]) < minus_infinity)
    return result._replace(status=jnp.where(is_unbounded, Status.UNBOUNDED, result.status))


def _with_bound_on_jump(
    program: Program, weights: Array, result: Minimum, rows: Array, row_scales: Array, needed: Array
) -> Minimum:
    """Gives a solve that has stalled at a feasible point a finite `error`.

    A minimum on a jump cannot be confirmed, but it may be lower than any that can.
    """
    loose = precision(weights.dtype).loose
    f, c = jnp.split(rows, [program.q])
    violation = program.is_given * jnp.where(program.is_equality, jnp.abs(c), c.clip(min=0))
    error = loose * dot(weights, jnp.abs(f)) + dot(jnp.abs(result.point.y), violation)
    has_stalled = needed & ~result.success & (result.status != Status.UNBOUNDED)
    is_feasible = program.is_met(c, loose * row_scales) & jnp.isfinite(error)
    stalled = result._replace(rows=rows, error=error, status=once_feasible(result.status, True))
    return select(has_stalled & is_feasible, stalled, result)
