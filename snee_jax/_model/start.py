"""The checks that need the functions' values at `x0`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.vectors import largest, positive_or
from .._runtime.compile import compiled
from .._runtime.trees import is_traced
from .graph.graph import Graph, Step
from .traced import ARGUMENTS, Traced


def check_start(problem: Traced) -> None:
    problem.functions()  # raises if there is no second derivative
    problem = problem.replace(scale=None, maximize=(), sparsity=None)
    if is_traced(problem):
        return
    with jax.core.eval_context():
        values, overflows = jax.device_get(_at_start(problem))
    _refuse_overflow(overflows)
    for argument, finite in zip(ARGUMENTS, values, strict=True):
        if not finite.all():
            index = int(finite.argmin())
            label = repr(problem.names[index]) if argument == "objectives" else f"value {index}"
            raise ValueError(
                f"`{argument}` is NaN or infinite at the start `x0` ({label}). Start where every "
                "function is finite, add `bounds` that keep x there, and check the data."
            )


def check_rows(problem: Traced, rows: tuple[Any, ...]) -> None:
    """For a batch of `args`, in which None stands for the problem's own."""
    if any(_integer_steps(graph) for graph in problem.graphs):
        _refuse_overflow(_overflow_in_rows(problem, rows))


def _refuse_overflow(overflows: Any) -> None:
    if np.any(overflows):
        raise ValueError(
            "Arithmetic on an integer in `args` overflows. Pass it as a float, such as 1e5 for "
            "100_000, or as an unsigned integer if it is meant to wrap."
        )


@compiled()
def _at_start(problem: Traced) -> tuple[list[Array], Array]:
    """Which values are finite, and whether an integer overflows."""

    def inside(x: Array, lower: Any, upper: Any) -> Array:
        # On its bound a function may be undefined, as x log x is at 0, and still be usable.
        x = jnp.clip(x, lower, upper)
        eps = jnp.finfo(x.dtype).eps
        step = jnp.minimum((upper - lower) / 2, positive_or(4 * eps * jnp.abs(x), eps**2))
        return x + jnp.where(x == lower, step, 0) - jnp.where(x == upper, step, 0)

    x = jax.tree.map(inside, problem.x0, *problem.both_sides())
    finite = []
    overflows = jnp.array(False)
    for graph, constants in zip(problem.graphs, problem.constants, strict=True):
        values = graph.values(constants, *jax.tree.leaves((x, problem.args)))
        finite.append(jnp.isfinite(values[graph.outputs[0]]))
        for step in _integer_steps(graph):
            operands = (jnp.asarray(values[slot], jnp.float32) for slot in step.operands)
            dtypes = {
                key: None for key in ("preferred_element_type", "out_dtype") if key in step.params
            }
            (exact,) = step.apply(*operands, **step.params | dtypes)
            overflows |= largest(exact) > float(jnp.iinfo(graph.types[step.results[0]].dtype).max)
    return finite, overflows


@compiled()
def _overflow_in_rows(problem: Traced, rows: tuple[Any, ...]) -> Array:
    return jax.lax.map(lambda row: _at_start(problem.with_row(row))[1], rows)


def _integer_steps(graph: Graph) -> list[Step]:
    """The signed arithmetic that integer arguments reach."""

    def is_signed(slot: int) -> bool:
        return jnp.issubdtype(graph.types[slot].dtype, jnp.signedinteger)

    reached = graph.dependents(filter(is_signed, graph.arguments))
    steps = (step for step in graph.steps if step.row.overflows)
    return [step for step in steps if step.results[0] in reached and is_signed(step.results[0])]
