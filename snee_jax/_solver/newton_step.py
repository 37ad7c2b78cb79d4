"""One step of Newton's method: the iterate, its KKT equations, and dx/dλ from the same factors."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import diagonal_of, dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._runtime.trees import take
from .kkt import KKTSolve, Response
from .minimum import Effort, Tangent
from .model import Model
from .point import Box, Point
from .scaling import Scaling
from .settings import NEWTON


class Iterate(NamedTuple):
    """What is known at a point."""

    point: Point
    model: Model
    scaling: Scaling
    x_margin: Array  # a change in x that is too small to matter
    c_margin: Array  # likewise in each constraint


class Step(NamedTuple):
    """The solution of the working set's KKT equations."""

    x: Array
    y: Array
    z: Array  # the bounds' multipliers after it: negative on a lower bound, positive on an upper
    is_ray: Array  # it runs far along a direction without curvature, so only its direction counts
    ok: Array  # the reduced Hessian is semidefinite


def with_margins(program: Program, point: Point, model: Model, scaling: Scaling) -> Iterate:
    tolerance = precision(program.dtype)
    x_noise = tolerance.roundoff * jnp.abs(point.x)
    x_margin = tolerance.tight * scaling.resolution + x_noise
    # A slope says nothing far beyond the nearest bound, where that of √x is infinite.
    reach = NEWTON.slope_range * gap_to_bounds(program, point.x) + x_noise
    slopes = abs(model.jacobian)
    c_margin = slopes.times(jnp.minimum(jnp.where(point.fixed, x_noise, x_margin), reach))
    if program.bounded:
        # Fixed variables add only their round-off, however steep a constraint is in them. But a
        # constraint of variables that are all fixed at zero still has that of its constant.
        least = slopes.times(jnp.minimum(tolerance.eps * scaling.resolution, reach))
        has_free = slopes.times((~point.fixed).astype(program.dtype)) > 0
        c_margin = jnp.where(has_free, c_margin, jnp.maximum(c_margin, least))
    return Iterate(point, model, scaling, x_margin, c_margin)


def gap_to_bounds(program: Program, x: Array) -> Array:
    return jnp.minimum(x - program.lower, program.upper - x)


def with_violated_rows(program: Program, here: Iterate, is_first: Array) -> Iterate:
    """Adds to the working set the constraints that a start violates, and the kinks that x is on."""
    point = here.point
    joining = program.without_kinks((here.model.c > here.c_margin) & is_first)
    if program.kinks.size and point.slope is not None:
        # Exactly on its kink, ‖z‖ was given the slope 0 of an active one.
        z = here.model.c[program.kink_rows]
        is_on_kink = program.kinks.norms(jnp.abs(z) + jnp.abs(point.slope)) == 0
        is_convex = cast(Array, here.model.kink_weights) > 0
        joining = joining.at[program.kink_rows].set(is_on_kink & is_convex)
    side = point.side if program.bounded else jnp.zeros_like(point.side)
    return here._replace(point=point._replace(active=point.active | joining, side=side))


def bound_noise(here: Iterate) -> Array:
    """The noise in the gradient that comes of each fixed variable lying an ulp off its bound."""
    changes = here.model.gradient_size * here.scaling.newton_step
    change = largest(jnp.where(here.point.fixed, changes, 0))
    return precision(change.dtype).roundoff * change / here.scaling.magnitude


def newton_step(
    program: Program, box: Box, here: Iterate, solve: KKTSolve
) -> tuple[Step, Response]:
    """Solves H dx + Aᵀ dy = −∇L and A dx = −c, over the working set.

    Also gives the response to each weight, if the matrices are dense. There it is nearly free.
    """
    model = here.model
    fixed = here.point.fixed
    # Round-off alone would send a linear variable a long way.
    is_noise = jnp.abs(model.gradient) <= NEWTON.zero_multiplier * model.noise
    gradient = jnp.where((model.curvature == 0) & is_noise & ~fixed, 0, model.gradient)
    c = model.c
    if program.sparsity is not None:
        # Among dependent rows, round-off would send the multipliers a long way.
        noise = precision(c.dtype).roundoff * abs(model.jacobian).times(jnp.abs(here.point.x))
        c = jnp.where(jnp.abs(c) <= noise, 0, c)

    more = program.q if program.dense else 0
    r = jnp.column_stack([gradient, model.gradients[:more].T])
    c = jnp.pad(c[:, None], ((0, 0), (0, more)))
    dx, dy, flat, ok, load = solve(r, c, NEWTON.cg_for_step)

    z = jnp.zeros_like(gradient)
    if program.bounded:
        pressure = gradient + model.hvp(dx[:, 0]) + model.jacobian.transposed_times(dy[:, 0])
        z = jnp.where(fixed, -pressure, 0)
    is_ray = flat[0] & (jnp.abs(dx[:, 0]) > box.typical).any()
    response = Response(dx[:, 1:], dy[:, 1:], flat[1:], ok, load[:, 1:])
    return Step(dx[:, 0], dy[:, 0], z, is_ray, ok), response


def response_to_weights(here: Iterate, solve: KKTSolve, effort: Effort, needed: Array) -> Response:
    """The same response where it takes a solve of its own, and so waits until it is `needed`."""
    model = here.model
    tolerance = precision(model.rows.dtype)
    r = jnp.where(effort.tangent, model.gradients.T, 0)
    tolerances = jnp.full(
        r.shape[1], jnp.where(effort.inexact, NEWTON.cg_for_inexact_tangent, tolerance.tight)
    )
    if model.hessian is None:
        # One more column reaches any negative curvature that symmetry hides from the rest.
        generic = here.scaling.length * generic_direction(here.point.x)
        image = model.hvp(jnp.where(here.point.fixed, 0, generic))
        r = jnp.column_stack([r, jnp.where(effort.inexact, 0, image)])
        tolerances = jnp.append(tolerances, max(tolerance.tight, NEWTON.cg_for_curvature))
    c = jnp.zeros((model.c.size, r.shape[1]), r.dtype)
    return solve(jnp.where(needed, r, 0), c, tolerances)


def tangent(here: Iterate, weights: Array, response: Response) -> Tangent:
    """dx/dλ, dy/dλ and J = ∇f dx/dλ, with the columns of J that are zero or unbounded."""
    columns = slice(weights.size)
    dx, dy = take((response.dx, response.dy), (slice(None), columns))
    gradients = jnp.where(here.point.fixed, 0, here.model.gradients)
    df = dot(gradients, dx)

    # What Jᵢᵢ would be if no constraint held x back.
    unconstrained = positive_or(gradients * (gradients / here.scaling.diagonal), 0).sum(1)
    is_blocked = jnp.abs(diagonal_of(df)) <= precision(weights.dtype).eps * unconstrained
    if here.model.c.size:
        # Jᵢᵢ = −dxᵀ H dx. If dx is only what the constraints let through by round-off, the left
        # side is of first order in that, and the right side of second.
        curvature = diagonal_of(dot(jax.vmap(here.model.hvp)(dx.T), dx))
        is_leak = jnp.abs(curvature) < precision(weights.dtype).loose * jnp.abs(diagonal_of(df))
        is_blocked |= is_leak & ~response.flat[columns]
    # Objectives that share a minimiser have gradients of pure round-off there.
    is_shared = (jnp.abs(dx * weights) <= NEWTON.zero_tangent * here.x_margin[:, None]).all()
    is_zero = is_blocked | (is_shared & (weights > 0))
    return Tangent(dx, dy, df, is_zero, response.flat[columns] & ~is_zero, jnp.array(False))
