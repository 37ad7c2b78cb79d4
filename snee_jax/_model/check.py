"""Checks a result against the user's own function, as IPOPT's derivative checker does.

Kinks and sparsity each restate the function, and the solver believes the restatement. A few
products with a generic direction show whether it may. A value that is not finite is a derivative
that does not exist, and is not compared.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest
from .._runtime.control import select
from .graph.flow import flow_of
from .graph.graph import Graph, Step, per_graph
from .graph.scans import scan_of
from .kinks import extrema
from .kinks.choices import Chooser
from .kinks.pieces import Piece
from .kinks.reading import Reading
from .kinks.sites import sites
from .program import Program, flatten
from .sparsity.colouring import Sparsity
from .traced import Traced

_ON_KINK = 8  # times round-off: this close, either side's derivative is right


def untouched(problem: Traced) -> Program:
    """The problem with no kink followed, and no pattern."""
    graphs = tuple(_with_choices(graph, problem.variables) for graph in problem.graphs)
    return flatten(problem.replace(graphs=graphs, follows_kinks=False, sparsity=None))


@per_graph
def _with_choices(graph: Graph, variables: int) -> Graph:
    """Its maxima keep their values, and take their derivatives from `kinks.choices`."""
    reading = Reading(flow_of(graph, variables))

    def steadied(step: Step) -> Step:
        if (scan := scan_of(reading.flow, step)) and sites(scan.body, scan.variables):
            steps = _with_choices(scan.body, scan.variables).steps
            run = functools.partial(scan.run, evaluate=lambda through, _: (through(steps), None))
            return step._replace(apply=lambda *operands, **_: run(operands)[0])
        if not extrema.is_extremum(reading, step) or step.results[0] not in reading.flow.varying:
            return step
        call = jax.custom_jvp(lambda *operands: step.apply(*operands, **step.params))

        @call.defjvp
        def derivative(operands: Any, tangents: Any) -> tuple[Sequence[Array], list[Array]]:
            choose = functools.partial(extrema.evaluate, step, Chooser())
            return call(*operands), [jax.jvp(choose, operands, tangents)[1]]

        return step._replace(apply=lambda *operands, **_: call(*operands))

    return dataclasses.replace(graph, steps=tuple(map(steadied, graph.steps)), analyses={})


def agrees(piece: Program, plain: Program, x: Array, magnitude: Array) -> Array | bool:
    """Whether a program, on the piece that the solver found x on, is the user's function there.

    Args:
        piece: the restated program.
        plain: the same problem, `untouched`.
        x: the solution, with any hidden variables.
        magnitude: how far each variable may be expected to move.
    """
    if piece.piece is None and piece.sparsity is None:
        return True
    lower, upper = piece.inner_bounds()
    direction = magnitude * generic_direction(x) * (lower < upper)
    step = precision(x.dtype).eps ** (1 / 3) * direction
    beside = jnp.where((lower < x + step) & (x + step < upper), x + step, x - step)
    agree: Array | bool = True
    if piece.piece is not None:
        agree &= _same_function(piece, plain, x, beside.clip(lower, upper), direction)
    if piece.sparsity is not None:
        agree &= _same_matrices(piece, piece.sparsity, x, direction)
    return agree


def _same_function(
    piece: Program, plain: Program, x: Array, beside: Array, direction: Array
) -> Array:
    """On a kink there is no derivative, so a point beside x is compared too."""
    q, n, tolerance = piece.q, plain.n, precision(x.dtype)
    natural = jax.tree.map(jnp.zeros_like, piece.piece)

    def compare(at_solution: Array) -> tuple[Array, Array, Array]:
        point = jnp.where(at_solution, x, beside)
        program = piece.replace(piece=select(at_solution, piece.piece, natural))
        ours, theirs = _jet(program, point, direction), _jet(plain, point[:n], direction[:n])
        equalities = slice(q + piece.inequalities, q + piece.constraints)
        given = jnp.hstack([ours[:, : q + piece.first_peak], ours[:, equalities]])
        smooth = _is_smooth(program, *ours[:2, q:])
        compared = jnp.isfinite(theirs) & jnp.stack([jnp.array(True), smooth, smooth])[:, None]
        errors = jnp.where(compared, jnp.abs(given - theirs), 0)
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
    piece, kinks, peaks = cast(Piece, program.piece), program.kinks, program.peaks
    smooth, close = ~piece.relaxed.any(), _ON_KINK * precision(rows.dtype).roundoff
    if peaks.size:
        values, change = rows[program.peak_rows], changes[program.peak_rows]
        closing = jnp.abs(change - peaks.total(jnp.where(peaks.best(values), change, 0)))
        smooth &= ~(peaks.most(values) - values < close * closing).any()
    if kinks.size:
        z, change = rows[program.constraints :], changes[program.constraints :]
        own_side = ~piece.held | ((kinks.widths == 1) & (piece.slope * z > 0))
        smooth &= (own_side & ~(kinks.norms(z) < close * kinks.norms(change))).all()
    return smooth


def _same_matrices(program: Program, sparsity: Sparsity, x: Array, direction: Array) -> Array:
    """An entry that the pattern lacks is lost, or is added to another of its colour."""
    q, tolerance = program.q, precision(x.dtype)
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
