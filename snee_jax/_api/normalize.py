"""Scales that make units irrelevant."""

from typing import Any

import jax
import numpy as np

from .._model.problem import Problem, describe, traced, with_leaves
from .._pareto.payoff import Payoff, levels_off, payoff
from .._results import Doubt, Status, warn
from .._runtime.arrays import to_device
from .._runtime.trees import is_traced
from .arguments import read_restarts, read_solver
from .assess import tables, user_corners
from .cautions import explain, explain_doubt
from .running import run


def normalize(problem: Problem, *, solver: Any = None, restarts: int | None = None) -> Problem:
    """The problem with each objective divided by its range, so that units no longer matter.

    The ranges are those of the payoff table, whose rows are the objectives' own minimisers. Where
    one is not unique, they are those over the corners of the front.

    Args:
        problem: the problem.
        solver: as for `solve`.
        restarts: as for `find_knee`.

    Raises:
        ValueError: in an eager call, if an objective has no minimum or no range. Under a
            transformation `scale` becomes NaN, and later results have the status INVALID_SCALE.
    """
    describe(problem)
    restarts = read_restarts(restarts)
    scale, table = run(payoff, problem, read_solver(solver), restarts)
    scaled = with_leaves(problem, scale=to_device(scale))
    if not is_traced(table):
        if solver is None:
            tables[scaled] = {restarts: table}
        _explain(problem, table := jax.device_get(table))
        if not table.status.any():
            vars(scaled)["_corners"] = user_corners(problem, table)
    return scaled


def _explain(problem: Problem, table: Payoff) -> None:
    statuses, has_range, tied = table.status, table.has_range, table.unbroken_tie
    mend = "Give each objective's typical range yourself, with `Problem(..., scale=...)`."
    names, first = problem.names, np.argmax(statuses != Status.SUCCESS)
    if (statuses == Status.INFEASIBLE).all():
        warn(f"`normalize` failed. {Status.INFEASIBLE}")
    elif statuses[first] in (Status.UNBOUNDED, Status.NOT_CONVERGED) and levels_off(
        traced(problem), int(first), table.x[first]
    ):
        raise ValueError(
            f"`normalize` found no optimum of objective {names[first]!r}. It levels off while x "
            "keeps moving: alone it is ill-conditioned, as the misfit of an ill-posed inverse "
            "problem is, so the other objectives have no usable range. If they span decades, "
            f"minimise their logarithms and leave out `normalize`. {mend}"
        )
    elif statuses.any():
        raise ValueError(
            f"`normalize` found no optimum of objective {names[first]!r}. {mend} "
            f"({explain(problem, int(statuses[first]))})"
        )
    elif not has_range.all() and table.doubt == Doubt.THIN:
        raise ValueError(
            f"Objective {names[has_range.argmin()]!r} has no range for `normalize` at the minima "
            f"that were found, but there are many others. {mend} Or raise `restarts`."
        )
    elif not has_range.all():
        raise ValueError(
            f"Objective {names[has_range.argmin()]!r} has no range for `normalize`: it has one "
            f"value at every objective's optimum, so it does not conflict with them. {mend}"
        )
    elif tied.any() and table.doubt != Doubt.UNDERCUT:
        warn(
            f"Objective {names[tied.argmax()]!r} has many optima, and `normalize` did not find all "
            "those that are best in the other objectives, so their ranges may be too wide or too "
            f"narrow. {mend}"
        )
    elif table.doubt:
        doubt = explain_doubt(problem, int(table.doubt))
        warn(f"{doubt} Until then, the ranges from `normalize` may be wrong.")
