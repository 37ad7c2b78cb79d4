"""Conjugate gradients, optionally within a ball (Steihaug; Nocedal and Wright, algorithm 7.2)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._runtime.control import loop, when
from .._runtime.progress import tick
from .linalg import dot
from .vectors import largest, positive_or

_TICKS = 64  # iterations between looks at Ctrl-C


class Progress(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    square: Array  # of the residual
    definite: Array  # all the curvature so far was positive
    inside: Array  # of the ball
    running: Array  # at the end: it has not converged
    iterations: Array


def conjugate_gradients(
    apply: Callable[[Array], Array],
    rhs: Array,
    tolerance: Array | float,
    max_iterations: int,
    radius: Array | None = None,
    watch: Array | None = None,
) -> Progress:
    """Minimises ½ x · apply(x) − rhs · x, until the residual has shrunk by `tolerance`."""
    size = positive_or(largest(rhs), 1)
    residual = rhs / size
    goal = tolerance**2 * dot(residual, residual)

    def step(old: Progress) -> Progress:
        x = old.x
        direction = old.direction
        image = apply(old.direction)
        curvature = dot(direction, image)
        length = old.square / curvature
        inside = old.inside
        if radius is not None:
            square = dot(direction, direction)
            along = dot(x, direction)
            room = ((radius / size) ** 2 - dot(x, x)).clip(min=0)
            longest = room / (jnp.sqrt(along**2 + square * room) + along)
            inside = (curvature > 0) & (length < longest)
            length = jnp.where(inside, length, longest)
        residual = old.residual - length * image
        square = dot(residual, residual)
        running = (square > goal) & (curvature > 0) & inside & (old.iterations + 1 < max_iterations)
        if watch is not None:
            running = when(
                old.iterations % _TICKS == _TICKS - 1, lambda: tick(watch, running), running
            )
        turned = residual + square / old.square * direction
        return Progress(
            x + length * direction,
            residual,
            turned,
            square,
            curvature > 0,
            inside,
            running,
            old.iterations + 1,
        )

    square = dot(residual, residual)
    yes = jnp.array(True)
    first = Progress(
        jnp.zeros_like(rhs), residual, residual, square, yes, yes, square > goal, jnp.array(0)
    )
    last = loop(lambda iterate: iterate.running, step, first, first.running)
    return last._replace(
        x=last.x * size, residual=last.residual * size, running=~(last.square <= goal)
    )
