"""Solves once for a whole batch what its rows have in common.

A portfolio's least risk does not depend on the forecast. `vmap` cannot use that, since all the
objectives go to one copy of the solver. So only the first row minimises such an objective, and the
others borrow its result.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._model.graph.flow import flow_of
from .._model.program import Program
from .._runtime.arrays import is_eager
from .._runtime.batches import is_batched, of_first_row
from .._runtime.control import anywhere
from .._solver import BatchSolver, Minimum
from .._solver.principal_pivoting import suits_pivoting


def can_borrow(solver: BatchSolver) -> bool:
    """It takes pivoting's proof that a minimiser is unique, and no other objective's kinks."""
    program = solver.program
    pivots = program.quadratic and solver.external is None and suits_pivoting(program)
    return pivots and program.piece is None and not is_eager()


def is_common(program: Program) -> Array:
    """For each objective: whether there is a batch, all of whose rows minimise it alike.

    The functions are evaluated only to see what `vmap` maps over. The compiler removes that.
    """
    constants, args, _ = program.data
    x = program.unravel(program.x0)
    arguments = jax.tree.leaves((x, args))
    objectives, *others = program.graphs
    pairs = zip(others, constants[1:], strict=True)
    constraints = [graph(own, *arguments) for graph, own in pairs if graph.size]
    feasible_set = (program.x0, program.lower, program.upper, constraints)

    values = objectives.values(constants[0], *arguments)
    flags = []
    for slot in flow_of(objectives, len(jax.tree.leaves(x))).parts(objectives.outputs[0]):
        flags += [~is_batched((feasible_set, values[slot]))] * objectives.types[slot].size
    return jnp.stack(flags) & is_batched(program)


def borrowed(program: Program, minimum: Minimum) -> tuple[Minimum, Array]:
    """The first row's minimum with this row's values, and whether that serves every row.

    It must be the only minimiser, since each row would break a tie by its own objectives.
    """
    is_sole = minimum.success & minimum.tangent.is_sole & ~minimum.maybe_tied
    first, is_sole = of_first_row((minimum.without_tangent(), is_sole))
    rows = program(first.point.x)
    serves = is_sole & jnp.isfinite(rows).all()
    return first._replace(rows=rows), ~anywhere(~serves)
