"""Mehrotra's predictor–corrector method, for convex quadratic programs with kinks.

It solves the problem of `complementarity.py`, and follows Nocedal and Wright, section 16.6. Every
side of the box has a gap and a dual, whose product falls to zero. There is no line search.

The two rows of sides are combined entry by entry, as in `jnp.add(*rows)`. Under `vmap`, XLA is many
times slower to reduce along so short an axis.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.program import Program
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .._results import Status
from .._runtime.control import select
from .._runtime.progress import tick
from .base import OptStep, Solver
from .complementarity import Complementarity
from .kkt import definite_solver
from .minimum import first_status
from .settings import MEHROTRA

_SIGNS = np.array([[1], [-1]], np.int8)  # of the lower and the upper side's force


class Iterate(NamedTuple):
    v: Array
    gaps: Array  # a row for the lower sides, and one for the upper
    duals: Array


def start_iterate(program: Program) -> Iterate:
    ones = jnp.ones((2, program.n + program.m), program.dtype)
    return Iterate(0 * ones[0], ones, ones)


class State(NamedTuple):
    running: Array
    status: Array
    iter_num: Array
    seems_infeasible: Array
    touching: Array  # the sides whose gap has just fallen faster than their dual (Tapia's test)


class _Direction(NamedTuple):
    change: Iterate
    step: Array  # the longest that keeps the gaps and the duals positive
    products: Array  # of gaps and duals, at which a corrector after it would aim


@dataclasses.dataclass(eq=False)
class PredictorCorrector(Solver):
    """It ends once the mean product of a gap and its dual is below `goal`."""

    problem: Complementarity
    goal: Array

    labels = ("The predictor-corrector method", "gap")

    def __post_init__(self) -> None:
        self.program = self.problem.program
        self.sides = self.problem.sides
        self.has_side = self.problem.has_side

    def logged(self, at: Iterate, _: State) -> tuple[Array, Array]:
        return self.problem.x(at.v), self._mean(at.gaps * at.duals)

    def init_state(self, _: Iterate, resumes: Array) -> State:
        """A run that `resumes` an earlier one does without the first, special step."""
        return State(
            running=jnp.array(True),
            status=jnp.int32(Status.NOT_CONVERGED),
            iter_num=resumes.astype(jnp.int32),
            seems_infeasible=jnp.array(False),
            touching=jnp.zeros_like(self.has_side),
        )

    def update(self, old: Iterate, state: State, _: Array) -> OptStep:
        tolerance = precision(old.v.dtype)
        is_first = state.iter_num == 0
        field = self.problem.field(old.v)
        misfit = jnp.where(self.has_side, _SIGNS * (old.v - self.sides) - old.gaps, 0)

        change, step, _ = self._direction(old, field, misfit, is_first)
        new = self._moved(old, change, step, is_first)
        is_finite = jnp.isfinite(step + new.v).all()

        # With so little left of the products, so is of the residuals, which fall at the same rate.
        residual = self._residual(old, field, misfit) * (1 - step)
        is_small = (self._mean(new.gaps * new.duals) <= self.goal) & (residual <= tolerance.loose)
        has_arrived = is_small & ~is_first
        has_failed = ~has_arrived & (~is_finite | (state.iter_num == MEHROTRA.max_iterations))

        # A weak proof of infeasibility counts only if the method then fails.
        is_infeasible, seems_infeasible = self._is_infeasible(old.v)
        seems_infeasible |= state.seems_infeasible & (self._violation(field) > tolerance.loose)
        endings = {
            Status.NOT_FINITE: is_first & ~is_finite,
            Status.INFEASIBLE: is_infeasible | (has_failed & seems_infeasible),
            Status.SUCCESS: has_arrived,
        }
        status = first_status(endings)
        touching = self.has_side & (new.gaps / old.gaps < new.duals / old.duals)
        # Once x has run away the ratios are noise, and must not put it back on a bound.
        touching &= new.gaps < MEHROTRA.far
        state = State(
            running=tick(self.program.watch, (status == Status.NOT_CONVERGED) & ~has_failed, 1),
            status=status,
            iter_num=state.iter_num + 1,
            seems_infeasible=seems_infeasible,
            touching=select(is_finite, touching, state.touching),
        )
        return OptStep(select(is_finite, new, old), state)

    def _direction(self, at: Iterate, field: Array, misfit: Array, is_first: Array) -> _Direction:
        """The predictor aims at products of zero. The corrector, from the same factors, follows."""
        problem = self.problem
        v, gaps, duals = at
        n = self.program.n
        mean = self._mean(gaps * duals)
        stiffness = jnp.where(self.has_side, duals / gaps, 0)
        # A proximal term keeps the matrix definite without moving the solution (Friedlander and
        # Orban 2012). It fades as an unknown grows, so one without a limit soon runs away.
        proximal = precision(v.dtype).root / (1 + jnp.abs(v))
        diagonal = jnp.add(*stiffness) + proximal + ~problem.is_free
        solve = definite_solver(problem.hessian, diagonal[:n], problem.jacobian, 1 / diagonal[n:])

        def following(_: Array, last: _Direction) -> _Direction:
            pull = jnp.where(self.has_side, last.products / gaps - stiffness * misfit, 0)
            rhs = jnp.subtract(*pull) - field
            dv = jnp.concatenate(solve(-rhs[:n], rhs[n:]))
            d_gaps = jnp.where(self.has_side, _SIGNS * dv + misfit, 0)
            d_duals = jnp.where(self.has_side, last.products / gaps - stiffness * d_gaps - duals, 0)

            fall = jnp.maximum(*jnp.maximum(-d_gaps / gaps, -d_duals / duals)).max()
            step = 1 / jnp.maximum(fall / MEHROTRA.to_boundary, 1)
            reached = self._mean((gaps + step * d_gaps) * (duals + step * d_duals))
            centre = mean * positive_or(reached / mean, 0).clip(max=1) ** 3  # equation 14.34
            products = jnp.where(is_first, 0, centre - d_gaps * d_duals)
            return _Direction(Iterate(dv, d_gaps, d_duals), step, products)

        zeros = jnp.zeros_like(gaps)
        return jax.lax.fori_loop(0, 2, following, _Direction(Iterate(v, zeros, zeros), mean, zeros))

    def _moved(self, old: Iterate, change: Iterate, step: Array, is_first: Array) -> Iterate:
        """The first step is whole, and shows how large the gaps and the duals should start."""
        step = jnp.where(is_first, 1, step)
        v, gaps, duals = jax.tree.map(lambda part, d: part + step * d, old, change)
        first_gaps = jnp.abs(gaps).clip(min=1)
        # The dual of a side that is far away should not outweigh all the others.
        nearness = (MEHROTRA.near * (1 + largest(v)) / first_gaps).clip(max=1)
        first_duals = jnp.abs(duals).clip(min=1) * nearness
        return Iterate(v, *select(is_first, (first_gaps, first_duals), (gaps, duals)))

    def _mean(self, products: Array) -> Array:
        count = self.has_side.sum(dtype=products.dtype)
        return jnp.add(*jnp.where(self.has_side, products, 0)).sum() / jnp.maximum(count, 1)

    def _residual(self, at: Iterate, field: Array, misfit: Array) -> Array:
        forces = jnp.subtract(*jnp.where(self.has_side, at.duals, 0))
        return largest(jnp.abs(field - forces) + jnp.maximum(*jnp.abs(misfit) / (1 + at.gaps)))

    def _signed(self, values: Array) -> Array:
        """For the user's constraints: as they are for an equality, and not negative otherwise."""
        is_inequality = self.has_side[0, self.program.n :]
        return jnp.where(is_inequality, values.clip(min=0), values) * self.program.is_given

    def _violation(self, field: Array) -> Array:
        return largest(self._signed(-field[self.program.n :]))

    def _is_infeasible(self, v: Array) -> Array:
        """Farkas's lemma: whether the constraints' sum, weighted by y, is positive all around x.

        It gives two answers: for a very large distance, and for a lesser one.
        """
        program = self.program
        if program.constraints == program.max_terms.size:
            return jnp.zeros(2, bool)
        n = program.n
        tolerance = precision(v.dtype)
        y = self._signed(v[n:])
        slope = self.problem.jacobian.transposed_times(y)

        # The sum is least where each variable goes downhill: to its bound, or as far as is allowed.
        is_held = jnp.where(slope > 0, self.has_side[0, :n], self.has_side[1, :n])
        bound = jnp.where(slope > 0, self.sides[0, :n], self.sides[1, :n])
        terms = jnp.append(slope * bound, -y * self.problem.offset[n:])
        fall = (~is_held * jnp.abs(slope)).sum() * (1 + largest(v[:n]))
        distances = np.array([1 / tolerance.root, MEHROTRA.far], v.dtype)
        return terms.sum() - tolerance.flat * jnp.abs(terms).sum() > fall * distances
