"""The least weighted sum under ceilings on the objectives, or the news that none can be met.

Just beyond an objective's best, the multiplier of its ceiling grows without limit, and the solver
stalls without a proof of infeasibility. So a failure is followed by phase one: minimise the largest
excess over the ceilings. That problem is always feasible, and its least value settles the question.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from .._model.goals import Goal
from .._results import Status
from .._runtime.arrays import NO, xp
from .._runtime.packing import Packed
from .._runtime.stages import OnField, Stage
from .._solver import BatchSolver, Minimum, Multistart, Progress, Task


class UnderCeilings(NamedTuple):
    multistart: Progress
    is_unchecked: Array  # a failure would still need phase one


def stages(multistart: Multistart) -> list[Stage[UnderCeilings]]:
    """The ceilings are those of the multistart's solver."""
    return [OnField("multistart", multistart), _PhaseOne(multistart.solver)]


class _PhaseOne(Stage[UnderCeilings]):
    def __init__(self, solver: BatchSolver) -> None:
        self.solver = solver

    def is_pending(self, state: UnderCeilings) -> Array:
        minimum = state.multistart.best.minimum
        status = minimum.status
        has_failed = (status == Status.NOT_CONVERGED) | (status == Status.NOT_FINITE)
        return state.is_unchecked & has_failed & (minimum.error == np.inf)

    def ask(self, state: UnderCeilings) -> Packed[Task]:
        ceilings = cast(Goal, self.solver.goal).ceilings
        exists = ceilings < np.inf
        excess = Goal(xp.full_like(ceilings, np.inf), xp.where(exists, ceilings, 0), exists)
        weights: Any = np.eye(ceilings.size + 1)[-1:]
        return self.solver.tasks(weights, goal=excess)

    def tell(self, state: UnderCeilings, minima: Minimum) -> UnderCeilings:
        best = state.multistart.best
        is_infeasible = minima.success[0] & (minima.f[0, -1] > 0)
        status = xp.where(is_infeasible, Status.INFEASIBLE, best.minimum.status).astype(np.int32)
        best = best._replace(minimum=best.minimum._replace(status=status))
        return UnderCeilings(state.multistart._replace(best=best), NO)
