"""Finds the operation, and the line of the user's code, at which a NaN or an infinity arises.

A `Graph` is shared among problems, and so knows no lines. This traces the user's functions again,
which is why it runs only after a failure.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.vectors import generic_direction
from .._runtime.jaxprs import JaxprEqn, Literal, bind, operation_name, place_of, readable_jaxprs
from .._runtime.trees import PyTree, stack
from .start import inside_bounds
from .traced import Traced

_NEAR = 1e-3  # of each variable's size
_ORDERS = 3  # the value, and its first two derivatives


class Origin(NamedTuple):
    row: int  # the first of the function's values that is affected
    is_single: bool  # that value alone is known to be, and not just the array that it begins
    order: int  # of the first derivative of that value that is not finite; 0 for itself
    is_masked: bool  # the operation's own value is not finite, though the function's is
    operation: str
    place: str

    def in_words(self, function: str, where: str, dtype: Any) -> str:
        what = ("The value", "The gradient", "The second derivative")[self.order]
        text = f"{what} of {function} is NaN or infinite near {where}, "
        text += f"because of `{self.operation}` at {self.place}."
        if self.is_masked:
            return f"{text} A branch that `where` does not take still counts: guard its argument."
        overflow = " If it overflows, try float64." * (dtype == np.float32)
        return f"{text} Add bounds that keep x where it is smooth.{overflow}"


def near(problem: Traced, x: PyTree) -> list[PyTree]:
    """x and a few points around it, within the bounds. The start stands in for a NaN in x."""
    x = jax.tree.map(lambda end, start: np.where(np.isfinite(end), end, start), x, problem.x0)
    rng = np.random.default_rng(0)

    def moved(sign: int, leaf: np.ndarray, start: Array, direction: np.ndarray) -> np.ndarray:
        size = np.maximum(np.abs(leaf), np.abs(start))
        return (leaf + sign * _NEAR * size * direction).astype(leaf.dtype)

    points = [x]
    for _ in range(2):
        direction = jax.tree.map(lambda leaf: rng.choice([-1, 1], leaf.shape), x)
        for sign in (1, -1):
            points.append(jax.tree.map(functools.partial(moved, sign), x, problem.x0, direction))
    return [inside_bounds(problem, point) for point in points]


def find_origin(
    function: Callable[[PyTree], list[Array]], points: Sequence[PyTree]
) -> Origin | None:
    """The first trouble at any of the points, in a function that returns a list of arrays."""
    with readable_jaxprs():
        closed = jax.make_jaxpr(function)(points[0])
    equations = closed.jaxpr.eqns
    if not equations:
        return None
    faults = np.asarray(jax.jit(jax.vmap(functools.partial(_faults, closed)))(stack(list(points))))

    first_row = 0
    for index, output in enumerate(closed.jaxpr.outvars):
        suspects = faults & _ancestors(equations, output)[:, None]
        for point in np.flatnonzero(suspects.any((1, 2))):
            # A NaN that is masked in every derivative does no harm.
            is_bad = _not_finite(function, index, points[int(point)])
            if any(part.any() for part in is_bad):
                order = next(order for order, part in enumerate(is_bad) if part.any())
                level = suspects[point].any(0).argmax()
                culprit = equations[suspects[point, :, level].argmax()]
                return Origin(
                    row=first_row + int(is_bad[0].argmax()),
                    is_single=order == 0 or output.aval.size == 1,
                    order=order,
                    is_masked=level == 0 and order > 0,
                    operation=operation_name(culprit),
                    place=place_of(culprit),
                )
        first_row += output.aval.size
    return None


def _faults(closed: Any, x: PyTree) -> Array:
    """For each equation and order: whether it makes something not finite of finite operands."""
    jaxpr = closed.jaxpr

    def every_value(x: PyTree) -> list[Array]:
        known = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        known.update(zip(jaxpr.invars, jax.tree.leaves(x), strict=True))
        for equation in jaxpr.eqns:
            operands = (v.val if isinstance(v, Literal) else known[v] for v in equation.invars)
            results = bind(equation.primitive, *operands, **equation.params)
            known.update(zip(equation.outvars, results, strict=True))
        return [known[variable] for variable in inexact]

    everything = [*jaxpr.constvars, *jaxpr.invars, *(v for e in jaxpr.eqns for v in e.outvars)]
    inexact = [v for v in everything if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    direction = _direction(x)
    (values, slopes), (_, bends) = jax.jvp(
        lambda x: jax.jvp(every_value, (x,), (direction,)), (x,), (direction,)
    )
    is_finite = {
        variable: jnp.array([jnp.isfinite(part).all() for part in parts])
        for variable, *parts in zip(inexact, values, slopes, bends, strict=True)
    }

    def all_finite(variables: Sequence[Any]) -> Array:
        flags = [is_finite[v] for v in variables if not isinstance(v, Literal) and v in is_finite]
        return jnp.stack([jnp.ones(_ORDERS, bool), *flags]).all(0)

    return jnp.stack([all_finite(e.invars) & ~all_finite(e.outvars) for e in jaxpr.eqns])


def _not_finite(
    function: Callable[[PyTree], list[Array]], index: int, x: PyTree
) -> list[np.ndarray]:
    """Where one array, its gradient and a product with its Hessian are not finite."""

    @jax.jit
    def derivatives(x: PyTree) -> tuple[Any, ...]:
        gradient = jax.grad(lambda x: jnp.sum(function(x)[index]).astype(float))
        return function(x)[index], *jax.jvp(gradient, (x,), (_direction(x),))

    parts = map(jax.tree.leaves, derivatives(x))
    return [~np.isfinite(np.concatenate(list(map(np.ravel, leaves)))) for leaves in parts]


def _direction(x: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: generic_direction(jnp.ravel(leaf)).reshape(leaf.shape), x)


def _ancestors(equations: Sequence[JaxprEqn], output: Any) -> np.ndarray:
    """For each equation: whether the output depends on it."""
    needed = set() if isinstance(output, Literal) else {output}
    is_ancestor = np.zeros(len(equations), bool)
    for index, equation in reversed(list(enumerate(equations))):
        if needed.intersection(equation.outvars):
            is_ancestor[index] = True
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
    return is_ancestor
