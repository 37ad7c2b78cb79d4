"""Newton's method on the active set: fast from a good start, exact at the end, and the only
judge of success.

Each iteration solves the KKT equations of the current active set, then adds what the step
violates and releases what has no positive multiplier. The same factorisation gives dx/dλ. It
takes full steps only, and gives up quickly when they misbehave.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._arrays import largest, positive_or, precision, select
from .._linalg import dot
from .._program import Program
from .base import OptStep, Solver
from .kkt import Response, kkt_solver
from .model import Box, Model, Point, Units, lenience, linearize, measure

_MAX_ITERATIONS = 120  # x⁴ converges linearly, and takes half of these
_MAX_SETBACKS = 12


class Tangent(NamedTuple):
    """Derivatives of a solution with respect to the weights, which run along the last axis."""

    point: Point
    f: Array  # J
    still: Array  # for each objective: its column of J is zero, to the problem's own scale
    jumps: Array  # for each objective: its column of J is infinite


class NewtonState(NamedTuple):
    running: Array
    converged: Array
    iter_num: Array
    setbacks: Array
    error: Array
    energy: Array
    doubt: Array  # a direction in which second order cannot tell a minimum from a saddle
    rows: Array  # the objectives and the constraints
    tangent: Tangent


@dataclasses.dataclass(eq=False)
class ActiveSetNewton(Solver):
    program: Program
    box: Box
    # Keeping constraints with zero multipliers active hides negative curvature across them. That
    # is right only where a descent method has arrived at them, as with x·y on x, y >= 0.
    keep_weak: Array | bool = False
    lenient: Array | bool = False

    def init_state(self, point: Point, weights: Array) -> NewtonState:
        q, dtype = weights.size, weights.dtype
        zero, flags = jnp.zeros((), dtype), jnp.zeros(q, bool)
        columns = Point(*(jnp.zeros((part.size, q), dtype) for part in point))
        return NewtonState(
            running=jnp.array(True),
            converged=jnp.array(False),
            iter_num=jnp.array(0),
            setbacks=jnp.array(0),
            error=zero + jnp.inf,
            energy=zero,
            doubt=jnp.zeros_like(point.x),
            rows=jnp.zeros(q + point.y.size, dtype),
            tangent=Tangent(columns, jnp.zeros((q, q), dtype), flags, flags),
        )

    def update(self, point: Point, state: NewtonState, weights: Array) -> OptStep:
        program, box, (x, y, z) = self.program, self.box, point
        tolerance = precision(x.dtype)
        model = linearize(program, weights, x, y)
        reach = box.reach(x)
        units = measure(model, reach, state.energy)
        slopes = jnp.abs(model.normals)
        x_margin = tolerance.tight * units.resolution + tolerance.roundoff * jnp.abs(x)
        c_margin = dot(slopes, x_margin)
        active = program.is_equality | (y > 0) | ((model.c > c_margin) & (state.iter_num == 0))
        held = z != 0 if program.bounded else jnp.zeros(x.shape, bool)

        # Column 0 is the Newton step, and the others are the responses to the weights.
        gradient = dot(weights, model.gradients) + dot(y, model.normals)
        r = jnp.column_stack([gradient, model.gradients.T])
        c = jnp.pad(model.c[:, None], ((0, 0), (0, program.q)))
        extra = jnp.where(
            self.lenient, lenience(model, jnp.where(held, 0, jnp.abs(gradient)), reach), 0
        )
        response = kkt_solver(model, units, active, held, y, extra)(r, c)
        dz = jnp.zeros_like(r)
        if program.bounded:
            pushed = r + _curve_columns(model, response.dx) + dot(model.normals.T, response.dy)
            dz = jnp.where(held[:, None], -pushed, 0)
        dx = response.dx[:, 0]
        stepped = Point(x + dx, y + response.dy[:, 0], dz[:, 0])
        new = self._next_active_set(point, stepped, model, active, x_margin, c_margin)
        settled = ((new.y != 0) | program.is_equality) == active
        settled = settled.all() & (jnp.sign(new.z) == jnp.sign(z)).all()

        def infeasibility(c: Array) -> Array:
            noise = tolerance.roundoff * dot(slopes, jnp.abs(x))
            return _excess(jnp.where(active, c, 0), noise, dot(slopes, units.resolution))

        violation = infeasibility(model.c)
        consistent = infeasibility(model.c + dot(model.normals, dx)) <= tolerance.tight
        error = jnp.maximum(
            _excess(dx, tolerance.roundoff * jnp.abs(x), units.resolution), violation
        )
        residual = jnp.where(held, 0, jnp.abs(gradient + dot(response.dy[:, 0], model.normals)))
        # Through the multipliers, one variable's round-off reaches all that share a constraint.
        links = jnp.where(active[:, None] & ~held, slopes * units.length, 0)
        y_noise = dot(links, model.noise * units.length) / (links**2).sum(1)
        noise = model.noise + dot(positive_or(y_noise, 0), slopes)
        at_roundoff = (residual <= noise).all() & (violation <= tolerance.tight)
        stalled = error > 0.9 * state.error
        small = at_roundoff | (error <= jnp.where(stalled, tolerance.loose, tolerance.tight))
        # Beside a singularity, as of x log x, steps are short although the gradient is not.
        work = largest(jnp.where(held, 0, model.force * reach)) + units.energy
        balanced = (residual <= noise + 10 * tolerance.loose * work / reach).all()
        sliding = response.flat[0] & (jnp.abs(dx) > box.typical).any()
        sound = response.ok & jnp.isfinite(error) & jnp.isfinite(model.f).all()
        converged = sound & settled & consistent & small & balanced & ~sliding

        # Away from such a singularity the steps start tiny and grow, which is progress.
        escaping = (error > 1.5 * state.error) & (error < 0.5)
        setbacks = state.setbacks + ((stalled & ~escaping) | ~settled)
        trusted = (error < 1e-3) | self._lowers_lagrangian(model, weights, point, new.x, gradient)
        running = sound & ~converged & trusted & ~(sliding & settled)
        running &= (setbacks <= _MAX_SETBACKS) & (state.iter_num < _MAX_ITERATIONS)

        dormant = ~held & (units.stiffness == 0) & (largest(model.normals, 0) == 0)
        creeping = (error > 0.3 * state.error) & ~stalled
        columns = Point(response.dx[:, 1:], response.dy[:, 1:], dz[:, 1:])
        return OptStep(
            select(running | converged, new, point),
            NewtonState(
                running=running,
                converged=converged,
                iter_num=state.iter_num + 1,
                setbacks=setbacks,
                error=jnp.where(settled, error, jnp.inf),
                energy=units.energy,
                doubt=jnp.where(creeping, dx / reach, dormant),
                rows=jnp.concatenate([model.f, model.c]),
                tangent=_tangent(model, units, weights, columns, response, x_margin),
            ),
        )

    def _next_active_set(
        self, old: Point, new: Point, model: Model, active: Array, x_margin: Array, c_margin: Array
    ) -> Point:
        box, marker = self.box, precision(old.x.dtype).tiny
        predicted = model.c + dot(model.normals, new.x - old.x)
        # A dependent row that turns out slack has spoilt the other multipliers: release it alone.
        spare = active & (predicted < -c_margin) & ~self.program.is_equality
        weak = jnp.where(spare.any(), -jnp.inf, jnp.where(self.keep_weak, -4, 4) * model.noise)
        pull = new.y[:, None] * jnp.abs(model.normals)
        stays = active & ~spare & (pull > weak).any(1) & (pull >= -jnp.abs(weak)).all(1)
        y = jnp.where(stays, jnp.maximum(new.y, marker), (predicted > c_margin) * marker)
        y = jnp.where(self.program.is_equality, new.y, y).astype(old.y.dtype)
        if not self.program.bounded:
            return Point(new.x, y, old.z)

        side = jnp.sign(old.z)
        crossed = (new.x > box.upper + x_margin) * marker - (new.x < box.lower - x_margin) * marker
        z = jnp.where(side * new.z > weak, side * jnp.maximum(side * new.z, marker), 0)
        z = jnp.where(side == 0, crossed, z)
        z = jnp.where(box.lower < box.upper, z, jnp.where(new.z == 0, marker, new.z))
        return Point(box.clip(new.x), y, z.astype(old.z.dtype))

    def _lowers_lagrangian(
        self, model: Model, weights: Array, point: Point, x: Array, gradient: Array
    ) -> Array:
        """Whether the step to x does about as well as the quadratic model promised."""
        coefficients, rows = (
            jnp.concatenate([weights, point.y]),
            jnp.concatenate([model.f, model.c]),
        )
        step = x - point.x
        allowed = dot(gradient, step) + 0.9 * jnp.abs(dot(step, model.curve(step)))
        sizes = dot(jnp.abs(coefficients), jnp.abs(rows)) + dot(model.force, jnp.abs(step))
        rise = dot(coefficients, self.program(x) - rows)
        return rise <= allowed + precision(x.dtype).roundoff * sizes


def _curve_columns(model: Model, columns: Array) -> Array:
    if model.hessian is None:
        return jnp.stack([model.curve(column) for column in columns.T], axis=1)
    return dot(model.hessian, columns)


def _excess(values: Array, noise: Array, unit: Array) -> Array:
    """The largest of `values`, beyond their noise, in their units."""
    return largest(jnp.where(jnp.abs(values) <= noise, 0, values / positive_or(unit, 0)))


def _tangent(
    model: Model, units: Units, weights: Array, columns: Point, response: Response, x_margin: Array
) -> Tangent:
    jacobian = dot(model.gradients, columns.x)
    # What Jᵢᵢ would be if no constraint held x back.
    unhindered = positive_or(model.gradients * (model.gradients / units.stiffness), 0).sum(1)
    blocked = jnp.abs(jnp.diag(jacobian)) <= precision(weights.dtype).eps * unhindered
    unopposed = (jnp.abs(columns.x * weights) <= 10 * x_margin[:, None]).all()
    jumps = response.flat[1:] & ~blocked
    still = blocked | (unopposed & (weights > 0))
    return Tangent(columns, jacobian, still, jumps & ~still)
