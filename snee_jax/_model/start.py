"""The checks that need the functions' values at `x0`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.vectors import largest
from .._runtime.arrays import to_host, xp
from .._runtime.compile import compiled
from .._runtime.trees import PyTree, is_traced
from .graph.graph import Graph, Step
from .traced import Traced


def check_start(problem: Traced) -> tuple[int, int] | None:
    """Raises if the functions cannot be used.

    If a value is not finite at the start, gives the number of its function in `ARGUMENTS`, and its
    own number among that function's values.
    """
    problem.functions()  # raises if there is no second derivative
    if is_traced(problem.replace(scale=None, sparsity=None)):
        return None
    with jax.core.eval_context():
        values, overflows = jax.device_get(evaluate(problem, inside_bounds(problem, problem.x0)))
    _refuse_overflow(overflows)
    finite = enumerate(map(np.isfinite, values))
    return next(((kind, int(flags.argmin())) for kind, flags in finite if not flags.all()), None)


def check_rows(problem: Traced, rows: tuple[Any, ...]) -> None:
    """For a batch of `args`, as `with_row` takes them."""
    if any(_integer_steps(graph) for graph in problem.graphs):
        problem = problem.replace(x0=inside_bounds(problem, problem.x0))
        _refuse_overflow(_overflow_in_rows(problem, rows))


def with_row(problem: Traced, row: tuple[Any, ...]) -> Traced:
    """With these `args`, in which None stands for the problem's own array."""
    args = jax.tree.map(lambda own, new: own if new is None else new, problem.args, row)
    return problem.replace(args=args)


def evaluate(problem: Traced, x: PyTree) -> tuple[list[Array], Array]:
    """The objectives, inequalities and equalities at x, and whether an integer overflows.

    Building the problem has compiled this, so a later call compiles nothing.
    """
    return _at_start(problem.replace(x0=x, bounds=None, scale=None, maximize=(), sparsity=None))


def bounds_of(problem: Traced) -> list[PyTree]:
    """The lower and upper bounds, shaped like `x0`. Unlike `both_sides`, it compiles nothing."""

    def filled(side: PyTree, missing: float) -> PyTree:
        if side is not None:
            return to_host(side)
        return jax.tree.map(lambda x: np.full(x.shape, missing, x.dtype), problem.x0)

    return list(map(filled, problem.bounds or (None, None), (-np.inf, np.inf)))


def inside_bounds(problem: Traced, x: PyTree) -> PyTree:
    """On its bound a function may be undefined, as x log x is at 0, and still be usable."""

    def inside(x: Array, lower: Array, upper: Array) -> Array:
        x = xp.clip(x, lower, upper)
        eps = float(np.finfo(x.dtype).eps)
        step = xp.minimum(upper / 2 - lower / 2, xp.where(x == 0, eps**2, 4 * eps * xp.abs(x)))
        return x + xp.where(x == lower, step, 0) - xp.where(x == upper, step, 0)

    return jax.tree.map(inside, to_host(x), *bounds_of(problem))


def _refuse_overflow(overflows: Any) -> None:
    if np.any(overflows):
        raise ValueError(
            "Arithmetic on an integer in `args` overflows. Pass it as a float, such as 1e5 for "
            "100_000, or as an unsigned integer if it is meant to wrap."
        )


@compiled()
def _at_start(problem: Traced) -> tuple[list[Array], Array]:
    outputs = []
    overflows = jnp.array(False)
    for graph, constants in zip(problem.graphs, problem.constants, strict=True):
        values = graph.values(constants, *jax.tree.leaves((problem.x0, problem.args)))
        outputs.append(jnp.asarray(values[graph.outputs[0]], problem.signs.dtype))
        for step in _integer_steps(graph):
            operands = (jnp.asarray(values[slot], jnp.float32) for slot in step.operands)
            dtypes = {
                key: None for key in ("preferred_element_type", "out_dtype") if key in step.params
            }
            (exact,) = step.apply(*operands, **step.params | dtypes)
            overflows |= largest(exact) > float(jnp.iinfo(graph.types[step.results[0]].dtype).max)
    return outputs, overflows


@compiled()
def _overflow_in_rows(problem: Traced, rows: tuple[Any, ...]) -> Array:
    return jax.lax.map(lambda row: _at_start(with_row(problem, row))[1], rows)


def _integer_steps(graph: Graph) -> list[Step]:
    """The signed arithmetic that integer arguments reach."""

    def is_signed(slot: int) -> bool:
        return jnp.issubdtype(graph.types[slot].dtype, jnp.signedinteger)

    reached = graph.dependents(filter(is_signed, graph.arguments))
    steps = (step for step in graph.steps if step.row.overflows)
    return [step for step in steps if step.results[0] in reached and is_signed(step.results[0])]
