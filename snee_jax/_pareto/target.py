"""The point of the front whose largest shortfall from a target is least (Wierzbicki 1980)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.forms import toward_target
from .._model.program import Program, flatten
from .._model.traced import Traced
from .._numerics.precision import precision
from .._results import Solution
from .._runtime.compile import compiled
from .._runtime.control import select
from .._runtime.trees import frozen, take
from .._solver import Best, Minimum, Point, Task, best_minimum, cold_start, make_box, restart_count
from .implicit import shielded
from .implied import as_weighted
from .ties import RUNGS, moving_like, settle
from .weighted import to_solution


@compiled("restarts")
def compiled_solve_target(
    problem: Traced, target: Array, restarts: int | None
) -> tuple[Solution, Array]:
    """Also whether too few starts have found the least of several local minima."""
    program = flatten(problem)
    target, ones = target / program.units, jnp.ones_like(program.units)
    fixed = frozen(toward_target(program, target, ones, 0).program)
    box = make_box(fixed)
    tries, start = restart_count(fixed, restarts), cold_start(fixed, box)

    # Without a trace; with a falling one if there may be a tie to break; and without it again.
    traces = precision(program.dtype).loose ** (np.arange(1, RUNGS + 1) / RUNGS)
    traces = np.pad(traces, 1).astype(program.dtype)
    weights = jnp.column_stack([traces[:, None] * ones, jnp.ones_like(traces)])

    def stage(carry: tuple[Point, Array], index: Array) -> tuple[tuple[Point, Array], Best]:
        point, needed = carry
        count = jnp.where((index == 0) | (index == RUNGS), tries, 0)
        insists = (index == 0) & (restarts is None)
        best = best_minimum(fixed, box, Task(weights[index], point, count, needed, insists=insists))
        found = best.minimum.without_tangent()
        slack = (found.point.y[fixed.peak_rows][-program.q :] == 0).any()
        tied = found.success & (slack | found.maybe_tied)
        carry = select(found.success, found.point, point), jnp.where(index == 0, tied, carry[1])
        return carry, best._replace(minimum=found)

    _, stages = jax.lax.scan(stage, (start, jnp.array(True)), jnp.arange(len(traces)))
    known, tilted, exact = (take(stages.minimum, index) for index in (0, -2, -1))
    row, _ = settle(weights[0], weights[-2], jnp.append(ones, 1), known, tilted, exact)

    def report(program: Program, target: Array, trace: Array, minimum: Minimum) -> Solution:
        form = toward_target(program, target, jnp.ones_like(target), trace)
        return to_solution(as_weighted(program, form, minimum.point), minimum, problem.names)

    value = report(*frozen((program, target)), 0 * ones[0], row.minimum)
    twin = shielded(
        report,
        row.minimum.success,
        program,
        target,
        row.twin_weights[0],
        row.minimum._replace(point=row.twin),
    )
    parts = {
        name: jax.tree.map(moving_like, getattr(value, name), getattr(twin, name))
        for name in ("x", "f", "weights", "multipliers")
    }
    return dataclasses.replace(value, **parts), take(stages, 0).is_thin


def lattice_steps(q: int, divisions: int) -> Any:
    """From the ideal point along each edge of the cube. With two objectives it may end in ½."""
    return divisions / 2 if q == 2 else -(-divisions // 2)


def lattice_size(q: int, divisions: int) -> int:
    steps = lattice_steps(q, divisions)
    return divisions + 1 if q == 2 else (steps + 1) ** q - steps**q


def lattice(q: int, divisions: int) -> np.ndarray:
    """Targets as shares of the ranges, in an order that snakes.

    They are evenly spaced on the faces of the unit cube that meet at the ideal point. Seen along
    the diagonal those cover the whole cube, of which the simplex covers only a part.
    """
    if q == 2:
        return (np.linspace(-1, 1, divisions + 1)[:, None] * [-1, 1]).clip(min=0)
    steps, faces = lattice_steps(q, divisions), []
    for zero in range(q):  # the first entry that is zero
        rows = np.zeros((1, 0), int)
        for axis in range(q):
            values = np.arange(axis < zero, 1 if axis == zero else steps + 1)
            turned = np.arange(len(rows))[:, None] % 2
            column = np.where(turned, values[::-1], values).ravel()
            rows = np.column_stack([rows.repeat(len(values), 0), column])
        faces.append(rows)
    return np.concatenate(faces) / steps
