"""The MCF near one solution: the log column norms of J, the boundaries, and their slopes.

A boundary of a critical region is where the active set changes. A limit on an objective counts as
one too, and so does the place where another local minimum takes over. The MCF jumps at a boundary,
and knees often lean on one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, norm
from .._numerics.vectors import largest, positive_or
from .._pareto.smooth import Smooth
from .._runtime.arrays import xp
from .._runtime.trees import frozen
from .._solver import Box, Point


class Landscape(NamedTuple):
    """Slopes have a last axis over the weights, and sum to zero along it."""

    logs: Array  # centred, so log MCF = logs.max() − logs.min()
    slopes: Array
    margins: Array  # to first order, the distance in weights to each boundary
    normals: Array  # the margins' slopes, of length 1


def region(program: Program, box: Box, point: Point) -> Array:
    """Which side of each boundary a solution is on. It takes rows of them too."""
    sides = [point.active[..., : program.inequalities]]
    if program.bounded:
        sides.append(point.side * box.movable)
    if program.kinks.size and point.slope is not None:
        kinks = program.kinks
        active = point.active[..., program.constraints :]
        sign = xp.sign(point.slope) * (kinks.widths == 1)
        sides.append(xp.where(active, 2, sign)[..., kinks.is_first])
    return xp.concatenate([side.astype(jnp.int8) for side in sides], -1)


def survey(smooth: Smooth) -> Landscape:
    """The landscape at a solution. Its last boundary, that of a competitor, is left far away.

    The slopes need no linear solve. Along the solution's tangent, the Lagrangian has the same
    derivatives as the optimal value up to the third (Wigner's 2n + 1 rule), and J is the second.
    """
    problem = smooth.problem
    dx, dy = smooth.columns
    program = problem.program
    here = jnp.zeros_like(problem.weights)
    directions = jnp.eye(program.q, dtype=here.dtype)

    def moved(step: Array) -> Smooth:
        unknowns = (smooth.unknowns[0] + dot(dx, step), smooth.y + dot(dy, step))
        return Smooth(problem._replace(weights=problem.weights + step), unknowns, smooth.columns)

    def value(step: Array) -> Array:
        there = moved(step)
        return there.problem.lagrangian(there.x, there.y)

    def third_derivative(first: Array, second: Array) -> Array:
        def bend(step: Array) -> Array:
            return jax.jvp(jax.grad(value), (step,), (first,))[1]

        return jax.jvp(bend, (here,), (second,))[1]

    # d log ‖Jᵢ‖ = Jᵢ · dJᵢ / ‖Jᵢ‖², and dJ is the third derivative.
    jacobian = smooth.jacobian()
    size = frozen(positive_or(largest(jacobian), 1))
    norms = norm(jacobian / size)[:, None]
    slopes = jax.vmap(third_derivative)(directions, jacobian / size / norms) / size / norms
    logs = jnp.log(norms[:, 0])

    # Each margin, divided by the length of its slope.
    margins, normals = jax.vmap(
        lambda direction: jax.jvp(lambda step: _margins(moved(step)), (here,), (direction,)),
        out_axes=(None, 1),
    )(directions)
    steepest = frozen(positive_or(largest(normals, 1), 1))
    normals = _centred(normals / steepest[:, None], 1)
    steepness = frozen(norm(normals))
    moving = (steepness > 0) & jnp.isfinite(margins)
    steepness = jnp.where(moving, steepness, 1)
    return Landscape(
        _centred(logs, 0),
        _centred(_centred(slopes, 0), 1),
        jnp.append(jnp.where(moving, margins / steepest / steepness, 1), 1),
        jnp.pad(jnp.where(moving[:, None], normals / steepness[:, None], 0), ((0, 1), (0, 0))),
    )


def with_jump(landscape: Landscape, weights: Array, lead: Array) -> Landscape:
    """Sets the last boundary: where the least weighted sum passes to a competing minimum.

    `lead` is that minimum's objectives less ours, so the margin is weights · lead. By the envelope
    theorem, `lead` is also its slope.
    """
    normal = _centred(lead, 0)
    steepness = frozen(norm(normal))
    real = steepness > 0
    steepness = positive_or(steepness, 1)
    return landscape._replace(
        margins=landscape.margins.at[-1].set(jnp.where(real, dot(weights, lead) / steepness, 1)),
        normals=landscape.normals.at[-1].set(jnp.where(real, normal / steepness, 0)),
    )


def _margins(smooth: Smooth) -> Array:
    """For each boundary: its multiplier's room if it is active, and otherwise its slack."""
    program, weights, point, _ = smooth.problem
    piece = smooth.problem.piece
    x = smooth.x
    y = jnp.where(point.active, smooth.y, 0)
    rows = piece(x)
    c = rows[program.q :]
    margins = [jnp.where(point.active, y, -c)[: program.inequalities]]
    if program.max_terms.size:  # a lone active index stays, whatever its multiplier
        alone = (program.max_terms.total(point.active[program.max_rows]) == 1) & point.active[
            program.max_rows
        ]
        margins[0] = margins[0].at[program.max_rows].multiply(~alone)
    if program.bounded:
        below = x - program.lower
        above = program.upper - x
        slack = jnp.where(below < above, below, above)
        margins.append(jnp.where(point.fixed, -point.side * smooth.gradient(), slack))
    if program.kinks.size and point.slope is not None:
        kinks = program.kinks
        own = slice(program.constraints, None)
        room = piece.weigh(x, jnp.concatenate([weights, y]))[1] - kinks.norms(y[own])
        # A kink without weight has no slope on record, and so makes no boundary.
        slack = jnp.where(kinks.widths == 1, point.slope * c[own], kinks.norms(c[own]))
        margins.append(jnp.where(point.active[own], room, slack)[kinks.is_first])
    margins.append(program.limits - rows[: program.limits.size])
    return jnp.concatenate(margins)


def _centred(values: Array, axis: int) -> Array:
    return values - values.mean(axis, keepdims=True)
