"""Solves once for a whole batch what its rows have in common.

A portfolio's least risk does not depend on the forecast. `vmap` cannot use that, since all the
objectives go to one copy of the solver. So only the first row minimises such an objective, and the
others borrow its result.
"""

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._model.reads import read_by_feasible_set, read_by_objectives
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
    """For each objective: whether there is a batch, all of whose rows minimise it alike."""
    feasible_set = read_by_feasible_set(program)
    differs = [is_batched((feasible_set, own)) for own in read_by_objectives(program)]
    return is_batched(program) & ~jnp.stack(differs)


def borrowed(program: Program, minimum: Minimum) -> tuple[Minimum, Array]:
    """The first row's minimum with this row's values, and whether that serves every row.

    It must be the only minimiser, since each row would break a tie by its own objectives.
    """
    is_sole = minimum.success & minimum.tangent.is_sole & ~minimum.maybe_tied
    first, is_sole = of_first_row((minimum.without_tangent(), is_sole))
    rows = program(first.point.x)
    serves = is_sole & jnp.isfinite(rows).all()
    return first._replace(rows=rows), ~anywhere(~serves)
