"""Mehrotra's predictor–corrector method, for convex quadratic programs with kinks.

It follows Nocedal and Wright, section 16.6. Each multiplier y lies in an interval: [0, ∞) for an
inequality, the whole line for an equality, and [−w, w] for a kink of weight w. So v = (x, y) lies
in a box, and the optimality conditions say that the affine map

    F(v) = (H x + g + Aᵀ y, −c − A x)

is zero, but for a force from each side of the box that v touches. Every side has a gap and a dual,
whose product falls to zero. The matrices are evaluated once, and there is no line search.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.matrices import Matrix
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .._results import Status
from .._runtime.control import select
from .._runtime.progress import tick
from .base import OptStep, Solver
from .kkt import definite_solver
from .model import Model
from .point import Box, Point, to_side

_MAX_ITERATIONS = 80
_TO_BOUNDARY = 0.995  # the share of the way that a step may go
# A proximal term keeps the matrix definite without moving the solution (Friedlander and Orban
# 2012). It fades as an unknown grows, so that one without a limit runs away in a few steps.
_PROXIMAL = 1  # times √eps
_NEAR, _FAR = 10, 100  # times the size of the unknowns
_SIDES = np.array([[1], [-1]], np.int8)  # lower and upper


class Iterate(NamedTuple):
    v: Array
    gaps: Array  # a row for each side
    duals: Array


def start_iterate(program: Program) -> Iterate:
    ones = jnp.ones((2, program.n + program.m), program.dtype)
    return Iterate(0 * ones[0], ones, ones)


class State(NamedTuple):
    running: Array
    status: Array
    iter_num: Array
    is_suspect: Array  # to be infeasible
    touching: Array  # the sides whose gap has just fallen faster than their dual (Tapia's test)


@dataclasses.dataclass(eq=False)
class PredictorCorrector(Solver):
    """It works in units in which the variables, the rows and the weighted sum are about 1.

    Attributes:
        model: at `origin`, with no multipliers and every kink flat.
        reached: by the last attempt, which shows how large x is.
        goal: for the mean product of a gap and its dual.
    """

    program: Program
    box: Box
    origin: Array
    model: Model
    reached: Array
    goal: Array

    def __post_init__(self) -> None:
        program, box, model, dtype = self.program, self.box, self.model, self.origin.dtype
        hessian, count = cast(Matrix, model.hessian), program.constraints
        self.length, self.scale, norms = _equilibrate(model, box, self.reached)
        length = self.length
        # A kink without weight has no say, nor has a row that is masked or infinitely slack.
        used = jnp.where(program.is_kink, jnp.isfinite(model.c), model.c != -jnp.inf)
        most = jnp.full(count, jnp.inf, dtype)
        least = jnp.where(np.arange(count) < program.inequalities, 0, -most)
        if model.kink_weights is not None:
            weights = model.kink_weights * norms[count:] / self.scale
            least, most = jnp.append(least, -weights), jnp.append(most, weights)
            used &= most > 0
        self.rows = jnp.where(used, 1 / norms, 0)
        self.hessian = hessian.scaled(length, length / self.scale)
        self.jacobian = model.jacobian.scaled(self.rows, length)

        self.free = jnp.append(box.movable, used)
        offset = jnp.append(model.gradient * length / self.scale, -model.c * self.rows)
        self.offset = jnp.where(self.free, offset, 0)
        sides = (jnp.stack([box.lower, box.upper]) - self.origin) / length
        sides = jnp.hstack([sides, jnp.stack([least, most])])
        self.present = self.free & jnp.isfinite(sides)
        self.sides = jnp.where(self.present, sides, 0)

    def init_state(self, _: Iterate, resumes: Array) -> State:
        """A run that `resumes` an earlier one does without the first, special step."""
        status, no = jnp.int32(Status.NOT_CONVERGED), jnp.array(False)
        return State(~no, status, resumes.astype(jnp.int32), no, jnp.zeros_like(self.present))

    def update(self, old: Iterate, state: State, _: Array) -> OptStep:
        (v, gaps, duals), n, tolerance = old, self.program.n, precision(old.v.dtype)
        present, first = self.present, state.iter_num == 0
        field = self._field(v)
        misfit = jnp.where(present, _SIDES * (v - self.sides) - gaps, 0)
        stiffness = jnp.where(present, duals / gaps, 0)
        diagonal = stiffness.sum(0) + _PROXIMAL * tolerance.root / (1 + jnp.abs(v)) + ~self.free
        solve = definite_solver(self.hessian, diagonal[:n], self.jacobian, 1 / diagonal[n:])
        mean = self._mean(gaps * duals)

        def direction(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            """Towards these products. From the predictor's, it also gives the corrector's."""
            products = carry[0]
            pull = jnp.where(present, products / gaps - stiffness * misfit, 0)
            rhs = (_SIDES * pull).sum(0) - field
            dv = jnp.concatenate(solve(-rhs[:n], rhs[n:]))
            d_gaps = jnp.where(present, _SIDES * dv + misfit, 0)
            d_duals = jnp.where(present, products / gaps - stiffness * d_gaps - duals, 0)
            fall = jnp.maximum(-d_gaps / gaps, -d_duals / duals).max()
            step = 1 / jnp.maximum(fall / _TO_BOUNDARY, 1)
            reached = self._mean((gaps + step * d_gaps) * (duals + step * d_duals))
            centre = mean * positive_or(reached / mean, 0).clip(max=1) ** 3
            return jnp.where(first, 0, centre - d_gaps * d_duals), step, dv, d_gaps, d_duals

        zeros = jnp.zeros_like(gaps)
        _, step, *change = jax.lax.fori_loop(0, 2, direction, (zeros, mean, v, zeros, zeros))
        # The first step is whole, and shows how large the gaps and the duals should start.
        v, gaps, duals = (
            part + jnp.where(first, 1, step) * d for part, d in zip(old, change, strict=True)
        )
        gaps, duals = (jnp.where(first, jnp.abs(part).clip(min=1), part) for part in (gaps, duals))
        # The dual of a side that is far away should not outweigh all the others.
        duals *= jnp.where(first, (_NEAR * (1 + largest(v)) / gaps).clip(max=1), 1)
        new, usable = Iterate(v, gaps, duals), jnp.isfinite(step + v).all()

        # With so little left of the products, so is of the residuals, which fall at the same rate.
        arrived = self._mean(gaps * duals) <= self.goal
        arrived &= ~first & (self._residual(old, field, misfit) * (1 - step) <= tolerance.loose)
        # A weaker proof of infeasibility counts only if the method then fails.
        is_hopeless, is_suspect = self._is_infeasible(old.v)
        is_suspect |= state.is_suspect & (self._violation(field) > tolerance.loose)
        fails = ~arrived & (~usable | (state.iter_num == _MAX_ITERATIONS))
        endings = {
            Status.NOT_FINITE: first & ~usable,
            Status.INFEASIBLE: is_hopeless | (fails & is_suspect),
            Status.SUCCESS: arrived,
        }
        status = jnp.select(list(endings.values()), list(endings), Status.NOT_CONVERGED)
        running = (status == Status.NOT_CONVERGED) & ~fails
        touching = present & (gaps / old.gaps < duals / old.duals)
        return OptStep(
            select(usable, new, old),
            State(
                tick(self.program.watch, running, 1),
                status.astype(jnp.int32),
                state.iter_num + 1,
                is_suspect,
                select(usable, touching, state.touching),
            ),
        )

    def identify(self, last: Iterate, state: State) -> Point:
        """In the program's units, with a guess at the active set."""
        program, n, (low, high) = self.program, self.program.n, state.touching
        active = self.free[n:] & ~low[n:] & ~high[n:]
        y = jnp.where(active, last.v[n:] * self.rows * self.scale, 0)
        x, side = self.origin + self.length * last.v[:n], to_side(low, high)
        slope = program.piece and side[n + program.constraints :].astype(x.dtype)
        return self.box.fix(Point(self.box.clip(x), y, active, side[:n], slope))

    def _field(self, v: Array) -> Array:
        x, y = jnp.split(v, [self.program.n])
        pushes = self.hessian.times(x) + self.jacobian.transposed_times(y)
        return self.offset + jnp.append(pushes, -self.jacobian.times(x))

    def _mean(self, products: Array) -> Array:
        count = self.present.sum(dtype=products.dtype)
        return jnp.where(self.present, products, 0).sum() / jnp.maximum(count, 1)

    def _residual(self, at: Iterate, field: Array, misfit: Array) -> Array:
        forces = jnp.where(self.present, _SIDES * at.duals, 0).sum(0)
        return largest(jnp.abs(field - forces) + jnp.abs(misfit) / (1 + at.gaps))

    def _signed(self, values: Array) -> Array:
        """For the user's constraints: as they are for an equality, and not negative otherwise."""
        is_inequality = self.present[0, self.program.n :]
        return jnp.where(is_inequality, values.clip(min=0), values) * self.program.is_given

    def _violation(self, field: Array) -> Array:
        return largest(self._signed(-field[self.program.n :]))

    def _is_infeasible(self, v: Array) -> Array:
        """Farkas's lemma: whether the constraints' sum, weighted by y, is positive all around x.
        It gives that for a very large distance, and for a lesser one."""
        program, n, tolerance = self.program, self.program.n, precision(v.dtype)
        if program.constraints == program.max_terms.size:
            return jnp.zeros(2, bool)
        y = self._signed(v[n:])
        slope, value = self.jacobian.transposed_times(y), -y * self.offset[n:]
        is_held, bound = (
            jnp.where(slope > 0, part[0, :n], part[1, :n]) for part in (self.present, self.sides)
        )
        terms = jnp.append(slope * bound, value)
        fall = (~is_held * jnp.abs(slope)).sum() * (1 + largest(v[:n]))
        distances = np.array([1 / tolerance.root, _FAR], v.dtype)
        return terms.sum() - tolerance.flat * jnp.abs(terms).sum() > fall * distances


def _equilibrate(model: Model, box: Box, x: Array) -> tuple[Array, Array, Array]:
    """Units for the variables, the weighted sum and the rows, in which each row and column of the
    equations has an entry of about 1. A start says too little of a variable's size."""
    length = jnp.where(box.movable, box.magnitude(x), 0)
    slopes, curvatures = model.objective_size * length, model.curvature * length**2
    scale = positive_or(largest(slopes + curvatures), 1)
    norms = positive_or(abs(model.jacobian).scaled(columns=length).max(1), 1)
    sizes = jnp.maximum(slopes / scale, jnp.sqrt(curvatures / scale))
    sizes = jnp.maximum(sizes, abs(model.jacobian).scaled(1 / norms, length).max(0))
    return jnp.minimum(length / positive_or(sizes, 1), box.upper - box.lower), scale, norms
