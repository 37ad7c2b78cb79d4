"""jaxopt's own solvers and optax's optimisers, as the way to get near a minimum."""

import dataclasses
import functools
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot
from .._results import Status
from .point import Box, Point, cold_start

_OPTAX_STEPS = 2_000


class ExternalSolver:
    """The `solver=` argument: a jaxopt solver, its class or a factory, or an optax optimiser."""

    def __init__(self, given: Any) -> None:
        from .base import IterativeSolver, jaxopt

        self.given = given
        if isinstance(given, IterativeSolver):
            self.make = functools.partial(dataclasses.replace, given)
        elif hasattr(given, "init") and hasattr(given, "update"):
            self.make = functools.partial(jaxopt.OptaxSolver, opt=given, maxiter=_OPTAX_STEPS)
        elif callable(given):
            self.make = given
        else:
            raise TypeError(
                "`solver` must be a jaxopt solver such as `jaxopt.LBFGS`, a function from `fun` "
                f"to one, or an optax optimiser, not {given!r}."
            )

    def __hash__(self) -> int:
        return id(self.given)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ExternalSolver) and self.given is other.given

    def descend(self, program: Program, box: Box, weights: Array, x: Array) -> tuple[Point, Array]:
        """Runs the solver from x. Returns where it has stopped, and a status."""
        if program.constraints > program.max_terms.size:
            raise ValueError(
                "`solver` cannot be set for a problem with `inequalities` or `equalities`, or in "
                "the ε-constraint form: jaxopt's solvers have none. Leave it out."
            )

        def whole(params: Any) -> Array:
            x = _ravel(params)
            return program.with_thresholds(jnp.pad(x, (0, program.n - x.size)))

        def weighted(params: Any) -> Array:
            return dot(weights, program.objectives(_inside(box, whole(params))))

        end = box.clip(whole(_run(self.make, weighted, program, box, x)))
        value = dot(weights, program.objectives(end))
        is_finite = jnp.isfinite(end).all() & jnp.isfinite(value)
        point = cold_start(program, box, jnp.where(is_finite, end, x))
        point = point._replace(x=jnp.where(value == -jnp.inf, jnp.inf, point.x))  # it has diverged
        return point, jnp.where(is_finite, Status.SUCCESS, Status.NOT_FINITE).astype(jnp.int32)


def _ravel(params: Any) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)])


def _inside(box: Box, x: Array) -> Array:
    """Keeps a line search within the bounds without flattening the gradient on them."""
    return jax.lax.stop_gradient(box.clip(x)) + (x - jax.lax.stop_gradient(x))


def _with_values(optimizer: Any, fun: Any) -> Any:
    """jaxopt passes only the gradient, but a line search or Polyak's step needs the function."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def update(grad: Any, state: Any, params: Any) -> Any:
        return optimizer.update(grad, state, params, value=fun(params), grad=grad, value_fn=fun)

    return optax.GradientTransformation(optimizer.init, update)


def _run(make: Any, fun: Any, program: Program, box: Box, x: Array) -> Any:
    from .base import IterativeSolver, jaxopt

    unravel = program.unravel
    by_keyword = "fun" in inspect.signature(make).parameters or isinstance(make, functools.partial)
    solver = make(fun=fun) if by_keyword else make(fun)
    if not isinstance(solver, IterativeSolver):
        raise TypeError(f"`solver` must be an iterative jaxopt solver, not {solver!r}.")
    parameters = inspect.signature(solver.init_state).parameters
    takes_bounds = "bounds" in parameters or "hyperparams_proj" in parameters
    if program.bounded and not takes_bounds:
        raise ValueError(
            f"`solver` {type(solver).__name__} cannot respect `bounds`. Use `jaxopt.LBFGSB`, or "
            "leave `solver` out."
        )
    extra = ((unravel(box.lower), unravel(box.upper)),) if takes_bounds else ()
    if isinstance(solver, jaxopt.OptaxSolver):
        solver = dataclasses.replace(solver, opt=_with_values(solver.opt, fun))
    solver = dataclasses.replace(solver, implicit_diff=False, unroll=False, jit=True)

    def same_types(new: Any, like: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, like)

    params = unravel(x)
    return same_types(solver.run(params, *extra).params, params)
