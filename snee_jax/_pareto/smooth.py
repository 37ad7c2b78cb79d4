"""A minimum with its active set frozen, which makes it a smooth function of the data."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from .._model.check import agrees
from .._model.program import Program
from .._numerics.linalg import dot
from .._numerics.vectors import joined, largest
from .._results import Status
from .._runtime.compile import compiled
from .._runtime.trees import frozen
from .._solver import (
    KKT,
    Minimum,
    Point,
    factorize_kkt,
    indefiniteness,
    linearize,
    make_box,
    measure,
)
from .basis import with_basic_multipliers
from .implicit import implicit

_BLOCK_WORK = 2**16  # arithmetic in a block of reports
_LARGEST_BLOCK = 128

Unknowns = tuple[Array, Array]  # the free variables and the active multipliers


class ActiveSet(NamedTuple):
    """A program at given weights with its active set frozen: a smooth problem."""

    program: Program
    weights: Array
    point: Point
    kkt: KKT | None = None  # one factorisation serves all of its derivatives

    @property
    def piece(self) -> Program:
        return self.program.on(self.point.active, self.point.slope)

    def variables(self, free: Array) -> Array:
        """x, with each fixed variable on its bound, so that it moves when the bound does."""
        if not self.program.bounded:
            return free
        lower, upper = self.program.inner_bounds()
        return jnp.where(self.point.side < 0, lower, jnp.where(self.point.side > 0, upper, free))

    def lagrangian(self, x: Array, y: Array) -> Array:
        return dot(
            jnp.concatenate([self.weights, jnp.where(self.point.active, y, 0)]), self.piece(x)
        )

    def residual(self, unknowns: Unknowns) -> Unknowns:
        """The KKT equations."""
        return jax.grad(lambda u: self.lagrangian(self.variables(u[0]), u[1]))(unknowns)

    def factorize(self) -> KKT:
        program, weights, point, _ = problem = frozen(self)
        model = linearize(problem.piece, weights, point.x, point.y)
        scaling = measure(model, make_box(program), point.x)
        shift = jnp.zeros_like(point.x)
        if not program.quadratic:
            shift = indefiniteness(model, point.fixed, scaling.magnitude)
        return factorize_kkt(model, scaling, point, shift)

    def checked(self, minimum: Minimum) -> Minimum:
        """A success stands only if the user's own functions agree with what was solved."""
        if not self.program.is_restated:
            return minimum
        wrong = minimum.success & ~agrees(*frozen((self.piece, self.point.x)))
        return minimum._replace(status=jnp.where(wrong, jnp.int32(Status.MISMATCH), minimum.status))

    def is_convex(self) -> Array:
        """Whether the Hessian is semidefinite along the active constraints."""
        return self.factorize().solve(0 * self.point.x[:, None], 0 * self.point.y[:, None]).ok


def block_size(program: Program) -> int:
    """How many solutions to report on at once. A payoff table's always fit."""
    return min(
        max(_BLOCK_WORK // program.work, 2 * program.q if program.q > 2 else 2), _LARGEST_BLOCK
    )


def _basic_point(problem: ActiveSet) -> Point:
    program, weights, point, _ = problem
    model = linearize(problem.piece, weights, point.x, point.y)
    return with_basic_multipliers(program, make_box(program), model, point)


def active_set(program: Program, weights: Array, point: Point) -> ActiveSet:
    """Under differentiation, with its active set reduced to a basis and factorised."""
    problem = ActiveSet(program, weights, frozen(point))
    if not program.differentiated or program.matrix_free:
        return problem
    if program.dense and program.m:
        problem = problem._replace(point=_basic_point(frozen(problem)))
    return problem._replace(kkt=problem.factorize())


@compiled()
def _solve_kkt(problem: ActiveSet, unknowns: Unknowns, rhs: Unknowns) -> Unknowns:
    """Applies the inverse of the KKT matrix. It is compiled, since a knee needs it many times."""
    kkt = problem.kkt or problem.factorize()
    n = problem.program.n

    # JAX can transpose a solve only if all of the right-hand side moves, so that is one vector.
    def apply(change: Array) -> Array:
        return joined(*jax.jvp(problem.residual, (unknowns,), ((change[:n], change[n:]),))[1])

    def solve(_: Any, rhs: Array) -> Array:
        return joined(*kkt.solve_exactly(-rhs[:n], -rhs[n:]))

    change = jax.lax.custom_linear_solve(apply, joined(*rhs), solve, symmetric=True)
    return change[:n], change[n:]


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
        """J = ∇f dx/dλ."""

        def along(dx: Array) -> Array:
            return jax.jvp(self.problem.piece.objectives, (self.x,), (dx,))[1]

        return jax.vmap(along, 1, 1)(self.columns[0])

    def gradient(self) -> Array:
        """Of the Lagrangian. On a bound it is minus the multiplier, and elsewhere zero."""
        return jax.grad(self.problem.lagrangian)(self.x, self.y)

    def reported_x(self) -> Array:
        """With each fixed variable on the user's own bound, not an ulp inside it."""
        return self.problem.program.snap(self.unknowns[0], self.problem.point.side)

    def reported_f(self) -> Array:
        """The objectives in the user's units."""
        program = self.problem.program
        if program.thresholds:  # one that has no weight may be anywhere
            f = program.objectives(program.with_thresholds(self.x))
        else:
            f = self.problem.piece.objectives(self.x)
        if program.bounded or program.piece is not None:
            exact = frozen(program).untouched(frozen(self.reported_x()))[: program.q]
            f = jnp.where(jnp.isfinite(exact), exact + (f - frozen(f)), f)
        return f * program.units

    def residual(self) -> Array:
        """The largest error in the KKT equations."""
        program, weights, point, _ = problem = frozen(self.problem)
        rows, pull = jax.vjp(problem.piece, point.x)
        c = rows[program.q :]
        gradient = pull(jnp.concatenate([weights, point.y]))[0]
        violation = jnp.where(point.active, jnp.abs(c), program.without_kinks(c.clip(min=0)))
        return jnp.maximum(largest(jnp.where(point.fixed, 0, gradient)), largest(violation))


def with_derivatives(problem: ActiveSet) -> Smooth:
    """Attaches derivatives to a point that was found with everything frozen. It has no J."""
    unknowns = problem.point[:2]
    if problem.program.differentiated:
        unknowns = implicit(ActiveSet.residual, _solve_kkt, problem, unknowns)
    return Smooth(problem, unknowns, cast(Unknowns, None))


def differentiable(problem: ActiveSet, minimum: Minimum) -> Smooth:
    """`with_derivatives`, with the derivatives with respect to the weights."""
    minimum = frozen(minimum)
    program = problem.program
    unknowns = with_derivatives(problem).unknowns
    if not program.differentiated:
        return Smooth(problem, unknowns, minimum.tangent[:2])

    def column(direction: Array, known: Unknowns) -> Unknowns:
        params = (problem, unknowns, direction)
        if program.dense and program.m:  # the solver's dy/dλ may be that of another basis
            fixed = frozen(params)
            _, excess = _solve_tangent(fixed, known, _tangent_residual(fixed, known))
            known = (known[0], jnp.where(problem.point.active, known[1] - excess, 0))
        return implicit(_tangent_residual, _solve_tangent, params, known)

    directions = jnp.eye(program.q, dtype=program.dtype)
    return Smooth(problem, unknowns, jax.vmap(column, 1, 1)(directions, minimum.tangent[:2]))


def _tangent_residual(params: tuple[ActiveSet, Unknowns, Array], column: Unknowns) -> Unknowns:
    """The KKT equations, differentiated along a direction in the weights."""
    problem, unknowns, direction = params
    return jax.jvp(
        lambda weights, unknowns: problem._replace(weights=weights).residual(unknowns),
        (problem.weights, unknowns),
        (direction, column),
    )[1]


def _solve_tangent(params: tuple[ActiveSet, Unknowns, Array], _: Any, rhs: Unknowns) -> Unknowns:
    return _solve_kkt(*params[:2], rhs)
