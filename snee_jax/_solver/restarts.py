"""The best minimum from several starts, and whether they disagreed."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._model.traced import Kind
from .._numerics.linalg import dot
from .._numerics.precision import precision
from .._numerics.vectors import largest
from .._results import Status
from .._runtime.compile import compiled, is_eager
from .._runtime.control import loop, select, varies_like
from .._runtime.trees import as_array
from .minimize import minimize
from .minimum import EXACT, Effort, Minimum, blank
from .point import Box, Point
from .starts import MOST_RESTARTS, spread_start
from .stock import Stock
from .tally import Tally


class Best(NamedTuple):
    minimum: Minimum
    disagree: Array  # some start ended higher
    several: Array  # some start ended at other objective values, even if as low
    tally: Tally
    worst: Array  # each objective's largest value at any of the minima

    @property
    def is_thin(self) -> Array:
        """Whether the evidence is too thin to trust that no lower minimum remains."""
        return self.disagree & self.tally.is_thin


def is_apart(box: Box, a: Minimum, b: Minimum) -> Array:
    distance = largest((a.point.x - b.point.x) / box.magnitude(a.point.x))
    return a.success & b.success & (distance > precision(distance.dtype).loose)


def beats(box: Box, weights: Array, a: Minimum, b: Minimum) -> Array:
    """Whether `a` lies elsewhere than `b`, and is lower by more than their errors."""
    return is_apart(box, a, b) & (dot(weights, b.f - a.f) > a.error + b.error)


def differ(box: Box, weights: Array, a: Minimum, b: Minimum) -> Array:
    return beats(box, weights, a, b) | beats(box, weights, b, a)


def replaces(box: Box, weights: Array, new: Minimum, old: Minimum) -> Array:
    """A local minimum does not make up for a descent without limit."""
    rescues = new.success & ~old.success & (old.status != Status.UNBOUNDED)
    return rescues | beats(box, weights, new, old)


def only(minimum: Minimum) -> Best:
    """With nothing to compare it to."""
    no, worst = jnp.array(False), jnp.where(minimum.success, minimum.f, -jnp.inf)
    return Best(minimum, no, no, Tally.empty(minimum.f.dtype), worst)


def merge(box: Box, weights: Array, best: Best, new: Minimum) -> Best:
    old, better = best.minimum, replaces(box, weights, new, best.minimum)
    differs = differ(box, weights, new, old)
    moved = is_apart(box, new, old) & (dot(weights, jnp.abs(new.f - old.f)) > new.error + old.error)
    return Best(
        select(better, new, old),
        best.disagree | differs,
        best.several | moved,
        best.tally.with_minimum(weights, new),
        jnp.where(new.success, jnp.maximum(best.worst, new.f), best.worst),
    )


class Task(NamedTuple):
    """Ties, and the status of a failure, go to `start`."""

    weights: Any
    start: Point
    restarts: Any = 0
    needed: Any = True
    skip: Any = 0  # this many of the spread starts are left out
    effort: Effort = EXACT
    insists: Any = False  # on more starts, while the evidence for the best minimum is thin

    def typed(self) -> "Task":
        """With the same types whoever asks, so that all share one compiled solver."""
        counts = {name: _cast(getattr(self, name), np.int32) for name in ("restarts", "skip")}
        flags = {name: _cast(getattr(self, name), np.bool_) for name in ("needed", "insists")}
        effort = Effort(*(_cast(flag, np.bool_) for flag in self.effort))
        return self._replace(**counts, **flags, effort=effort)


def _cast(value: Any, dtype: Any) -> Any:
    return value if getattr(value, "dtype", None) == dtype else as_array(value, dtype)


def best_minimum(program: Program, box: Box, task: Task, stock: Stock | None = None) -> Best:
    program = program.replace(limits=np.zeros(0, program.dtype), limited=())
    best = _best_minimum(program, box, task := task.typed(), stock)
    # The general method can rescue a badly scaled quadratic program. Only an eager call can afford
    # it, since there it is compiled only if it is needed.
    can_retry = program.quadratic and is_eager() and np.asarray(task.needed)
    if can_retry and np.asarray(best.minimum.status) == Status.NOT_CONVERGED:
        return _best_minimum(program.replace(kind=Kind.CONVEX), box, task, stock)
    return best


@compiled("stock")
def _best_minimum(program: Program, box: Box, task: Task, stock: Stock | None) -> Best:
    program, box, task = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), (program, box, task))
    weights, first, restarts, needed, skip, effort, insists = task
    effort = effort._replace(rough=False, is_global=effort.is_global | (restarts > 0))
    if program.convex:
        return only(minimize(program, box, weights, first, stock, needed, effort))

    def is_due(carry: tuple[Array, Best]) -> Array:
        index, best = carry
        return needed & ((index < restarts) | (insists & best.is_thin & (index < MOST_RESTARTS)))

    def attempt(carry: tuple[Array, Best]) -> tuple[Array, Best]:
        index, best = carry
        start = select(index < 0, first, spread_start(program, box, skip + index))
        own = effort._replace(may_give_up=effort.may_give_up | (index >= 0))
        new = minimize(program, box, weights, start, stock, is_due(carry), own)
        best = merge(box, weights, best, new)
        return index + 1, best._replace(minimum=select(index < 0, new, best.minimum))

    needed &= varies_like((program, task))
    return loop(is_due, attempt, (jnp.int32(-1), only(blank(program, first))), needed)[1]
