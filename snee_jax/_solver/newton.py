"""Newton's method on a working set. It is the only judge of success.

This is local SQP (Nocedal and Wright, section 18.1). Each iteration solves the KKT equations of the
working set, adds the constraints that the step violates, and drops those without a positive
multiplier. The same factorisation gives dx/dλ.

There is no line search. So the method is fast from a good start and exact at the end, and from a
bad start it soon gives up. A descent method then brings it closer: see `rounds.py` and
`quadratic_program.py`.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._runtime.control import anywhere, select
from .._runtime.progress import tick
from .base import OptStep, Solver
from .convergence import accuracy, is_consistent, value_error
from .kinks import next_piece
from .kkt import KKTSolve, Response, factorize_kkt
from .kkt.inverse import Inverse
from .minimum import EXACT, Effort, Minimum, Tangent, blank
from .model import Model, linearize
from .newton_step import (
    Iterate,
    Step,
    bound_noise,
    gap_to_bounds,
    newton_step,
    response_to_weights,
    tangent,
    with_margins,
    with_violated_rows,
)
from .point import Box, Point
from .scaling import indefiniteness, measure
from .settings import NEWTON
from .working_set import Move, take_step


class Phase(enum.IntEnum):
    """How hard a run tries. Each phase includes the ones before.

    All but the first would accept a saddle, and so are right only where a descent has arrived.

    Attributes:
        LOCAL: from any start.
        REGULARIZED: the Hessian is regularised in proportion to the residual. That of a quadratic
            program never needs it.
        DEGENERATE: weakly active constraints stay in the working set. That hides any negative
            curvature across them, as of x·y on x, y >= 0.
        RATIO_TEST: each step stops at the first constraint. That is slow, but cannot overshoot.
    """

    LOCAL = 0
    REGULARIZED = 1
    DEGENERATE = 2
    RATIO_TEST = 3


class NewtonState(NamedTuple):
    running: Array
    converged: Array
    iter_num: Array
    setbacks: Array  # steps that have stalled or changed the working set
    pieces: Array  # smooth pieces that meet at this point, and have been tried besides the first
    error: Array  # relative; infinite if the next one cannot be compared with it
    objective_scale: Array  # see `Scaling.objective`
    value_error: Array  # of the weighted sum
    degenerate: Array  # a direction in which second order cannot tell a minimum from a saddle
    is_weak: Array  # some member of the working set could leave it at no cost
    rows: Array  # the objectives and the constraints
    tangent: Tangent

    def minimum(self, point: Point, status: Array, earlier_iterations: Array) -> Minimum:
        maybe_tied = self.tangent.is_unbounded.any() | (self.degenerate != 0).any() | self.is_weak
        error = jnp.where(self.converged, self.value_error, jnp.inf)
        iterations = (earlier_iterations + self.iter_num).astype(jnp.int32)
        return Minimum(point, self.rows, self.tangent, status, error, maybe_tied, iterations)


@dataclasses.dataclass(eq=False)
class ActiveSetNewton(Solver):
    """Minimises weights · f, from a point with a guess at the active set.

    Attributes:
        phase: the code of a `Phase`.
        earlier_scale: that of the weighted sum on the way to the start.
        constant: the matrices of a quadratic program.
        inverse: of its KKT matrix, for one working set.
    """

    program: Program
    box: Box
    phase: Array | Phase = Phase.LOCAL
    effort: Effort = EXACT
    earlier_scale: Array | float = 0.0
    constant: Model | None = None
    inverse: Inverse | None = None

    labels = ("Newton's method", "step")

    def logged(self, point: Point, state: NewtonState) -> tuple[Array, Array]:
        return point.x, state.error

    def init_state(self, point: Point, weights: Array) -> NewtonState:
        zero = jnp.zeros((), weights.dtype)
        nothing = blank(self.program.q, point)
        return NewtonState(
            running=jnp.array(True),
            converged=jnp.array(False),
            iter_num=jnp.array(0),
            setbacks=jnp.array(0),
            pieces=jnp.array(0),
            error=zero + jnp.inf,
            objective_scale=zero + self.earlier_scale,
            value_error=zero,
            degenerate=jnp.zeros_like(point.x),
            is_weak=jnp.array(False),
            rows=nothing.rows,
            tangent=nothing.tangent,
        )

    def update(self, point: Point, state: NewtonState, weights: Array) -> OptStep:
        program = self.program

        here, shift = self.evaluate(point, state, weights)
        solve = self._kkt_solver(here, shift, state.running)
        step, response = newton_step(program, self.box, here, solve)
        move = take_step(
            program,
            self.box,
            here,
            weights,
            step,
            keeps_weak=self.phase >= Phase.DEGENERATE,
            has_ratio_test=self.phase >= Phase.RATIO_TEST,
        )

        # Is this a minimum of its smooth piece?
        error, is_stationary = accuracy(program, here, step, state.error, self.effort.inexact)
        is_sound = step.ok & jnp.isfinite(error) & jnp.isfinite(here.model.f).all()
        is_minimum = is_sound & is_stationary & move.is_settled & ~step.is_ray

        # If so, it must also be one of every other piece that meets here.
        turned, has_piece = next_piece(program, move.point, move.undecided, state.pieces)
        turns = is_minimum & has_piece
        is_last = is_minimum & ~has_piece
        if not program.dense:
            response = response_to_weights(here, solve, self.effort, needed=is_last)

        setbacks = state.setbacks + (self._has_stalled(here, move, error, state) | ~move.is_settled)
        new = NewtonState(
            running=is_sound & response.ok,
            converged=is_last & response.ok,
            iter_num=state.iter_num + 1,
            setbacks=setbacks,
            pieces=jnp.where(error < NEWTON.local_error, state.pieces + turns, 0),
            error=jnp.where(move.is_settled & ~turns, error, jnp.inf),
            objective_scale=here.scaling.objective,
            value_error=value_error(here, weights, program.noisy),
            degenerate=_degenerate_direction(here, step, error, state.error),
            is_weak=move.is_weak,
            rows=here.model.rows,
            tangent=tangent(here, weights, response),
        )
        running = new.running & ~self._terminates(new, here, weights, step, move, error)
        running = tick(program.watch, running, 1)
        reached = select(turns, turned, move.point)
        return OptStep(
            select(running | new.converged, reached, point), new._replace(running=running)
        )

    def evaluate(self, point: Point, state: NewtonState, weights: Array) -> tuple[Iterate, Array]:
        """The iterate at this point, and what to add to the diagonal of its Hessian."""
        program = self.program
        piece = program.on(point.active, point.slope)
        model = linearize(piece, weights, point.x, point.y, self.constant)
        scaling = measure(model, self.box, point.x, state.objective_scale)
        here = with_margins(program, point, model, scaling)
        here = with_violated_rows(program, here, is_first=state.iter_num == 0)

        noise = jnp.zeros_like(point.x)
        if program.bounded:
            noise = jnp.where(self.phase >= Phase.DEGENERATE, bound_noise(here), 0)
        shift = NEWTON.bound_noise_shift * noise / scaling.magnitude
        if self.constant is None:
            regularization = indefiniteness(model, here.point.fixed, scaling.magnitude)
            shift += jnp.where(self.phase >= Phase.REGULARIZED, regularization, 0)
        return here._replace(model=model._replace(noise=model.noise + noise)), shift

    def _kkt_solver(self, here: Iterate, shift: Array, needed: Array) -> KKTSolve:
        """Solves the KKT equations by pivoting's inverse if that fits, and otherwise factorises.

        Under `vmap`, all the rows factorise if any must.
        """
        inverse = self.inverse

        def factorize() -> KKTSolve:
            watch = self.program.watch
            return factorize_kkt(here.model, here.scaling, here.point, shift, watch).solve

        if inverse is None:
            return factorize()

        def solve(r: Array, c: Array, tolerances: Any) -> Response:
            factorizes = anywhere(needed & ~inverse.serves(here.point))
            return jax.lax.cond(
                factorizes, lambda: factorize()(r, c, tolerances), lambda: inverse.solve(r, c)
            )

        return solve

    def _terminates(
        self,
        new: NewtonState,
        here: Iterate,
        weights: Array,
        step: Step,
        move: Move,
        error: Array,
    ) -> Array:
        """Whether to stop after this step: it has converged, or it should give up."""
        program = self.program
        has_ratio_test = self.phase >= Phase.RATIO_TEST
        allowed = jnp.where(
            has_ratio_test, NEWTON.max_setbacks_with_ratio_test, NEWTON.max_setbacks
        )
        reasons = [
            new.converged,
            new.iter_num > NEWTON.max_iterations,
            new.setbacks > allowed,
            step.is_ray & move.is_settled,  # no constraint stops it
        ]
        if not program.quadratic:
            is_trusted = (error < NEWTON.local_error) | has_ratio_test
            reasons.append(~(is_trusted | _follows_model(here, weights, move)))
        if program.is_restated:
            # Among thousands of rows, blind exchanges seldom repair a bad working set.
            is_bad = step.is_ray | ~_is_solvable(here, step)
            reasons.append(is_bad & (self.phase < Phase.DEGENERATE))
        return jnp.array(reasons).any()

    def _has_stalled(self, here: Iterate, move: Move, error: Array, state: NewtonState) -> Array:
        has_stalled = error > NEWTON.stalled_rate * state.error
        if self.program.quadratic:
            return has_stalled
        # From a singularity on a bound, as of √x, the steps start tiny and grow.
        before = gap_to_bounds(self.program, here.point.x)
        after = gap_to_bounds(self.program, move.point.x)
        is_near = before < NEWTON.local_error * here.scaling.magnitude
        return has_stalled & ~(is_near & (after > NEWTON.leaving_rate * before)).any()


def _follows_model(here: Iterate, weights: Array, move: Move) -> Array:
    """Whether the Lagrangian has become about as low as its quadratic model promised."""
    model = here.model
    dx = move.point.x - here.point.x
    coefficients = jnp.concatenate([weights, here.point.y])
    rise = dot(coefficients, move.rows - model.rows)
    allowed = dot(model.gradient, dx) + NEWTON.model_error * jnp.abs(dot(dx, model.hvp(dx)))
    sizes = dot(jnp.abs(coefficients), jnp.abs(model.rows)) + dot(model.gradient_size, jnp.abs(dx))
    return rise <= allowed + precision(dx.dtype).roundoff * sizes


def _is_solvable(here: Iterate, step: Step) -> Array:
    """Whether the step removes the working set's violation, or all but a small share of it."""
    active = here.point.active
    before = largest(here.model.c * active)
    after = largest(jnp.where(active, here.model.c + here.model.jacobian.times(step.x), 0))
    return is_consistent(here, step) | (after < NEWTON.local_error * before)


def _degenerate_direction(here: Iterate, step: Step, error: Array, last_error: Array) -> Array:
    """The step, if convergence is only linear. Otherwise 1 for each variable that has no effect."""
    is_constrained = abs(here.model.jacobian).scaled(here.point.active).sum(0) != 0
    has_no_effect = ~(here.point.fixed | is_constrained) & (here.scaling.diagonal == 0)
    is_slow = error > NEWTON.linear_rate * last_error
    return jnp.where(is_slow, step.x / here.scaling.magnitude, has_no_effect)
