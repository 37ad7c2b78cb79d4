"""Evidence on whether a program is convex, which decides how many starts it gets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.conjugate_gradients import conjugate_gradients
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .peaks import is_concave
from .point import Box
from .starts import spread_x

SMALL = 64  # variables: up to here a problem gets restarts by default
_RESTARTS = {"quadratic": 0, "convex": 4, "other": 24}
_POINTS, _STEPS = {True: 4, False: 1}, {True: 24, False: 8}  # for small problems, and for others
_GROUPS = 8  # of inequalities, whose sums are tested


class Convexity(NamedTuple):
    convex: (
        Array  # no function showed negative curvature or a concave kink, and no equality any at all
    )
    restarts: Array  # how many starts it should get besides `x0`


def convexity(program: Program, box: Box, restarts: int | None) -> Convexity:
    """Runs conjugate gradients on each function's Hessian, at `x0` and a few other points."""
    # Far from where its author meant it to run, an integrator may take for ever.
    small, root = program.n <= SMALL and not program.noisy, precision(program.dtype).root
    count = 0 if program.noisy else _POINTS[small]
    others = jax.vmap(lambda index: spread_x(program, box, index))(np.arange(count))
    magnitude, direction = box.magnitude(program.x0), generic_direction(program.x0)
    length = jnp.where(box.movable, magnitude, 0)
    points = jax.vmap(program.with_tops)(jnp.vstack([box.clip(program.x0), others]))

    def examine(coefficients: Array, x: Array) -> tuple[Array, Array, Array]:
        relaxed = program.relaxed()
        if size := program.kinks.size:  # a kink's own curvature is judged by its weight
            sides = program.kinks.directions(relaxed(x)[-size:])
            relaxed = relaxed.holding(held=jnp.ones(size, bool), slope=sides)
        slope, hvp = jax.linearize(jax.grad(lambda x: dot(coefficients, relaxed(x))), x)
        image = length * hvp(length * direction)
        noise = root * positive_or(largest(image) + largest(length * slope), 1)
        definite = conjugate_gradients(
            lambda v: length * hvp(length * v) + noise * v,
            direction,
            root,
            min(program.n + 2, _STEPS[small or program.matrix_free]),
        ).definite
        if program.kinks.size:
            moves = jax.jvp(relaxed, (x,), (length * direction,))[1][-program.kinks.size :]
            definite &= (relaxed.weigh(x, coefficients)[1] * jnp.abs(moves) >= -noise).all()
        if program.peaks.size:
            definite &= ~is_concave(program, slope, noise / length, coefficients[program.q :]).any()
        return definite | ~jnp.isfinite(image).all(), image, noise

    def at_all(coefficients: Array) -> tuple[Array, Array]:
        definite, images, noise = jax.vmap(examine, (None, 0))(coefficients, points)
        return definite.all(), largest(images - images[0]) <= noise.min()

    sums = _sums(program)
    convex, constant = jax.vmap(at_all)(sums) if small else jax.lax.map(at_all, sums)
    if restarts is None and small:
        few = jnp.where(constant.all(), _RESTARTS["quadratic"], _RESTARTS["convex"])
        return Convexity(convex.all(), jnp.where(convex.all(), few, _RESTARTS["other"]))
    return Convexity(convex.all(), jnp.array(restarts or 0))


def _sums(program: Program) -> Array:
    """Coefficients of the functions that are all convex if the program is."""
    q, count = program.q, program.inequalities
    group = jnp.concatenate([jnp.arange(q), q + jnp.arange(count) % _GROUPS])
    sums = (group == jnp.arange(q + min(count, _GROUPS))[:, None]).astype(program.dtype)
    sums = jnp.pad(sums, ((0, 0), (0, program.m - count)))
    if not program.equalities:
        return sums
    mixed = generic_direction(sums[0, : program.equalities])
    mixed = jnp.pad(mixed, (q + count, program.kinks.size))
    return jnp.vstack([sums, mixed, -mixed])
