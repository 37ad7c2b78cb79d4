"""The whole front, on a lattice of weights or a grid of limits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import _epsilon, _inputs, _simplex
from ._arrays import is_traced, select, take
from ._chunks import in_blocks, walk
from ._compile import compiled, is_eager
from ._implicit import differentiable, frozen, shielded
from ._normalize import Payoff, observed_ranges, payoff_table, warn_of_units
from ._problem import Problem, describe
from ._program import Program, flatten
from ._results import Front, warn_of_failures
from ._solve import read_solver
from ._solver import Minimum, Point, Stock, cold_start, make_box, minimize
from ._starts import default_count
from ._status import Status

SCALARIZATIONS = ("weighted", "epsilon")
MAX_POINTS = {"weighted": 5_000_000, "epsilon": 100_000}


def pareto_front(
    problem: Problem,
    divisions: int | None = None,
    *,
    scalarization: str = "weighted",
    solver: Any = None,
    progress: bool | None = False,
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
    """
    q, dtype = describe(problem)
    scalarization = _inputs.read_choice(scalarization, SCALARIZATIONS, "scalarization")
    stock = read_stock(solver, scalarization)
    divisions = _read_divisions(divisions, q, scalarization)
    progress = progress if is_eager() else False
    if scalarization == "weighted":
        weights = _simplex.lattice(q, divisions).astype(dtype)
        front = _map_rows(lambda rows: _weighted(problem, rows, stock), weights, progress)
    else:
        shares = _epsilon.grid(q, max(divisions, 2)).astype(dtype)
        table, ends = _ends(problem)
        inner = _map_rows(lambda rows: _limited(problem, table, rows), shares, progress)
        front = _join(problem, ends, inner)
        if not is_traced(front) and np.any(front.success):
            dropped = np.isin(front.status, [Status.DOMINATED, Status.INFEASIBLE])
            front = jax.device_put(take(jax.device_get(front), ~dropped))
    warn_of_failures(front, "The solve")
    if not is_traced(front):
        warn_of_units(problem, observed_ranges(front.f, front.success))
    return front


def read_stock(solver: Any, scalarization: str) -> Stock | None:
    if solver is not None and scalarization == "epsilon":
        raise ValueError("`solver` cannot be set in the ε-constraint form. Leave it out.")
    return read_solver(solver)


def _read_divisions(divisions: Any, q: int, scalarization: str) -> int:
    def finest(points: int) -> int:
        if scalarization == "weighted":
            return _simplex.most_divisions(q, points)
        return int(points ** (1 / (q - 1)) + 1e-9)

    if divisions is None:
        usual = 49 if (q, scalarization) == (3, "weighted") else 100
        divisions = max(min(usual, finest(3_060 if scalarization == "weighted" else 1_024)), 2)
    divisions, limit = _inputs.read_count(divisions, "divisions"), MAX_POINTS[scalarization]
    size = (
        _simplex.lattice_size(q, divisions) if scalarization == "weighted" else divisions ** (q - 1)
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


@compiled("stock")
def _weighted(problem: Problem, weights: Array, stock: Stock | None) -> Front:
    program = flatten(problem)
    fixed = frozen(program)
    box = make_box(fixed)
    start = cold_start(fixed, box)

    def report(program: Program, weights: Array, minimum: Minimum) -> Front:
        smooth = differentiable(program, weights, minimum)
        x, f = program.unravel(smooth.reported_x()), smooth.reported_f()
        return Front(
            weights, x, f, jnp.array(False), minimum.success, minimum.status, problem.names
        )

    def solve(point: Point, weights: Array) -> tuple[Point, Front]:
        minimum = minimize(fixed, box, weights, point, stock)
        row = shielded(report, minimum.success, program, weights, minimum)
        return select(minimum.success, minimum.point, start), row

    return walk(solve, start, weights, int(np.clip(2048 // program.n**2, 1, 128)))


@compiled()
def _ends(problem: Problem) -> tuple[Payoff, _epsilon.Samples]:
    program = flatten(problem)
    table = payoff_table(program, None, default_count(program))
    return table, _epsilon.sample_ends(program, table)


@compiled()
def _limited(problem: Problem, table: Payoff, shares: Array) -> _epsilon.Samples:
    return _epsilon.sample_grid(flatten(problem), table, shares)


@compiled()
def _join(problem: Problem, ends: _epsilon.Samples, inner: _epsilon.Samples) -> Front:
    program = flatten(problem)
    # With two objectives this order runs along the front.
    rows = jax.tree.map(lambda end, part: jnp.concatenate([end[1:], part, end[:1]]), ends, inner)
    status = _epsilon.mark_dominated(rows.f / program.units, rows.status)
    x, solved = jax.vmap(program.unravel)(rows.x), status == Status.SUCCESS
    return Front(rows.weights, x, rows.f, rows.hollow, solved, status, problem.names, "epsilon")
