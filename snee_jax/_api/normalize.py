"""Scales that make units irrelevant."""

import jax
import numpy as np

from .._model.hints import Solver
from .._model.problem import Problem, describe, traced, with_leaves
from .._model.program import flatten
from .._pareto.payoff import Payoff, levels_off, payoff
from .._pareto.standing import extremes_of
from .._results import Doubt, Status, warn
from .._runtime.arrays import to_device
from .._runtime.trees import is_traced
from .arguments import read_restarts, read_solver
from .cautions import explain_doubt, found_cause, general_advice, warn_of_network
from .extremes import tables
from .running import run


def normalize(
    problem: Problem, *, solver: Solver | None = None, restarts: int | None = None
) -> Problem:
    """The problem with each objective divided by its range, so that units no longer matter.

    The ranges are those of the payoff table, whose rows are the objectives' own minimisers. Where
    one is not unique, they are those over the corners of the front.

    Args:
        problem: the problem.
        solver: as for `solve`.
        restarts: as for `find_knee`.

    Returns:
        A copy with `scale` set. It remembers the table, so its results are judged at no cost.

    Raises:
        ValueError: in an eager call, if an objective has no minimum or no range. Under a
            transformation `scale` becomes NaN, and later results have the status INVALID_SCALE.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(*(f"{size:.2f}" for size in snee.normalize(problem).scale))
        4.00 4.00
    """
    describe(problem)
    restarts = read_restarts(restarts)
    external = read_solver(solver)
    warn_of_network(problem)
    scale, table = run(payoff, problem, external, restarts)
    scaled = with_leaves(problem, scale=to_device(scale))
    if solver is None:
        tables[scaled] = {restarts: table}  # if it is traced, so is the scale beside it
    if not is_traced(table):
        _explain(problem, jax.device_get(table))
        own, farthest, status = extremes_of(table, traced(problem).signs)
        if status == Status.SUCCESS:
            vars(scaled)["_corners"] = (own, farthest)
    return scaled


def _explain(problem: Problem, table: Payoff) -> None:
    names = problem.names
    statuses = table.status
    has_range = table.has_range
    tied = table.unbroken_tie
    first = np.argmax(statuses != Status.SUCCESS)
    mend = "Give each objective's typical range yourself, with `Problem(..., scale=...)`."
    cause = None
    if statuses.any():
        x = flatten(traced(problem)).unravel(table.x[first])
        cause = found_cause(problem, int(statuses[first]), x)
    if (statuses == Status.INFEASIBLE).all():
        warn(f"`normalize` failed. {cause or Status.INFEASIBLE}")
    elif statuses[first] in (Status.UNBOUNDED, Status.NOT_CONVERGED) and levels_off(
        traced(problem), int(first), table.x[first]
    ):
        raise ValueError(
            f"`normalize` found no optimum of objective {names[first]!r}. It levels off while x "
            "keeps moving: alone it is ill-conditioned, as the misfit of an ill-posed inverse "
            "problem is, so the other objectives have no usable range. If they span decades, "
            f"minimise their logarithms and leave out `normalize`. {mend}"
        )
    elif cause and statuses[first] == Status.UNBOUNDED:
        raise ValueError(f"`normalize` found no optimum of objective {names[first]!r}. {cause}")
    elif cause:
        # Another function may be to blame, so the objective goes unnamed.
        raise ValueError(f"`normalize` found no optimum. {cause}")
    elif statuses.any():
        raise ValueError(
            f"`normalize` found no optimum of objective {names[first]!r}. {mend} "
            f"({general_advice(problem, int(statuses[first]))})"
        )
    elif not has_range.all() and table.doubt == Doubt.THIN:
        raise ValueError(
            f"Objective {names[has_range.argmin()]!r} has no range for `normalize` at the minima "
            f"that were found, but there are many others. {mend} Or raise `restarts`."
        )
    elif not has_range.any():
        raise ValueError(
            f"Objective {names[0]!r} has no range for `normalize`, and nor has any other. The "
            "objectives agree: one point is best in all of them. If more is better in one, list it "
            "in `maximize`."
        )
    elif not has_range.all():
        raise ValueError(
            f"Objective {names[has_range.argmin()]!r} has no range for `normalize`: it has one "
            f"value at every objective's optimum, so it does not conflict with them. If more is "
            f"better in some objective, list it in `maximize`. {mend}"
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
