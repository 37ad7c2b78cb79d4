"""The payoff table of a problem, which is solved for only once."""

import weakref
from typing import TypeVar

import numpy as np

from .._model.problem import Problem, traced
from .._pareto.payoff import Payoff, payoff
from .._pareto.standing import Extremes, extremes_of, standing_of
from .._results import Knee, Solution, Status
from .._runtime.arrays import is_eager
from .._runtime.trees import is_traced
from .cautions import general_advice
from .running import run

Result = TypeVar("Result", Knee, Solution)

# A problem is immutable, so the tables that were found for it hold, each for its `restarts`.
tables: weakref.WeakKeyDictionary[Problem, dict[int | None, Payoff]] = weakref.WeakKeyDictionary()


def known_table(problem: Problem, restarts: int | None) -> Payoff:
    if restarts in tables.get(problem, {}):
        return tables[problem][restarts]
    _, table = run(payoff, problem, None, restarts)
    # A traced table would outlive its transformation, if the problem came from outside.
    if is_eager() and not is_traced(problem):
        tables.setdefault(problem, {})[restarts] = table
    return table


def remembered(problem: Problem) -> Extremes | None:
    """The extremes that an eager `normalize` left on the problem."""
    if problem._corners is None:
        return None
    return Extremes(*problem._corners, np.int32(Status.SUCCESS))  # type: ignore[arg-type]


def extremes(problem: Problem, restarts: int | None = None) -> Extremes:
    return remembered(problem) or extremes_of(known_table(problem, restarts), traced(problem).signs)


def required_extremes(problem: Problem, restarts: int | None, user: str, mend: str) -> Extremes:
    """For a `user` that cannot do without them. An infeasible problem is left to its own solve."""
    known = extremes(problem, restarts)
    if not is_traced(known.status) and known.status not in (Status.SUCCESS, Status.INFEASIBLE):
        cause = general_advice(problem, int(known.status))
        raise ValueError(f"`{user}` found no best value of some objective. {mend} ({cause})")
    return known


def judged(problem: Problem, result: Result, known: Extremes | None = None) -> Result:
    """`result`, which prints its assessment if that costs no solve."""
    known = known or remembered(problem)
    if known and not is_traced(result, known) and result.success:
        vars(result)["_assessment"] = standing_of(result, known, problem.scale)
    return result
