"""Checks a result against the user's own function, as IPOPT's derivative checker does.

Kinks and sparsity each restate the function, and the solver believes the restatement. A few
products with a generic direction show whether it may. A derivative that is not finite does not
exist, and is not compared.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest
from .._runtime.compile import compiled
from .._runtime.control import select
from .kinks.pieces import Piece
from .program import Program
from .sparsity.colouring import Sparsity

_ON_KINK = 8  # times round-off: this close, either side's derivative is right


@compiled(light=True)
def agrees(piece: Program, x: Array) -> Array:
    """Whether a program, on the piece that the solver found x on, is the user's function there."""
    lower, upper = piece.inner_bounds()
    tolerance = precision(x.dtype)
    size = jnp.maximum(jnp.abs(x), jnp.abs(piece.x0))
    direction = jnp.minimum(jnp.where(size > tolerance.loose, size, 1), upper - lower)
    direction *= generic_direction(x)
    agree = jnp.array(True)
    if piece.piece is not None:
        step = tolerance.eps ** (1 / 3) * direction
        beside = jnp.where((lower < x + step) & (x + step < upper), x + step, x - step)
        agree &= _same_function(piece, x, beside.clip(lower, upper), direction)
    if piece.sparsity is not None:
        agree &= _same_matrices(piece, piece.sparsity, x, direction)
    return agree


def _same_function(piece: Program, x: Array, beside: Array, direction: Array) -> Array:
    """On a kink there is no derivative, so a point beside x is compared too."""
    q = piece.q
    tolerance = precision(x.dtype)
    natural = jax.tree.map(jnp.zeros_like, piece.piece)
    if piece.thresholds:  # one that has no weight may be anywhere, and the piece with it
        piece = piece.replace(piece=natural)

    def compare(at_solution: Array) -> tuple[Array, Array, Array]:
        point = jnp.where(at_solution, x, beside)
        program = piece.replace(piece=select(at_solution, piece.piece, natural))
        ours = _jet(lambda x: program(program.with_thresholds(x)), point, direction)
        theirs = _jet(piece.untouched, point, direction)
        equalities = slice(q + piece.inequalities, q + piece.constraints)
        given = jnp.hstack([ours[:, : q + piece.first_max_row], ours[:, equalities]])
        errors = jnp.where(given == theirs, 0, jnp.abs(given - theirs))
        smooth = _is_smooth(program, *ours[:2, q:])
        compared = jnp.stack([jnp.array(True), smooth, smooth])[:, None] & jnp.isfinite(errors)
        compared = compared.at[0].set(compared[0] | at_solution)
        errors = jnp.where(compared, jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf), 0)
        return errors.max(0), _finite_size(theirs).max(0), largest(_finite_size(ours[:2]))

    errors, sizes, overall = jax.lax.map(compare, jnp.array([True, False]))
    return (errors <= tolerance.loose * sizes.max(0) + tolerance.tight * overall.max()).all()


def _jet(function: Callable[[Array], Array], x: Array, direction: Array) -> Array:
    """The values, and their first and second derivatives along the direction."""

    def first_order(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (direction,))

    (values, first), (_, second) = jax.jvp(first_order, (x,), (direction,))
    return jnp.stack([values, first, second])


def _is_smooth(program: Program, rows: Array, changes: Array) -> Array:
    """Whether the program has the user's derivatives here, given its rows and theirs."""
    piece = cast(Piece, program.piece)
    kinks = program.kinks
    max_terms = program.max_terms
    smooth = ~piece.relaxed.any()
    close = _ON_KINK * precision(rows.dtype).roundoff
    if max_terms.size:
        values = rows[program.max_rows]
        change = changes[program.max_rows]
        closing = jnp.abs(change - max_terms.total(jnp.where(max_terms.best(values), change, 0)))
        smooth &= ~(max_terms.most(values) - values < close * closing).any()
    if kinks.size:
        z = rows[program.constraints :]
        change = changes[program.constraints :]
        own_side = ~piece.held | ((kinks.widths == 1) & (piece.slope * z > 0))
        smooth &= (own_side & ~(kinks.norms(z) < close * kinks.norms(change))).all()
    return smooth


def _same_matrices(program: Program, sparsity: Sparsity, x: Array, direction: Array) -> Array:
    """An entry that the pattern lacks is lost, or is added to another of its colour."""
    q = program.q
    tolerance = precision(x.dtype)
    coefficients = generic_direction(jnp.zeros(q + program.m, x.dtype))

    def first_order(x: Array) -> tuple[Array, Array]:
        rows, pull = jax.vjp(program, x)
        return rows[q:], pull(coefficients)[0]

    (_, gradient), along = jax.linearize(first_order, x)
    pull = jax.vjp(lambda x: program(x)[q:], x)[1]
    jacobian = sparsity.jacobian(lambda v: along(v)[0], lambda v: pull(v)[0], x.dtype)
    hessian = sparsity.hessian(lambda v: along(v)[1], x.dtype)
    changes, curvatures = along(direction)

    def close(errors: Array, sizes: Array) -> Array:
        allowed = tolerance.loose * sizes + tolerance.tight * largest(_finite_size(sizes))
        return ~(jnp.abs(errors) > allowed).any()

    reach = jnp.abs(direction)
    return close(jacobian.times(direction) - changes, abs(jacobian).times(reach)) & close(
        reach * (hessian.times(direction) - curvatures),
        reach * (abs(hessian).times(reach) + jnp.abs(gradient)),
    )


def _finite_size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)
