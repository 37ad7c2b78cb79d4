"""The program for limits, targets and the ε-constraint form.

    minimise    weights · f(x)  +  weight · maxᵢ slopesᵢ (fᵢ(x) − targetᵢ)
    subject to  f(x) <= ceilings,  and the problem's own constraints

The maximum is Wierzbicki's achievement function (1980), and counts as one more objective. Which
objectives have a ceiling, and whether there is a target, is data. So all three share one solver.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.arrays import xp
from .._runtime.trees import PyTree
from . import paths
from .kinks.pieces import Groups, Layout, Piece
from .program import Keyed, Program
from .traced import Kind


class Goal(NamedTuple):
    """In the scaled objectives, which run along the last axis."""

    ceilings: Array  # infinite where there is none
    target: Array
    slopes: Array  # zero if there is no target

    @classmethod
    def under(cls, ceilings: Array) -> "Goal":
        return cls(ceilings, xp.zeros_like(ceilings), xp.zeros_like(ceilings))

    @classmethod
    def toward(cls, target: Array, units: Array) -> "Goal":
        """Shortfalls from the target are measured in these `units`."""
        return cls(xp.full_like(target, np.inf), target, xp.broadcast_to(1 / units, target.shape))


def new_rows(program: Program) -> tuple[slice, slice]:
    """Where `with_goal` puts the target's inequalities among the constraints, and the ceilings'."""
    first = program.inequalities
    q = program.q
    return slice(first, first + q), slice(first + q, first + 2 * q)


def with_goal(program: Program, goal: Goal | None) -> Program:
    """The maximum is a max term (see `kinks.pieces`), whose variable comes last."""
    if goal is None:
        return program
    inner = program.function
    q = program.q
    end = q + program.inequalities
    layout = Layout(Groups((*program.max_terms.blocks, (1, q))), program.kinks)
    had_piece = program.piece is not None

    def function(data: PyTree, x: Array, piece: Piece) -> Array:
        own_data, (ceilings, target, slopes) = data
        own_piece = piece._replace(relaxed=piece.relaxed[:-1]) if had_piece else None
        rows = inner(own_data, x[:-1], own_piece)
        f = rows[:q]
        epigraph = x[-1]
        # A row that is not wanted is a constant, which never binds and never ties.
        shortfalls = jnp.where(slopes.any(), slopes * (f - target), -np.arange(q, dtype=f.dtype))
        excess = jnp.where(ceilings < jnp.inf, f - ceilings, -1)
        largest = jnp.where(piece.relaxed[-1], epigraph, shortfalls.max())
        return jnp.concatenate(
            [f, largest[None], rows[q:end], shortfalls - epigraph, excess, rows[end:]]
        )

    sparsity = program.sparsity
    if sparsity is None:
        paths.require_dense_fit(program.n, program.m + 2 * q)
    else:
        sparsity = sparsity.grown(program.inequalities, 2 * q)
    valid = (goal.ceilings > -jnp.inf).all() & jnp.isfinite(goal.target + goal.slopes).all()
    return program.requiring(valid).replace(
        data=(program.data, goal),
        function=Keyed((inner, "goal"), function),
        kind=Kind.CONVEX if program.convex else program.kind,  # the new rows may be curved
        x0=jnp.append(program.x0, 0),
        lower=jnp.append(program.lower, -np.inf),
        upper=jnp.append(program.upper, np.inf),
        units=jnp.append(program.units, 1),
        inequalities=program.inequalities + 2 * q,
        piece=layout.natural(program.dtype),
        max_terms=layout.max_terms,
        sparsity=sparsity,
    )
