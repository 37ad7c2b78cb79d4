"""The whole front, on a lattice of weights, of limits or of targets."""

import bisect
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._model.hints import Solver
from .._model.problem import Problem, describe, labelled
from .._numerics import simplex
from .._pareto import epsilon, target
from .._pareto.front import weighted_front
from .._pareto.hollows import front_with_hollows
from .._pareto.ranges import observed_ranges
from .._results import Front, Status
from .._runtime.arrays import to_device
from .._runtime.trees import is_traced, take
from .arguments import FRONTS, read_choice, read_count, read_external, read_restarts
from .cautions import warn_about_front, warn_of_units
from .extremes import known_table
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
    solver: Solver | None = None,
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

    Returns:
        A `Front` with a row for each point. Use those where `success` holds.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(*(f"{x:.1f}" for x in sorted(abs(snee.pareto_front(problem, 4).x))))
        0.0 0.5 1.0 1.5 2.0
    """
    q, dtype = describe(problem)
    scalarization = read_choice(scalarization, FRONTS, "scalarization")
    external = read_external(solver, scalarization)
    divisions = _read_divisions(divisions, q, scalarization)
    restarts = read_restarts(restarts)
    shown = sys.stderr.isatty() if progress is None else progress
    if scalarization == "weighted":
        rows = simplex.lattice(q, divisions).astype(dtype)
        front = run(
            weighted_front, problem, rows, external, restarts, progress=shown, total=len(rows)
        )
    else:
        if scalarization == "target":
            rows = target.lattice(q, divisions).astype(dtype)
        else:
            rows = epsilon.grid(q, max(divisions, 2)).astype(dtype)
        arguments = (known_table(problem, restarts), rows, scalarization, divisions, restarts)
        front = run(front_with_hollows, problem, *arguments, progress=shown, total=len(rows))
        if not is_traced(front) and np.any(front.success):
            front = take(front, ~np.isin(front.status, [Status.DOMINATED, Status.INFEASIBLE]))
    warn_about_front(problem, front)
    if not is_traced(front):
        with jax.core.eval_context():
            warn_of_units(problem, observed_ranges(front.f, front.success))
    return labelled(problem, to_device(front))


def _read_divisions(divisions: Any, q: int, scalarization: str) -> int:
    size = functools.partial(_SIZES[scalarization], q)
    usual, limit = _POINTS[scalarization]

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
