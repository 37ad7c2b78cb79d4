"""A primal-dual interior-point method, which brings any start near a local minimum.

It is the line-search method of Nocedal and Wright, section 19.4, on the merit function

    weights · f  −  μ Σ log(gaps)  +  ρ ‖c + slacks‖,

where the gaps are the slacks and the distances to the bounds. The penalty, after Chen and
Goldfarb's ℓ2 method (2006), keeps the step defined when constraints are dependent or inconsistent,
and on an infeasible problem leads to the least violation. Bounds stay strictly satisfied and add
only a diagonal term. Everything is in the scaling measured at the start of the run. The safeguards
marked IPOPT follow Wächter and Biegler (2006).
"""

import dataclasses
import functools
from typing import cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.linalg import dot, norm
from .._numerics.matrices import Matrix
from .._numerics.precision import precision
from .._numerics.vectors import generic_direction, largest, positive_or
from .._results import Status
from .._runtime.control import select, when
from .._runtime.progress import tick
from .barrier import ROUNDING, Barrier, Frame, InteriorState, distance, to_boundary
from .barrier_step import line_search, newton_direction
from .base import OptStep, Solver
from .peaks import is_concave
from .point import Box, Point, to_side
from .quadratic import Model, linearize, measure
from .smoothing import Smoothing

_MAX_ITERATIONS = 200
_STALE_DISTANCE = 1e3  # in scaled lengths: time to measure the scaling again

# μ falls to min(0.1 μ, μ^1.5) once the error is below 10 μ (IPOPT).
_BARRIER_FACTOR, _BARRIER_POWER, _BARRIER_ERROR = 0.1, 1.5, 10
_ERROR_PER_GAP = 0.1
_DUAL_DEVIATION = 1e8  # the most that a dual may differ from μ / gap, as a factor (IPOPT)
_DAMPING_GAP = 3  # times the first gap: past it a linear term outweighs the logarithm (IPOPT)
_PENALTY_MARGIN = 10  # ρ over ‖y‖; above 1 the penalty is exact
_NOISE_FLOOR = 10 * ROUNDING  # times √eps: a violation or a shift that the smoothing explains
_PERTURBATION = 1e-2  # times μ: the move that breaks the symmetry of a start
_LEAST_LENGTH = 1e-3  # of the move that would remove the violation
_VIOLATION_SCALE = 0.1  # a constraint's scale is at least this share of its value
_CLOSING_GAP = 0.3  # a gap that shrinks to this share as μ falls belongs to an active constraint


@dataclasses.dataclass(eq=False)
class InteriorPoint(Solver):
    """Lowers μ from `first` to `last`."""

    program: Program
    box: Box
    first: Array
    last: Array

    @property
    def problem(self) -> Barrier:
        return Barrier(self.program, self.box)

    def init_state(self, point: Point, weights: Array) -> InteriorState:
        one, slack = jnp.ones_like(self.first), jnp.ones_like(point.y[: self.program.inequalities])
        gaps = jnp.zeros_like(self.problem.stack(slack, point.x, point.x))
        return InteriorState(
            running=jnp.array(True),
            status=jnp.int32(Status.NOT_CONVERGED),
            iter_num=jnp.array(0),
            frame=Frame(point.x, jnp.ones_like(point.x), one, jnp.ones_like(point.y), gaps),
            slack=slack,
            dual=gaps,
            earlier_gaps=gaps,
            y=point.y,
            barrier=self.first,
            penalty=_PENALTY_MARGIN * one,
            violation=jnp.inf * one,
            was_feasible=jnp.array(False),
            shift=0 * one,
            smoothing=Smoothing.at(self.program, point.x) if self.program.kinks.size else None,
            relaxed=jnp.ones(self.program.peaks.count, bool),
        )

    def update(self, point: Point, state: InteriorState, weights: Array) -> OptStep:
        program, smoothing = self.problem.smoothed(state), state.smoothing
        model = linearize(program, weights, point.x, point.y)
        if smoothing is not None:
            z, weight = model.c[program.constraints :], cast(Array, model.kink_weights)
            state = state._replace(smoothing=smoothing._replace(z=z, weight=weight))
            model = model._replace(rows=program.without_kinks(model.rows))
        begin = functools.partial(self._begin, point, state, model)
        first = state.iter_num == 0
        state = select(first, begin(), state) if self.program.dense else when(first, begin, state)
        stepped = self._step(point, state, model, weights)
        if program.piece is None:
            return stepped

        # An iteration that changes what stands for a kink or a peak takes no step.
        waits, waiting = first, state._replace(iter_num=state.iter_num + 1)
        if program.peaks.size:
            concave = state.relaxed & is_concave(program, model.gradient, model.noise, point.y)
            waits, waiting = (
                waits | concave.any(),
                waiting._replace(relaxed=state.relaxed & ~concave),
            )
        if state.smoothing is not None:
            smoothing, retreats = state.smoothing.retreated(
                stepped.state.status != Status.NOT_FINITE
            )
            waits, waiting = waits | retreats, waiting._replace(smoothing=smoothing)
        point, state = select(waits, OptStep(point, waiting), stepped)
        if state.smoothing is not None:
            norms = model.normals.row_norms(state.frame.length)[program.constraints :]
            smoothing = state.smoothing.widened(
                program.kinks, state.barrier, norms, state.frame.objective
            )
            state = state._replace(smoothing=smoothing)
        return OptStep(point, state)

    def _step(self, point: Point, state: InteriorState, model: Model, weights: Array) -> OptStep:
        program, box, tolerance = self.program, self.box, precision(weights.dtype)
        count, kinks, smoothing = program.inequalities, program.kinks, state.smoothing
        frame, mu, rho = state.frame, state.barrier, state.penalty
        direction = newton_direction(self.problem, point.x, state, model, weights)
        noise = tolerance.roundoff * (dot(weights, jnp.abs(model.f)) / frame.objective + 1)
        step, x, slack = line_search(self.problem, point.x, state, model, weights, direction, noise)

        # A move off any line of symmetry, on which the iterates would stay and find a saddle.
        room = jnp.minimum(frame.length, jnp.minimum(x - box.lower, box.upper - x))
        perturbed = (state.iter_num == 0) & (abs(cast(Matrix, model.hessian)).max(0) > 0)
        if program.piece is not None:
            perturbed = state.iter_num == 1
        if smoothing is not None:
            change = (direction.normals.times(direction.x) * frame.rows)[program.constraints :]
            smoothing = smoothing.stepped(kinks, mu, change, step)
        x += jnp.where(perturbed, _PERTURBATION * mu * room * generic_direction(x), 0)

        gaps = self.problem.gaps(x, slack, frame)
        dual = state.dual + to_boundary(state.dual, direction.dual, mu) * direction.dual
        dual = jnp.clip(dual, mu / gaps / _DUAL_DEVIATION, mu / gaps * _DUAL_DEVIATION)
        y = jnp.concatenate([dual[:count], (state.y + step * (direction.y - state.y))[count:]])

        violation = largest(model.c / frame.rows + self.problem.pad(state.slack))
        feasible = violation <= jnp.maximum(_BARRIER_ERROR * mu, _NOISE_FLOOR * tolerance.root)
        convex = direction.shift <= _NOISE_FLOOR * tolerance.root * rho
        # The slope is a sum, to which each gap that is near its centre adds up to about μ.
        error = jnp.maximum(
            _BARRIER_ERROR, _ERROR_PER_GAP * (self.problem.present().sum() + kinks.size)
        )
        stationary = -direction.slope <= jnp.maximum(error.astype(mu.dtype) * mu, noise)
        centred = (feasible & convex & stationary) | (step == 0)
        finished = (centred & (mu <= self.last)) | ~jnp.isfinite(direction.slope)
        # However small beside μ, a violation that withstands such a penalty will not go.
        hopeless = (rho > _PENALTY_MARGIN / tolerance.flat) & (
            violation > _NOISE_FLOOR * tolerance.root
        )
        # Smoothed rows are not the user's, and prove nothing.
        is_met = program.is_met(model.c, tolerance.tight * frame.rows) & (program.piece is None)
        endings = {
            Status.NOT_FINITE: ~direction.finite,
            Status.INFEASIBLE: (~feasible & finished) | hopeless,
            Status.SUCCESS: finished,
            Status.UNBOUNDED: distance(point.x, frame) > _STALE_DISTANCE,
        }
        status = jnp.select(list(endings.values()), list(endings), Status.NOT_CONVERGED)
        lowered = jnp.maximum(self.last, jnp.minimum(_BARRIER_FACTOR * mu, mu**_BARRIER_POWER))
        # A larger penalty asks for a longer step, so it waits while the steps are being cut.
        worse = violation > state.violation
        growth = _PENALTY_MARGIN ** jnp.where(worse | (step == 0), 1, step)
        penalty = jnp.minimum(_PENALTY_MARGIN * norm(direction.y), growth * rho)
        return OptStep(
            point._replace(x=x, y=y * frame.objective / frame.rows),
            state._replace(
                running=tick(
                    self.program.watch,
                    (status == Status.NOT_CONVERGED) & (state.iter_num < _MAX_ITERATIONS),
                    1,
                ),
                status=status.astype(jnp.int32),
                iter_num=state.iter_num + 1,
                slack=slack,
                dual=dual,
                earlier_gaps=jnp.where(centred & ~finished, gaps, state.earlier_gaps),
                y=y,
                barrier=jnp.where(centred, lowered, mu),
                penalty=jnp.maximum(jnp.maximum(rho / 2, 1), penalty),
                violation=violation,
                was_feasible=state.was_feasible | is_met,
                shift=direction.shift,
                smoothing=smoothing,
            ),
        )

    def identify(self, point: Point, state: InteriorState) -> Point:
        """Guesses the active set: where the dual outweighs the gap, or the gap shrinks with μ."""
        gaps = self.problem.gaps(point.x, state.slack, state.frame)
        closing = self.problem.present() & (
            gaps < jnp.maximum(state.dual, _CLOSING_GAP * state.earlier_gaps)
        )
        active = self.program.is_equality | self.problem.pad(closing[: self.program.inequalities])
        low, high = self.problem.sides(jnp.where(closing, state.dual, 0))
        side = to_side(low > high, high > low)
        y = point.y
        if state.smoothing is not None:
            own, guess = self.program.constraints, state.smoothing.guess(self.program.kinks)
            active, y = active.at[own:].set(guess[0]), y.at[own:].set(guess[1])
        slope = self.program.piece and self.program.piece.slope
        return self.box.fix(Point(point.x, jnp.where(active, y, 0), active, side, slope))

    def _begin(self, point: Point, state: InteriorState, model: Model) -> InteriorState:
        magnitude = self.box.magnitude(point.x)
        length = measure(model, magnitude).length
        # The start may suit the objectives and still be a long way from feasible.
        violation = jnp.where(self.program.is_equality, jnp.abs(model.c), model.c.clip(min=0))
        stretch = largest(positive_or(violation / model.normals.row_norms(length), 0))
        share = largest(positive_or(violation / model.normals.row_norms(magnitude), 0)).clip(max=1)
        length = jnp.clip(
            length * jnp.maximum(stretch, 1), _LEAST_LENGTH * share * magnitude, magnitude
        )
        changes = (model.objective_size + model.curvature * length) * length
        objective = positive_or(largest(jnp.where(self.box.movable, changes, 0)), 1)
        rows = positive_or(
            jnp.maximum(model.normals.row_norms(length), _VIOLATION_SCALE * jnp.abs(model.c)), 1
        )
        frame = Frame(point.x, length, objective, rows, state.frame.damping)

        count, y = self.program.inequalities, point.y * rows / objective
        least = state.barrier / jnp.maximum(y[:count], jnp.sqrt(state.barrier))
        slack = jnp.maximum(-(model.c / rows)[:count], least)
        gaps = self.problem.gaps(point.x, slack, frame)
        frame, dual = frame._replace(damping=_DAMPING_GAP * gaps.clip(min=1)), state.barrier / gaps
        penalty = jnp.maximum(state.penalty, _PENALTY_MARGIN * norm(y))
        return state._replace(frame=frame, slack=slack, dual=dual, y=y, penalty=penalty)
