"""The whole front, on a lattice of weights or a grid of limits."""

import sys
from typing import Any

import jax
import numpy as np

from .._model.problem import Problem, describe, traced
from .._numerics import simplex
from .._numerics.arrays import is_traced, take
from .._numerics.chunks import in_blocks
from .._numerics.compile import is_eager
from .._pareto import epsilon
from .._pareto.epsilon import front_ends, front_interior, joined_front
from .._pareto.front import weighted_front
from .._pareto.ranges import observed_ranges
from .._results import Front, Status
from .arguments import SCALARIZATIONS, read_choice, read_count, read_restarts, read_stock
from .cautions import warn_about_front, warn_of_units
from .running import run

MAX_POINTS = {"weighted": 5_000_000, "epsilon": 100_000}


def pareto_front(
    problem: Problem,
    divisions: int | None = None,
    *,
    scalarization: str = "weighted",
    solver: Any = None,
    progress: bool | None = False,
    restarts: int | None = None,
) -> Front:
    """Solves at every weight of the lattice {k / divisions}, each from a neighbour's solution.

    With `scalarization="epsilon"` it minimises the first objective on a grid of limits on the
    others, from several starts in x. An eager call then drops the dominated and repeated points and
    the limits that cannot be met. A traced call keeps their rows, without `success`.

    Args:
        problem: the problem.
        divisions: by default 100 for two objectives, 49 for three, and about 3,000 points beyond
            (about 1,000 in the ε-constraint form).
        scalarization: "weighted" or "epsilon".
        solver: as for `solve`.
        progress: in an eager call, show a bar; None shows it only on a terminal.
        restarts: as for `find_knee`. The rows share what their starts find.
    """
    q, dtype = describe(problem)
    scalarization = read_choice(scalarization, SCALARIZATIONS, "scalarization")
    stock = read_stock(solver, scalarization)
    divisions = _read_divisions(divisions, q, scalarization)
    progress = progress if is_eager() else False
    restarts = read_restarts(restarts)
    if scalarization == "weighted":
        weights = simplex.lattice(q, divisions).astype(dtype)
        shown = sys.stderr.isatty() if progress is None else progress
        front = run(
            weighted_front, problem, weights, stock, restarts, progress=shown, total=len(weights)
        )
    else:
        model, shares = traced(problem), epsilon.grid(q, max(divisions, 2)).astype(dtype)
        table, ends = front_ends(model, restarts)
        inner = _map_rows(
            lambda rows: front_interior(model, table, rows, restarts), shares, progress
        )
        front = joined_front(model, table, ends, inner)
        if not is_traced(front) and np.any(front.success):
            dropped = np.isin(front.status, [Status.DOMINATED, Status.INFEASIBLE])
            front = jax.device_put(take(jax.device_get(front), ~dropped))
    warn_about_front(problem, front)
    if not is_traced(front):
        warn_of_units(problem, observed_ranges(front.f, front.success))
    return front


def _read_divisions(divisions: Any, q: int, scalarization: str) -> int:
    def finest(points: int) -> int:
        if scalarization == "weighted":
            return simplex.most_divisions(q, points)
        return int(points ** (1 / (q - 1)) + 1e-9)

    if divisions is None:
        usual = 49 if (q, scalarization) == (3, "weighted") else 100
        divisions = max(min(usual, finest(3_060 if scalarization == "weighted" else 1_024)), 2)
    divisions, limit = read_count(divisions, "divisions"), MAX_POINTS[scalarization]
    size = (
        simplex.lattice_size(q, divisions) if scalarization == "weighted" else divisions ** (q - 1)
    )
    if size > limit:
        raise ValueError(
            f"`divisions`={divisions} with {q} objectives makes {size:,} points, past the limit "
            f"of {limit:,}. Use divisions={finest(limit)} or fewer."
        )
    return divisions


def _map_rows(compute: Any, rows: np.ndarray, progress: bool | None) -> Any:
    if progress is False:
        return compute(rows)
    size = max(-(-len(rows) // 50), min(len(rows), 32))
    return jax.device_put(in_blocks(compute, rows, size, progress))
