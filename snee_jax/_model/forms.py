"""Programs in which objectives are also the last inequalities."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.trees import PyTree
from . import paths
from .kinks.pieces import Groups, Layout, Piece
from .program import Keyed, Program
from .traced import Kind


class Form(NamedTuple):
    program: Program
    weights: Array  # to minimise
    rows: Array  # the new inequalities are these times the objectives, and more


def under_limits(program: Program, weights: Array, which: Sequence[int], limits: Array) -> Form:
    """The ε-constraint form."""
    inner, end, held = program.function, program.q + program.inequalities, np.array(which)

    def function(data: PyTree, x: Array, piece: Piece | None) -> Array:
        rows = inner(data[0], x, piece)
        return jnp.concatenate([rows[:end], rows[held] - data[1], rows[end:]])

    limited = _grown(program, limits, len(held)).replace(
        function=Keyed((inner, tuple(which)), function)
    )
    return Form(limited, weights, jnp.eye(program.q, dtype=program.dtype)[held])


def toward_target(program: Program, target: Array, units: Array, trace: Array | float) -> Form:
    """Wierzbicki's reference-point form: the peak of (f − target) / units is one more objective.

    The others keep a `trace` of weight, which rules out a point that is only weakly efficient.
    """
    inner, q, end = program.function, program.q, program.q + program.inequalities
    layout = Layout(Groups((*program.peaks.blocks, (1, q))), program.kinks)
    had_piece = program.piece is not None

    def function(data: PyTree, x: Array, piece: Piece) -> Array:
        own = piece._replace(relaxed=piece.relaxed[:-1]) if had_piece else None
        rows = inner(data[0], x[:-1], own)
        gaps = (rows[:q] - data[1][0]) / data[1][1]
        peak = jnp.where(piece.relaxed[-1], x[-1], gaps.max())
        return jnp.concatenate([rows[:q], peak[None], rows[q:end], gaps - x[-1], rows[end:]])

    if program.sparsity is not None:
        program = program.replace(sparsity=program.sparsity.with_column())
    aiming = _grown(program, jnp.stack([target, units]), q).replace(
        function=Keyed((inner, "target"), function),
        x0=jnp.append(program.x0, 0),
        lower=jnp.append(program.lower, -np.inf),
        upper=jnp.append(program.upper, np.inf),
        units=jnp.append(program.units, 1),
        piece=layout.natural(program.dtype),
        peaks=layout.peaks,
    )
    return Form(aiming, jnp.append(trace / units, 1), jnp.diag(1 / units))


def _grown(program: Program, numbers: Array, rows: int) -> Program:
    if program.sparsity is None:
        paths.require_dense_fit(program.n, program.m + rows)
    return program.requiring(jnp.isfinite(numbers).all()).replace(
        data=(program.data, numbers),
        kind=Kind.CONVEX if program.convex else program.kind,  # its new rows may be curved
        inequalities=program.inequalities + rows,
        sparsity=program.sparsity and program.sparsity.with_dense_rows(program.inequalities, rows),
    )
