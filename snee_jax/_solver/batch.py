"""The compiled solver: a batch of weighted sums in, and their local minima out.

Every eager call on a problem runs this one program, and a second if it has a `Goal`. So the batch
has one shape, and whatever differs between calls is data in its rows. The rows are dealt to a few
*lanes*, which run together under `vmap`. Each lane solves consecutive rows, one after the other.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.goals import Goal, with_goal
from .._model.graph.graph import Graph, per_graph
from .._model.program import Program
from .._model.traced import Kind
from .._results import Status
from .._runtime.arrays import NO, YES, is_eager, to_host, xp
from .._runtime.compile import compiled
from .._runtime.control import anywhere, loop, select, varies_like, vary_with
from .._runtime.packing import Packed, pack
from .._runtime.progress import count_rows
from .._runtime.queue import queued
from .._runtime.stages import Stage, in_stages
from .._runtime.trees import put, repeat, take
from .external import ExternalSolver
from .minimize import minimize
from .minimum import EXACT, Effort, Minimum, blank
from .point import Box, Point, cold_start, make_box
from .starts import spread_start

State = TypeVar("State")

_LANES = 16
# Each lane begins cold, so a front of up to this many rows is one unbroken chain.
FEW_ROWS = 128
# Lanes share the fixed cost of each operation, but wait for the slowest among them. That pays up
# to this much arithmetic in a step of one solve.
_MOST_WORK = 20_000
# An eager call solves up to this many rows in each lane, as long as their results are this small.
_MOST_PASSES = 32
_MOST_NUMBERS = 2**15
_CACHED_ENTRIES = 2**16  # of the Hessians and the Jacobians


class Task(NamedTuple):
    """One solve."""

    needed: Array
    weights: Array
    goal: Goal | None
    start: Point
    is_chained: Array  # it starts from the solution of the row before, if that has one
    restart: Array  # unless this is negative, it starts from that one of the `spread_start`s
    effort: Effort


@dataclasses.dataclass(frozen=True)
class BatchSolver:
    """The solver of one problem.

    Attributes:
        goal: None for plain weighted sums. Otherwise the goal of the rows that bring none.
        box, start: of the program with that goal. `start` is at `x0`.
        lanes: how many solves run together.
    """

    program: Program
    goal: Goal | None
    box: Box
    start: Point
    external: ExternalSolver | None
    lanes: int

    @classmethod
    def of(
        cls,
        program: Program,
        external: ExternalSolver | None = None,
        goal: Goal | None = None,
        many: bool = False,
    ) -> "BatchSolver":
        """The solver of this program.

        Eager calls share one. A traced call has its own, with lanes only if it is for `many` rows.
        """
        box, start = to_host(_box_and_start(program, goal))
        lanes = _lanes(program, goal) if many or is_eager() else 1
        return cls(program, goal, box, start, external, lanes)

    @functools.cached_property
    def nothing(self) -> Minimum:
        """What stands for the result of a solve that was not needed."""
        return blank(self.program.q + (self.goal is not None), self.start)

    def tasks(
        self,
        weights: Array,
        start: Point | None = None,
        *,
        needed: Array = YES,
        goal: Goal | None = None,
        is_chained: Array = NO,
        restart: Array | int = -1,
        effort: Effort = EXACT,
    ) -> Packed[Task]:
        """A task for each row of `weights`. Each other argument has as many rows, or serves all."""

        def rows(value: Any, like: Array) -> Array:
            return xp.full((len(weights), *like.shape), value, like.dtype)

        given = (
            needed,
            weights,
            goal or self.goal,
            start or self.start,
            is_chained,
            restart,
            effort,
        )
        return pack(jax.tree.map(rows, Task._make(given), self._like))

    def solve(self, tasks: Packed[Task]) -> Minimum:
        """The local minimum of each task."""
        if not is_eager():
            return self._traced(tasks).unpack()
        history(*self.program.graphs)["has_solver"] = True
        task = tasks.unpack()
        minima = self._in_blocks(self.program, tasks, task.needed)
        # The general method can rescue a badly scaled quadratic program. Only an eager call can
        # afford it, since there it is compiled only if it is needed.
        if self.program.quadratic and self.goal is None:
            again = task.needed & ~task.effort.inexact & (minima.status == Status.NOT_CONVERGED)
            if again.any():
                general = self.program.replace(kind=Kind.CONVEX)
                minima = select(again, self._in_blocks(general, tasks, again), minima)
        return minima

    def solve_one(self, weights: Array, start: Point | None = None, **options: Any) -> Minimum:
        return take(self.solve(self.tasks(weights[None], start, **options)), 0)

    def run(self, stages: Sequence[Stage[State]], state: State) -> State:
        """Runs stages that ask for `tasks`, until none is pending."""
        return in_stages(stages, state, self.solve, (self.program, self.box, self.goal))

    def _traced(self, tasks: Packed[Task]) -> Packed[Minimum]:
        """On a CPU, a batch from the caller's `vmap` is solved in blocks that fit in the cache."""
        program, tasks = _batched_alike(self.program, tasks)
        settings = (self.external, self.lanes)  # `solve` outlives the trace, so `self` must not

        def solve(program: Program, box: Box, tasks: Packed[Task]) -> Packed[Minimum]:
            return _solve(program, box, tasks, *settings)

        if not program.dense:
            return solve(program, self.box, tasks)
        size = rows_in_cache(program.n, program.m) // min(self.lanes, len(tasks))
        needed, nothing = tasks.unpack().needed.any(), pack(repeat(self.nothing, len(tasks)))
        return queued(solve, (program, self.box, tasks), needed, nothing, max(size, 1))

    @property
    def _like(self) -> Task:
        """The shapes and types of one task."""
        return Task(NO, self.nothing.f, self.goal, self.start, NO, self.nothing.status, EXACT)

    @functools.cached_property
    def _nothing_packed(self) -> Packed[Minimum]:
        return pack(repeat(self.nothing, 1))

    @functools.cached_property
    def _block_size(self) -> int:
        passes = _MOST_NUMBERS // (self.lanes * self._nothing_packed.matrix.size)
        return self.lanes * min(max(passes, 1), _MOST_PASSES)

    def _block(self, tasks: Packed[Task], rows: np.ndarray) -> Packed[Task]:
        """These rows, and then rows of zeros, which ask for nothing."""
        matrix: Any = np.zeros((self._block_size, tasks.matrix.shape[1]), tasks.matrix.dtype)
        matrix[: len(rows)] = tasks.matrix[rows]
        return tasks.holding(matrix)

    def _in_blocks(self, program: Program, tasks: Packed[Task], needed: Array) -> Minimum:
        """Solves the needed rows in calls of one size, so that they share one program."""
        results: Any = self._nothing_packed.matrix.repeat(len(tasks), 0)
        wanted = np.flatnonzero(needed)
        for first in range(0, len(wanted), self._block_size):
            rows = wanted[first : first + self._block_size]
            block = self._block(tasks, rows)
            if first:  # a chain goes on from the block before
                before = self._nothing_packed.holding(results[wanted[first - 1 : first]]).unpack()
                task = _chained(take(block, slice(1)).unpack(), before.point, before.success)
                block = put(block, slice(1), pack(task))
            solved = _solve(program, self.box, block, self.external, self.lanes)
            results[rows] = np.asarray(solved.matrix)[: len(rows)]
            count_rows(len(rows))
        return self._nothing_packed.holding(results).unpack()


@per_graph
def history(*_: Graph) -> dict[str, bool]:
    """Whether an eager call has compiled the solver for the problems with these graphs."""
    return {"has_solver": False}


def rows_in_cache(n: int, m: int) -> int:
    """How many dense problems of this size a CPU solves together without waiting for memory."""
    return _CACHED_ENTRIES // (n * (n + m))


def _batched_alike(program: Program, tasks: Packed[Task]) -> tuple[Program, Packed[Task]]:
    """Under `vmap`, makes the program's units and fault, and the tasks, batched if anything is.

    `normalize` and the knee after it would otherwise differ in which are, and so each have a solver
    of its own. This way JAX lowers one for both, and XLA compiles its kernels once.
    """
    parts = jax.tree.map(jnp.asarray, (program.units, program.fault, tasks))
    units, fault, tasks = vary_with(varies_like((program, tasks)), parts)
    no_limits = np.zeros(0, program.dtype)  # which the solver does not read
    return program.with_units(units).replace(fault=fault, limits=no_limits), tasks


def _lanes(program: Program, goal: Goal | None) -> int:
    """How many solves run together.

    Lanes take longer to compile. On a CPU, only the search over three or more weights has enough
    solves to repay that.
    """
    if not program.dense or program.log:
        return 1
    is_worthwhile = program.q > 2 and goal is None and program.n * program.work <= _MOST_WORK
    return _LANES if is_worthwhile or (jax.default_backend() != "cpu" and program.n <= 128) else 1


@compiled(light=True)
def _box_and_start(program: Program, goal: Goal | None) -> tuple[Box, Point]:
    program = with_goal(program, goal)
    box = make_box(program)
    return box, cold_start(program, box)


def _chained(task: Task, before: Point, has_solution: Array) -> Task:
    """With the solution `before` as its start, if it asks for that."""
    return task._replace(start=select(task.is_chained & has_solution, before, task.start))


@compiled("external", "lanes")
def _solve(
    program: Program, box: Box, tasks: Packed[Task], external: ExternalSolver | None, lanes: int
) -> Packed[Minimum]:
    """The solver as it is compiled. Pass k solves the k-th row of each lane."""
    program, box, tasks = jax.tree.map(jnp.asarray, (program, box, tasks))
    size = len(tasks)
    lanes = min(lanes, len(tasks))

    def solve_row(task: Task) -> Minimum:
        own = with_goal(program, task.goal)
        start = task.start
        if not own.convex:
            start = select(task.restart < 0, start, spread_start(own, box, task.restart))
        effort = task.effort if own.matrix_free else task.effort._replace(inexact=NO)
        return minimize(own, box, task.weights, start, external, task.needed, effort)

    def solve_lanes(task: Task) -> Minimum:
        return jax.vmap(solve_row)(task) if lanes > 1 else repeat(solve_row(take(task, 0)), 1)

    every = tasks.unpack()
    if size == lanes:
        return pack(solve_lanes(every))

    # The rows after the last that is needed cost nothing.
    count = jnp.max(every.needed * jnp.arange(1, size + 1))
    passes = -(-count // lanes)
    if lanes > 1:
        is_chain = (every.is_chained & ~every.effort.inexact).any()
        passes = jnp.where(is_chain & (count <= FEW_ROWS), count, passes)

    def next_pass(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, before, has_solution, results = carry
        rows = passes * jnp.arange(lanes) + number
        rows = jnp.where(number < passes, rows, size)  # under `vmap`, another may need more
        task = tasks.holding(tasks.matrix.at[rows].get(mode="fill", fill_value=0)).unpack()
        minima = solve_lanes(_chained(task, before, has_solution))
        results = results.at[rows].set(pack(minima).matrix, mode="drop")
        return number + 1, minima.point, minima.success, results

    nothing = blank(every.weights.shape[1], take(every.start, 0))
    results = pack(repeat(nothing, size))
    first = (jnp.int32(0), *repeat((nothing.point, NO), lanes), results.matrix)
    varies = varies_like((program, box, tasks))
    *_, matrix = loop(lambda carry: anywhere(carry[0] < passes), next_pass, first, varies)
    return results.holding(matrix)
