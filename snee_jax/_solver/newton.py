"""Newton's method on a working set: fast from a good start, exact at the end, and the only judge
of success.

It is local SQP (Nocedal and Wright, section 18.1). Each iteration solves the KKT equations of the
working set, then adds what the step violates and drops what has no positive multiplier. The same
factorisation gives dx/dλ. It takes full steps only, and gives up quickly when they misbehave.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._runtime.control import select
from .._runtime.progress import tick
from .._runtime.trees import take
from .base import OptStep, Solver
from .convergence import STALL, Iterate, Step, accuracy, is_consistent, value_error
from .kkt import Response, factorize_kkt
from .minimum import EXACT, Effort, Minimum, Tangent, blank
from .point import Box, Point
from .quadratic import Model, indefiniteness, linearize, measure
from .working_set import ZERO_MULTIPLIER, Move, move, other_sides

_MAX_ITERATIONS = 120  # x⁴ converges linearly, and takes most of these
_MAX_SETBACKS = 12  # stalled steps and changes of the working set
_LOCAL = 1e-3  # a relative error from which Newton's method needs no supervision
_LINEAR_RATE = 0.3  # steps that shrink less than this suggest a singular Hessian
_LEAVING = 1.5  # a distance to a bound that grows by this factor is progress
_MODEL_ERROR = 0.9  # how much of the curvature term the Lagrangian may exceed its model by
_SLOPE_RANGE = 4  # a slope holds for this many times the distance to the nearest bound
_BOUND_NOISE_SHIFT = 100  # outweighs the noise that the fixed variables put into the Hessian
_UNMOVED = 10  # dx/dλ within this many times the tolerance of x is zero
# Conjugate gradients' tolerances: for a step, which the next one corrects; for a rough dx/dλ; and
# in the search for negative curvature.
_STEP_TOLERANCE, _ROUGH_TOLERANCE, _PROBE_TOLERANCE = 1e-3, 3e-3, 1e-6


class NewtonState(NamedTuple):
    running: Array
    converged: Array
    iter_num: Array
    setbacks: Array
    pieces: Array  # that meet at this point, and have been tried besides the first
    error: Array
    objective_scale: Array
    value_error: Array  # of the weighted sum
    degenerate: Array  # a direction in which second order cannot tell a minimum from a saddle
    weak: Array  # see `Move`
    rows: Array  # the objectives and the constraints
    tangent: Tangent

    def minimum(self, point: Point, status: Array) -> Minimum:
        maybe_tied = self.tangent.jumps.any() | (self.degenerate != 0).any() | self.weak
        error = jnp.where(self.converged, self.value_error, jnp.inf)
        return Minimum(point, self.rows, self.tangent, status, error, maybe_tied)


@dataclasses.dataclass(eq=False)
class ActiveSetNewton(Solver):
    """`lenient` and `keep_weak` are right only where a descent method has arrived.

    Attributes:
        lenient: forgive a Hessian that is indefinite in proportion to the residual.
        keep_weak: keep weakly active constraints in the working set. That hides the negative
            curvature across them, as of x·y on x, y >= 0.
        earlier_scale: that of the weighted sum on the way here.
        cautious: stop each step at the first constraint. That is slow, but does not overshoot.
        constant: the matrices of a quadratic program.
    """

    program: Program
    box: Box
    lenient: Array | bool = False
    keep_weak: Array | bool = False
    effort: Effort = EXACT
    earlier_scale: Array | float = 0.0
    cautious: Array | bool = False
    constant: Model | None = None

    def init_state(self, point: Point, weights: Array) -> NewtonState:
        zero, nothing = jnp.zeros((), weights.dtype), blank(self.program.q, point)
        return NewtonState(
            running=jnp.array(True),
            converged=jnp.array(False),
            iter_num=jnp.array(0),
            setbacks=jnp.array(0),
            pieces=jnp.array(0),
            error=zero + jnp.inf,
            objective_scale=zero,
            value_error=zero,
            degenerate=jnp.zeros_like(point.x),
            weak=jnp.array(False),
            rows=nothing.rows,
            tangent=nothing.tangent,
        )

    def update(self, point: Point, state: NewtonState, weights: Array) -> OptStep:
        here = self._evaluate(point, state, weights)
        model, magnitude = here.model, here.scaling.magnitude
        solve = factorize_kkt(model, here.scaling, here.point, here.shift, self.program.watch).solve
        response, step = self._solve(here, solve)
        unbounded = response.flat[0] & (jnp.abs(step.x) > self.box.typical).any()
        moved = move(
            self.program, self.box, here, weights, step, unbounded, self.keep_weak, self.cautious
        )
        new, settled = moved.point, moved.settled

        error, accurate = accuracy(here, step, state.error, self.program.noisy, self.effort.rough)
        sound = response.ok & jnp.isfinite(error) & jnp.isfinite(model.f).all()
        converged = sound & settled & accurate & ~unbounded
        pieces, fresh = state.pieces, ~settled
        if self.program.quadratic and moved.concave is not None:
            converged &= ~moved.concave.any()  # which only a false promise allows
        elif self.program.piece is not None and not self.program.quadratic:
            turned, left = other_sides(self.program, moved, pieces)
            left &= converged
            new, converged, fresh = select(left, turned, new), converged & ~left, fresh | left
            pieces = jnp.where(error < _LOCAL, pieces + left, 0)
        if self.program.dense:
            response = response._replace(
                dx=response.dx[:, 1:], dy=response.dy[:, 1:], flat=response.flat[1:]
            )
        else:
            response = self._respond(here, solve, converged)
            sound, converged = sound & response.ok, converged & response.ok

        stalled, trusted = error > STALL * state.error, jnp.array(True)
        if not self.program.quadratic:
            # From a singularity on a bound, as of √x, the steps start tiny and grow.
            gap = self._gap(point.x)
            stalled &= ~((gap < _LOCAL * magnitude) & (self._gap(new.x) > _LEAVING * gap)).any()
            trusted = (error < _LOCAL) | _follows_model(here, weights, moved) | self.cautious
        setbacks = state.setbacks + (stalled | ~settled)
        running = sound & ~converged & trusted & ~(unbounded & settled)
        running &= (setbacks <= _MAX_SETBACKS * (1 + 3 * self.cautious)) & (
            state.iter_num < _MAX_ITERATIONS
        )

        if self.program.sparsity is not None or self.program.piece is not None:
            # Among thousands of rows, blind exchanges seldom find the working set.
            left = jnp.where(here.point.active, model.c + model.normals.times(step.x), 0)
            solvable = is_consistent(here, step) | (
                largest(left) < _LOCAL * largest(model.c * here.point.active)
            )
            running &= self.keep_weak | (solvable & ~unbounded)
        running = tick(self.program.watch, running, 1)

        constrained = abs(model.normals).scaled(here.point.active).sum(0) != 0
        absent = ~(here.point.fixed | constrained) & (here.scaling.diagonal == 0)
        slow = error > _LINEAR_RATE * state.error
        return OptStep(
            select(running | converged, new, point),
            NewtonState(
                running=running,
                converged=converged,
                iter_num=state.iter_num + 1,
                setbacks=setbacks,
                pieces=pieces,
                error=jnp.where(fresh, jnp.inf, error),
                objective_scale=here.scaling.objective,
                value_error=value_error(here, weights, self.program.noisy),
                degenerate=jnp.where(slow, step.x / magnitude, absent),
                weak=moved.weak,
                rows=model.rows,
                tangent=_tangent(here, weights, response),
            ),
        )

    def _evaluate(self, point: Point, state: NewtonState, weights: Array) -> Iterate:
        x, tolerance = point.x, precision(point.x.dtype)
        piece = self.program.on(point.active, point.slope)
        model = linearize(piece, weights, x, point.y, self.constant)
        scaling = measure(
            model, self.box.magnitude(x), jnp.maximum(state.objective_scale, self.earlier_scale)
        )
        x_noise = tolerance.roundoff * jnp.abs(x)
        x_margin = tolerance.tight * scaling.resolution + x_noise
        # A slope says nothing beyond the nearest bound, where that of √x is infinite.
        within = jnp.minimum(x_margin, _SLOPE_RANGE * self._gap(x) + x_noise)
        c_margin = abs(model.normals).times(within)
        joining = self.program.without_kinks((model.c > c_margin) & (state.iter_num == 0))
        if self.program.kinks.size and point.slope is not None:
            # Exactly on its kink, ‖z‖ was given the slope 0 of an active one.
            exact = self.program.kinks.norms(
                jnp.abs(model.c[-point.slope.size :]) + abs(point.slope)
            )
            on_kink = (exact == 0) & (cast(Array, model.kink_weights) > 0)
            joining = joining.at[self.program.constraints :].set(on_kink)
        side = point.side if self.program.bounded else jnp.zeros_like(point.side)
        point = point._replace(active=point.active | joining, side=side)

        noise = jnp.zeros_like(x)
        if self.program.bounded:
            # A fixed variable is a rounding error off its bound, which is noise to the others.
            change = largest(jnp.where(point.fixed, model.gradient_size * scaling.newton_step, 0))
            noise = jnp.where(self.keep_weak, tolerance.roundoff * change / scaling.magnitude, 0)
        shift = _BOUND_NOISE_SHIFT * noise / scaling.magnitude
        if self.lenient is not False:
            forgiven = indefiniteness(model, point.fixed, scaling.magnitude)
            shift += jnp.where(self.lenient, forgiven, 0)
        model = model._replace(noise=model.noise + noise)
        return Iterate(point, model, scaling, x_margin, c_margin, shift)

    def _gap(self, x: Array) -> Array:
        return jnp.minimum(x - self.program.lower, self.program.upper - x)

    def _solve(self, here: Iterate, solve: Callable[..., Response]) -> tuple[Response, Step]:
        """The Newton step in column 0. A dense solve adds the response to each weight."""
        model, fixed = here.model, here.point.fixed
        # Round-off alone would send a linear variable a long way.
        idle = (model.curvature == 0) & (jnp.abs(model.gradient) <= ZERO_MULTIPLIER * model.noise)
        r = jnp.where(idle & ~fixed, 0, model.gradient)[:, None]
        r = jnp.column_stack([r, model.gradients.T]) if self.program.dense else r
        c = model.c
        if self.program.sparsity is not None:
            # Among dependent rows, round-off would send the multipliers a long way.
            noise = precision(c.dtype).roundoff * abs(model.normals).times(jnp.abs(here.point.x))
            c = jnp.where(jnp.abs(c) <= noise, 0, c)
        response = solve(r, jnp.pad(c[:, None], ((0, 0), (0, r.shape[1] - 1))), _STEP_TOLERANCE)
        dx, dy = response.dx[:, 0], response.dy[:, 0]
        z = jnp.zeros_like(dx)
        if self.program.bounded:
            z = jnp.where(fixed, -(r[:, 0] + model.hvp(dx) + model.normals.transposed_times(dy)), 0)
        return response, Step(dx, dy, z)

    def _respond(self, here: Iterate, solve: Callable[..., Response], needed: Array) -> Response:
        """The response to each weight, where that is worth waiting for the last iteration."""
        model, tolerance = here.model, precision(here.shift.dtype)
        r = jnp.where(self.effort.tangent, model.gradients.T, 0)
        tolerances = jnp.full(
            r.shape[1], jnp.where(self.effort.rough, _ROUGH_TOLERANCE, tolerance.tight)
        )
        if model.hessian is None:
            # One more column reaches any negative curvature that symmetry hides from the rest.
            direction = jnp.where(
                here.point.fixed, 0, here.scaling.length * generic_direction(here.shift)
            )
            r = jnp.column_stack([r, jnp.where(self.effort.rough, 0, model.hvp(direction))])
            tolerances = jnp.append(tolerances, max(tolerance.tight, _PROBE_TOLERANCE))
        return solve(
            jnp.where(needed, r, 0), jnp.zeros((model.c.size, r.shape[1]), r.dtype), tolerances
        )


def _follows_model(here: Iterate, weights: Array, moved: Move) -> Array:
    """Whether the Lagrangian has become about as low as the quadratic model promised."""
    model, step = here.model, moved.point.x - here.point.x
    coefficients = jnp.concatenate([weights, here.point.y])
    allowed = dot(model.gradient, step) + _MODEL_ERROR * jnp.abs(dot(step, model.hvp(step)))
    sizes = dot(jnp.abs(coefficients), jnp.abs(model.rows))
    sizes += dot(model.gradient_size, jnp.abs(step))
    rise = dot(coefficients, moved.rows - model.rows)
    return rise <= allowed + precision(step.dtype).roundoff * sizes


def _tangent(here: Iterate, weights: Array, response: Response) -> Tangent:
    own = slice(weights.size)
    dx, dy = take((response.dx, response.dy), (slice(None), own))
    gradients = jnp.where(here.point.fixed, 0, here.model.gradients)
    jacobian = dot(gradients, dx)
    # What Jᵢᵢ would be if no constraint held x back.
    unconstrained = positive_or(gradients * (gradients / here.scaling.diagonal), 0).sum(1)
    blocked = jnp.abs(jnp.diag(jacobian)) <= precision(weights.dtype).eps * unconstrained
    # Objectives that share a minimiser have gradients of pure round-off there.
    unopposed = (jnp.abs(dx * weights) <= _UNMOVED * here.x_margin[:, None]).all()
    still = blocked | (unopposed & (weights > 0))
    return Tangent(dx, dy, jacobian, still, response.flat[own] & ~still)
