"""Trust-region Newton–CG (Nocedal and Wright, algorithms 4.1 and 7.2), which forms no matrix.

It follows negative curvature to the edge of the region, so it suits problems that are not convex
and are badly conditioned, as networks are. A variable that the gradient presses against its bound
is held, and the step is projected onto the box.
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
from .point import Box
from .quadratic import linearize, measure

_MAX_ITERATIONS = 400
_MAX_PRODUCTS = 2_000  # in one iteration
_FORCING = 0.3  # the loosest tolerance of conjugate gradients; it falls with the gradient's root
# The ratio of the actual to the predicted gain: to accept a step, to keep the radius, to widen it.
_ACCEPTED, _POOR, _GOOD = 1e-2, 0.25, 0.75
_SHRINK, _GROW = 0.25, 2
_VALUE_NOISE = 100  # times round-off: a smaller gain is measured by the slopes instead
_LAST_GAIN = 10
_RUNAWAY = 1e4  # times the distance at which the scaling was meant to hold


class TrustRegionState(NamedTuple):
    running: Array
    status: Array
    iter_num: Array
    origin: Array
    radius: Array  # the root of a change in the weighted sum
    first_slope: Array
    scale: Array  # of the weighted sum, on the way


@dataclasses.dataclass(eq=False)
class TrustRegion(Solver):
    program: Program
    box: Box

    def init_state(self, x: Array, weights: Array) -> TrustRegionState:
        zero, status = jnp.zeros((), x.dtype), jnp.int32(Status.NOT_CONVERGED)
        return TrustRegionState(jnp.array(True), status, jnp.array(0), x, zero, zero, zero)

    def update(self, x: Array, state: TrustRegionState, weights: Array) -> OptStep:
        program, box, tolerance = self.program, self.box, precision(x.dtype)
        model = linearize(program, weights, x, x[:0])
        scaling = measure(model, box.magnitude(x), state.scale)
        held = jnp.where(model.gradient > 0, x <= box.lower, x >= box.upper) | ~box.movable
        length = jnp.where(held, 0, positive_or(jax.lax.rsqrt(scaling.diagonal), 0))
        gradient = jnp.where(held, 0, length * model.gradient)
        slope, scale = norm(gradient), total_scale(model, scaling, held)
        first_slope = jnp.maximum(jnp.maximum(state.first_slope, slope), jnp.sqrt(scale))
        radius = jnp.where(state.iter_num == 0, first_slope, state.radius)

        found = conjugate_gradients(
            lambda v: jnp.where(held, 0, length * model.hvp(length * v)),
            -gradient,
            jnp.minimum(_FORCING, jnp.sqrt(positive_or(slope / first_slope, 1))),
            _MAX_PRODUCTS,
            radius,
            program.watch,
        )
        trial = box.clip(x + length * found.x)
        step = trial - x
        predicted = dot(found.x, found.residual - gradient) / 2
        unprojected = predicted
        if program.bounded:
            predicted = -dot(step, jnp.where(held, 0, model.gradient + model.hvp(step) / 2))
        value, arriving = jax.value_and_grad(lambda x: dot(weights, program(x)))(trial)
        noise = _VALUE_NOISE * tolerance.roundoff * dot(weights, jnp.abs(model.f))
        actual = dot(weights, model.f) - value
        by_slopes = -dot(step, jnp.where(held, 0, model.gradient + arriving)) / 2
        actual = jnp.where(jnp.abs(actual) + predicted < noise, by_slopes, actual)
        ratio = jnp.where(predicted > 0, actual / predicted, 0)
        accepted = ratio > _ACCEPTED

        # A step that gains this little leaves next to nothing for Newton's method.
        goal = _LAST_GAIN * decrement_goal(x.dtype, program.noisy, True) * scale
        arrived = ~(unprojected > goal) & found.inside | ~(radius**2 > tolerance.eps**2 * scale)
        endings = {
            Status.NOT_FINITE: ~jnp.isfinite(slope + dot(weights, model.f) + unprojected),
            Status.UNBOUNDED: largest((trial - state.origin) / box.magnitude(state.origin))
            * accepted
            > _RUNAWAY,
            Status.SUCCESS: arrived,
        }
        status = jnp.select(list(endings.values()), list(endings), Status.NOT_CONVERGED)
        running = (status == Status.NOT_CONVERGED) & (state.iter_num < _MAX_ITERATIONS)
        wider = jnp.where((ratio > _GOOD) & ~found.inside, _GROW * radius, radius)
        return OptStep(
            jnp.where(accepted, trial, x),
            TrustRegionState(
                tick(program.watch, running, 1),
                status.astype(jnp.int32),
                state.iter_num + 1,
                state.origin,
                jnp.where(ratio > _POOR, wider, _SHRINK * norm(found.x)),
                first_slope,
                scaling.objective,
            ),
        )
