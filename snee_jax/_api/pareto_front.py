"""The whole front, on a lattice of weights, of limits or of targets."""

import bisect
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._model.problem import Problem, describe, labelled, traced
from .._numerics import simplex
from .._pareto import epsilon, target
from .._pareto.front import weighted_front
from .._pareto.ranges import observed_ranges
from .._pareto.sweep import front_interior, joined_front
from .._results import Front, Status
from .._runtime.chunks import in_blocks
from .._runtime.compile import is_eager
from .._runtime.trees import is_traced, take
from .arguments import FRONTS, read_choice, read_count, read_restarts, read_stock
from .assess import known_table
from .cautions import warn_about_front, warn_of_units
from .running import run

_SIZES: dict[str, Callable[[int, int], int]] = {
    "weighted": simplex.lattice_size,
    "epsilon": lambda q, divisions: divisions ** (q - 1),
    "target": target.lattice_size,
}
# By default, and at most:
_POINTS = {"weighted": (3_060, 5_000_000), "epsilon": (1_024, 100_000), "target": (1_000, 100_000)}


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
    others, and with "target" it aims at a lattice of targets, which spreads the points evenly in
    the objectives. Both reach hollows, and use several starts in x. An eager call then drops the
    dominated, repeated and infeasible rows. A traced call keeps them, without `success`.

    Args:
        problem: the problem.
        divisions: by default 100 for two objectives, 49 for three, and about 3,000 points beyond
            (about 1,000 limits or targets).
        scalarization: "weighted", "epsilon" or "target".
        solver: as for `solve`.
        progress: in an eager call, show a bar; None shows it only on a terminal.
        restarts: as for `find_knee`. The rows share what their starts find.
    """
    q, dtype = describe(problem)
    scalarization = read_choice(scalarization, FRONTS, "scalarization")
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
        model, table = traced(problem), known_table(problem, restarts)
        if scalarization == "target":
            shares = target.lattice(q, divisions)
        else:
            shares = epsilon.grid(q, max(divisions, 2))
        inner = _map_rows(
            lambda rows: front_interior(model, table, rows, scalarization, restarts),
            shares.astype(dtype),
            progress,
        )
        front = joined_front(model, table, inner, scalarization, divisions)
        if not is_traced(front) and np.any(front.success):
            dropped = np.isin(front.status, [Status.DOMINATED, Status.INFEASIBLE])
            front = jax.device_put(take(jax.device_get(front), ~dropped))
    warn_about_front(problem, front)
    if not is_traced(front):
        warn_of_units(problem, observed_ranges(front.f, front.success))
    return labelled(problem, front)


def _read_divisions(divisions: Any, q: int, scalarization: str) -> int:
    size, (usual, limit) = functools.partial(_SIZES[scalarization], q), _POINTS[scalarization]

    def finest(points: int) -> int:
        return max(bisect.bisect(range(1, points + 1), points, key=size), 1)

    if divisions is None:
        most = 49 if (q, scalarization) == (3, "weighted") else 100
        divisions = max(min(most, finest(usual)), 2)
    divisions = read_count(divisions, "divisions")
    if size(divisions) > limit:
        raise ValueError(
            f"`divisions`={divisions} with {q} objectives makes {size(divisions):,} points, past "
            f"the limit of {limit:,}. Use divisions={finest(limit)} or fewer."
        )
    return divisions


def _map_rows(compute: Any, rows: np.ndarray, progress: bool | None) -> Any:
    if progress is False:
        return compute(rows)
    size = max(-(-len(rows) // 50), min(len(rows), 32))
    return jax.device_put(in_blocks(compute, rows, size, progress))
