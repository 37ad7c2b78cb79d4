"""Names the cause of a failure. It runs only after an eager call has failed."""

import jax
import numpy as np

from .._model.not_finite import near
from .._model.problem import Problem, legend, not_finite_origin, traced
from .._results import Status
from .._runtime.trees import PyTree, is_traced
from .conflict import conflict
from .runaway import runaway


def diagnose(problem: Problem, status: int, x: PyTree | None) -> str | None:
    """The cause in the user's own names, if one is found. `x` is where the solve has ended."""
    model = traced(problem)
    if is_traced(model, x):
        return None
    with jax.core.eval_context(), np.errstate(all="ignore"):
        if status == Status.INFEASIBLE:
            return conflict(model, legend(problem))
        if x is None or status not in (Status.UNBOUNDED, Status.NOT_CONVERGED, Status.NOT_FINITE):
            return None
        cause = runaway(model, legend(problem), x)
        if cause is None and status != Status.UNBOUNDED:
            cause = not_finite_origin(problem, near(model, x), "where the solver stopped")
        return cause
