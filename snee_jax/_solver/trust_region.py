"""Trust-region Newton–CG (Nocedal and Wright, algorithms 4.1 and 7.2), which forms no matrix.

It follows negative curvature to the edge of the region, so it suits problems that are not convex
and are badly conditioned, as networks are. A variable that the gradient presses against its bound
is held, and the step is projected onto the box. The variables are scaled by the root of the
Hessian's diagonal, so a radius is the root of a change in the weighted sum.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.conjugate_gradients import conjugate_gradients
from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .._results import Status
from .._runtime.progress import tick
from .base import OptStep, Solver
from .convergence import decrement_goal, total_scale
from .minimum import first_status
from .model import Model, linearize
from .point import Box
from .scaling import measure
from .settings import TRUST_REGION as SETTINGS


class TrustRegionState(NamedTuple):
    running: Array
    status: Array  # UNBOUNDED means only that x has left the range where the scaling holds
    iter_num: Array
    origin: Array  # x at the start
    radius: Array
    steepest: Array  # the largest norm of the scaled gradient so far
    scale: Array  # of the weighted sum, on the way


@dataclasses.dataclass(eq=False)
class TrustRegion(Solver):
    """Minimises weights · f within the bounds."""

    program: Program
    box: Box

    labels = ("The trust-region method", "radius")

    def logged(self, x: Array, state: TrustRegionState) -> tuple[Array, Array]:
        return x, state.radius

    def init_state(self, x: Array, weights: Array) -> TrustRegionState:
        zero = jnp.zeros((), x.dtype)
        status = jnp.int32(Status.NOT_CONVERGED)
        return TrustRegionState(jnp.array(True), status, jnp.array(0), x, zero, zero, zero)

    def update(self, x: Array, state: TrustRegionState, weights: Array) -> OptStep:
        program = self.program
        box = self.box

        # The scaled model of the variables that are free.
        model = linearize(program, weights, x, x[:0])
        scaling = measure(model, box, x, state.scale)
        held = jnp.where(model.gradient > 0, x <= box.lower, x >= box.upper) | ~box.movable
        length = jnp.where(held, 0, positive_or(jax.lax.rsqrt(scaling.diagonal), 0))
        gradient = jnp.where(held, 0, length * model.gradient)
        slope = norm(gradient)
        scale = total_scale(model, scaling, held)
        steepest = jnp.maximum(jnp.maximum(state.steepest, slope), jnp.sqrt(scale))
        radius = jnp.where(state.iter_num == 0, steepest, state.radius)

        # Its least value in the region, by Steihaug's conjugate gradients.
        found = conjugate_gradients(
            lambda v: jnp.where(held, 0, length * model.hvp(length * v)),
            -gradient,
            jnp.minimum(SETTINGS.forcing, jnp.sqrt(positive_or(slope / steepest, 1))),
            SETTINGS.max_products,
            radius,
            program.watch,
        )
        gain = dot(found.x, found.residual - gradient) / 2
        trial = box.clip(x + length * found.x)

        ratio = self._gain_ratio(model, weights, held, x, trial, gain)
        is_accepted = ratio > SETTINGS.accepted
        wider = jnp.where((ratio > SETTINGS.good) & ~found.inside, SETTINGS.grow * radius, radius)
        next_radius = jnp.where(ratio > SETTINGS.poor, wider, SETTINGS.shrink * norm(found.x))

        # A step that gains as little as this leaves next to nothing for Newton's method.
        goal = SETTINGS.last_gain * decrement_goal(x.dtype, program.noisy, True) * scale
        has_collapsed = ~(radius**2 > precision(x.dtype).eps ** 2 * scale)
        travel = largest((trial - state.origin) / box.magnitude(state.origin))
        endings = {
            Status.NOT_FINITE: ~jnp.isfinite(slope + dot(weights, model.f) + gain),
            Status.UNBOUNDED: is_accepted & (travel > SETTINGS.runaway),
            Status.SUCCESS: (found.inside & ~(gain > goal)) | has_collapsed,
        }
        status = first_status(endings)
        running = (status == Status.NOT_CONVERGED) & (state.iter_num < SETTINGS.max_iterations)
        new = TrustRegionState(
            running=tick(program.watch, running, 1),
            status=status,
            iter_num=state.iter_num + 1,
            origin=state.origin,
            radius=next_radius,
            steepest=steepest,
            scale=scaling.objective,
        )
        return OptStep(jnp.where(is_accepted, trial, x), new)

    def _gain_ratio(
        self, model: Model, weights: Array, held: Array, x: Array, trial: Array, gain: Array
    ) -> Array:
        """The actual gain over the predicted one. `gain` is the model's, before any projection."""
        step = trial - x
        predicted = gain
        if self.program.bounded:
            predicted = -dot(step, jnp.where(held, 0, model.gradient + model.hvp(step) / 2))

        value, gradient = jax.value_and_grad(lambda x: dot(weights, self.program(x)))(trial)
        by_values = dot(weights, model.f) - value
        by_slopes = -dot(step, jnp.where(held, 0, model.gradient + gradient)) / 2
        roundoff = precision(x.dtype).roundoff * dot(weights, jnp.abs(model.f))
        is_noise = jnp.abs(by_values) + predicted < SETTINGS.value_noise * roundoff
        return jnp.where(predicted > 0, jnp.where(is_noise, by_slopes, by_values) / predicted, 0)
