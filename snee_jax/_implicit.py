"""Implicit differentiation: one rule for every solution, mode and order.

If R(params, root) = 0, then d root = −(∂R/∂root)⁻¹ (∂R/∂params) d params. The rule refers to
itself for the root, so it can be differentiated again, and the iterations never are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from ._arrays import PyTree, flatten_tree, largest, select, vary_with
from ._linalg import dot
from ._program import Program
from ._solver import Minimum, Point, Response, kkt_solver, lenience, linearize, make_box, measure

T = TypeVar("T")
frozen = jax.lax.stop_gradient


def implicit(
    residual: Callable[[Any, T], T],
    inverse: Callable[[Any, T], Callable[[T], T]],
    params: PyTree,
    root: T,
) -> T:
    """`root`, with the derivatives that residual(params, root) = 0 implies.

    ∂R/∂root must be symmetric, and `inverse(params, root)` must apply its (pseudo-)inverse.
    Neither function may close over a traced value.
    """

    @jax.custom_jvp
    def solution(params: PyTree, root: T) -> T:
        return root

    def derivative(primals: tuple[PyTree, T], tangents: tuple[PyTree, T]) -> tuple[T, T]:
        params, root = primals[0], solution(*primals)
        _, rhs = _sparse_jvp(lambda params: residual(params, root), params, tangents[0])
        solve = inverse(*frozen((params, root)))
        flat, unravel = ravel_pytree(rhs)

        def apply(v: Array) -> Array:
            return _ravel(jax.jvp(lambda root: residual(params, root), (root,), (unravel(v),))[1])

        change = jax.lax.custom_linear_solve(
            apply, -flat, lambda _, b: _ravel(solve(unravel(b))), symmetric=True
        )
        return root, unravel(change)

    solution.defjvp(derivative, symbolic_zeros=True)
    return solution(params, frozen(root))


def shielded(report: Callable[..., T], success: Array, *inputs: PyTree) -> T:
    """`report(*inputs)`, with zero derivatives unless `success`.

    A failed batch element is full of NaN, which a zero cotangent does not keep out of the gradient
    of shared data. Gating the inputs does. Only those being differentiated are gated, because
    under `vmap` a gate copies its input for every element.
    """

    def run(success: Array, inputs: PyTree) -> T:
        return vary_with(success, report(*inputs))

    def derivative(primals: tuple[Array, PyTree], tangents: tuple[Any, PyTree]) -> tuple[T, T]:
        success, inputs = primals
        return _sparse_jvp(lambda inputs: run(success, inputs), inputs, tangents[1], success)

    function = jax.custom_jvp(run)
    function.defjvp(derivative, symbolic_zeros=True)
    return function(success, inputs)


def gate(tree: T, open_: Array) -> T:
    """`tree`, with zero derivatives unless `open_`."""
    return select(open_, tree, frozen(tree))


def _sparse_jvp(
    function: Callable[[PyTree], T], primal: PyTree, tangent: PyTree, open_: Array | None = None
) -> tuple[T, T]:
    """`jax.jvp` over the leaves that move, so that constant data needs no tangent of zeros."""
    leaves, structure = flatten_tree(primal)
    tangents = structure.flatten_up_to(tangent)
    moving = {
        i: t
        for i, t in enumerate(tangents)
        if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0
    }

    def at(moved: dict[int, Array]) -> T:
        moved = moved if open_ is None else gate(moved, open_)
        return function(structure.unflatten(moved.get(*item) for item in enumerate(leaves)))

    return jax.jvp(at, ({i: leaves[i] for i in moving},), (moving,))


def _ravel(tree: PyTree) -> Array:
    return ravel_pytree(tree)[0]


Unknowns = tuple[Array, Array]  # the free variables and the active multipliers


class ActiveSet(NamedTuple):
    """A program at given weights with its active set frozen: a smooth problem."""

    program: Program
    weights: Array
    point: Point

    @property
    def active(self) -> Array:
        return self.program.is_equality | (self.point.y != 0)

    def variables(self, free: Array) -> Array:
        if not self.program.bounded:
            return free
        lower, upper = self.program.inner_bounds()
        return jnp.where(self.point.z < 0, lower, jnp.where(self.point.z > 0, upper, free))

    def lagrangian(self, x: Array, y: Array) -> Array:
        return dot(jnp.concatenate([self.weights, jnp.where(self.active, y, 0)]), self.program(x))

    def residual(self, unknowns: Unknowns) -> Unknowns:
        """The KKT equations."""
        return jax.grad(lambda u: self.lagrangian(self.variables(u[0]), u[1]))(unknowns)

    def solver(self) -> Callable[[Array, Array], Response]:
        x, y, z = self.point
        model = linearize(self.program, self.weights, x, y)
        reach = make_box(self.program).reach(x)
        extra = lenience(model, z != 0, reach)
        return kkt_solver(model, measure(model, reach), self.active, z != 0, y, extra)

    def is_convex(self) -> Array:
        return self.solver()(0 * self.point.x[:, None], 0 * self.point.y[:, None]).ok

    def inverse(self, _: Any) -> Callable[[Unknowns], Unknowns]:
        solver = self.solver()

        def solve(rhs: Unknowns) -> Unknowns:
            response = solver(-rhs[0][:, None], -rhs[1][:, None])
            dx, dy = response.dx[:, 0], response.dy[:, 0]
            return jnp.where(response.ok, dx, jnp.nan), dy

        return solve


class Smooth(NamedTuple):
    """A solution as a differentiable function of the program and the weights."""

    problem: ActiveSet
    unknowns: Unknowns
    columns: Unknowns  # their derivatives with respect to the weights

    @property
    def x(self) -> Array:
        return self.problem.variables(self.unknowns[0])

    @property
    def y(self) -> Array:
        return self.unknowns[1]

    def jacobian(self) -> Array:
        def along(dx: Array) -> Array:
            return jax.jvp(self.problem.program.objectives, (self.x,), (dx,))[1]

        return jax.vmap(along, 1, 1)(self.columns[0])

    def gradient(self) -> Array:
        """Of the Lagrangian. On a bound it is minus the multiplier, and elsewhere zero."""
        return jax.grad(self.problem.lagrangian)(self.x, self.y)

    def reported_x(self) -> Array:
        return self.problem.program.snap(self.unknowns[0], self.problem.point.z)

    def reported_f(self) -> Array:
        """The objectives in the user's units."""
        program = self.problem.program
        f = program.objectives(self.x)
        if program.bounded:
            exact = frozen(program).objectives(frozen(self.reported_x()))
            f = jnp.where(jnp.isfinite(exact), exact + (f - frozen(f)), f)
        return f * program.units

    def residual(self) -> Array:
        """The largest error in the KKT equations."""
        program, weights, (x, y, z) = frozen(self.problem)
        rows, pull = jax.vjp(program, x)
        c = rows[program.q :]
        gradient = pull(jnp.concatenate([weights, y]))[0]
        violation = jnp.where(self.problem.active, jnp.abs(c), c.clip(min=0))
        return jnp.maximum(largest(jnp.where(z == 0, gradient, 0)), largest(violation))


def differentiable(program: Program, weights: Array, minimum: Minimum) -> Smooth:
    """Attaches derivatives to a minimum that was found with everything frozen."""
    minimum = frozen(minimum)
    problem = ActiveSet(program, weights, minimum.point)
    unknowns = implicit(ActiveSet.residual, ActiveSet.inverse, problem, minimum.point[:2])

    def column(direction: Array, known: Unknowns) -> Unknowns:
        return implicit(_tangent_residual, _tangent_inverse, (problem, unknowns, direction), known)

    directions = jnp.eye(program.q, dtype=program.dtype)
    return Smooth(problem, unknowns, jax.vmap(column, 1, 1)(directions, minimum.tangent.point[:2]))


def _tangent_residual(params: tuple[ActiveSet, Unknowns, Array], column: Unknowns) -> Unknowns:
    """The KKT equations, differentiated along a direction in the weights."""
    problem, unknowns, direction = params
    return jax.jvp(
        lambda weights, unknowns: problem._replace(weights=weights).residual(unknowns),
        (problem.weights, unknowns),
        (direction, column),
    )[1]


def _tangent_inverse(params: tuple[ActiveSet, Any, Any], _: Any) -> Callable[[Unknowns], Unknowns]:
    return params[0].inverse(None)
