"""Spares the factorisation for the derivative of a minimiser that provably stands still.

In a layer the data often enter only one objective, as a forecast does. The other objectives'
minimisers then do not move with them, and nor does one that lies at a vertex.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._model.reads import read_by_feasible_set, read_by_objectives
from .._runtime.control import anywhere
from .._runtime.derivatives import is_differentiated
from .._runtime.trees import frozen
from .._solver import Point, linearize, make_box
from .basis import is_vertex
from .smooth import ActiveSet, Smooth, Unknowns, active_set, with_derivatives


def with_moving_x(program: Program, weights: Array, point: Point) -> Smooth:
    """This minimiser of the weighted sum, with the implicit derivative of x alone.

    The caller must read neither the multipliers' derivatives nor the sensitivity to the weights.
    """
    # The kinks of an objective without weight can still hold x, and so move it.
    if program.piece is not None or not program.dense:
        return with_derivatives(active_set(program, weights, point))

    def moving() -> tuple[Array, Array]:
        smooth = with_derivatives(active_set(program, weights, point))
        return smooth.unknowns[0], smooth.problem.point.side

    # Under `vmap`, all the rows take the derivative if any must.
    point = frozen(point)
    may_move = anywhere(_may_move(program, weights, point))
    x, side = jax.lax.cond(may_move, moving, lambda: (point.x, point.side))
    problem = ActiveSet(program, weights, point._replace(side=side))
    return Smooth(problem, (x, point.y), cast(Unknowns, None))


def _may_move(program: Program, weights: Array, point: Point) -> Array:
    """Whether a derivative that is being taken moves the feasible set, or the sum within it."""
    changes = jnp.stack([is_differentiated(own) for own in read_by_objectives(program)])
    sum_changes = (changes & (weights > 0)).any() | is_differentiated((weights, program.units))
    set_changes = is_differentiated(read_by_feasible_set(program))

    program, weights = frozen((program, weights))
    model = linearize(program, weights, point.x, point.y)
    return set_changes | (sum_changes & ~is_vertex(make_box(program), model, point))
