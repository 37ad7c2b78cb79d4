"""A primal-dual interior-point method, which brings any start near a local minimum.

It is the line-search method of Nocedal and Wright, section 19.4, on the merit function

    weights · f  −  μ Σ log(gaps)  +  ρ ‖c + slacks‖,

where the gaps are the slacks and the distances to the bounds. The penalty, after Chen and
Goldfarb's ℓ2 method (2006), keeps the step defined when constraints are dependent or inconsistent,
and on an infeasible problem leads to the least violation. Bounds stay strictly satisfied and add
only a diagonal term. Everything is in the scaling measured at the start of the run.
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
from .barrier import Barrier, Frame, InteriorState, distance, to_boundary
from .barrier_step import Direction, line_search, newton_direction
from .base import OptStep, Solver
from .max_terms import is_concave
from .minimum import first_status
from .model import Model, linearize
from .point import Box, Point, to_side
from .scaling import measure
from .settings import INTERIOR
from .smoothing import Smoothing


@dataclasses.dataclass(eq=False)
class InteriorPoint(Solver):
    """Lowers μ from `first` to `last`."""

    program: Program
    box: Box
    first: Array
    last: Array

    labels = ("The interior-point method", "barrier")

    def logged(self, point: Point, state: InteriorState) -> tuple[Array, Array]:
        return point.x, state.barrier

    @property
    def problem(self) -> Barrier:
        return Barrier(self.program, self.box)

    def init_state(self, point: Point, weights: Array) -> InteriorState:
        """Placeholders, which `begin` fills in from the first iteration's derivatives."""
        one = jnp.ones_like(self.first)
        slack = jnp.ones_like(point.y[: self.program.inequalities])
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
            penalty=INTERIOR.penalty_margin * one,
            violation=jnp.inf * one,
            was_feasible=jnp.array(False),
            shift=0 * one,
            smoothing=Smoothing.at(self.program, point.x) if self.program.kinks.size else None,
            relaxed=jnp.ones(self.program.max_terms.count, bool),
        )

    def update(self, point: Point, state: InteriorState, weights: Array) -> OptStep:
        program = self.program
        model = linearize(self.problem.smoothed(state), weights, point.x, point.y)
        if state.smoothing is not None:
            z = model.c[program.kink_rows]
            smoothing = state.smoothing._replace(z=z, weight=cast(Array, model.kink_weights))
            state = state._replace(smoothing=smoothing)
            model = model._replace(rows=program.without_kinks(model.rows))

        begin = functools.partial(self.begin, point, state, model)
        is_first = state.iter_num == 0
        state = select(is_first, begin(), state) if program.dense else when(is_first, begin, state)

        stepped = self._step(point, state, model, weights)
        if program.piece is None:
            return stepped
        return self._with_kinks_adjusted(OptStep(point, state), stepped, model)

    def begin(self, point: Point, state: InteriorState, model: Model) -> InteriorState:
        """Measures the run's scaling, and puts the slacks and the duals on the central path."""
        frame = self._frame(point, state, model)
        count = self.program.inequalities
        y = point.y * frame.rows / frame.objective
        least_slack = state.barrier / jnp.maximum(y[:count], jnp.sqrt(state.barrier))
        slack = jnp.maximum(-(model.c / frame.rows)[:count], least_slack)
        gaps = self.problem.gaps(point.x, slack, frame)
        return state._replace(
            frame=frame._replace(damping=INTERIOR.damping_gap * gaps.clip(min=1)),
            slack=slack,
            dual=state.barrier / gaps,
            y=y,
            penalty=jnp.maximum(state.penalty, INTERIOR.penalty_margin * norm(y)),
        )

    def identify(self, point: Point, state: InteriorState) -> Point:
        """Guesses the active set: where the dual outweighs the gap, or the gap shrinks with μ."""
        program = self.program
        problem = self.problem
        gaps = problem.gaps(point.x, state.slack, state.frame)
        is_small = gaps < jnp.maximum(state.dual, INTERIOR.closing_gap * state.earlier_gaps)
        is_closing = problem.present() & is_small
        active = program.is_equality | problem.pad(is_closing[: program.inequalities])
        low, high = problem.sides(jnp.where(is_closing, state.dual, 0))

        y = point.y
        if state.smoothing is not None:
            active_kinks, multipliers = state.smoothing.guess(program.kinks)
            active = active.at[program.kink_rows].set(active_kinks)
            y = y.at[program.kink_rows].set(multipliers)
        side = to_side(low > high, high > low)
        slope = program.piece and program.piece.slope
        return self.box.fix(Point(point.x, jnp.where(active, y, 0), active, side, slope))

    def _step(self, point: Point, state: InteriorState, model: Model, weights: Array) -> OptStep:
        program = self.program
        tolerance = precision(program.dtype)
        frame = state.frame
        mu = state.barrier

        direction = newton_direction(self.problem, point.x, state, model, weights)
        noise = tolerance.roundoff * (dot(weights, jnp.abs(model.f)) / frame.objective + 1)
        step, x, slack = line_search(self.problem, point.x, state, model, weights, direction, noise)
        x = self._off_symmetry(x, state, model)
        gaps = self.problem.gaps(x, slack, frame)
        dual, y = self._multipliers(state, direction, step, gaps)
        smoothing = state.smoothing
        if smoothing is not None:
            change = (direction.jacobian.times(direction.x) * frame.rows)[program.kink_rows]
            smoothing = smoothing.stepped(program.kinks, mu, change, step)

        violation = largest(model.c / frame.rows + self.problem.pad(state.slack))
        is_centred, status = self._ending(point, state, direction, step, violation, noise)
        running = (status == Status.NOT_CONVERGED) & (state.iter_num < INTERIOR.max_iterations)
        lowered = jnp.minimum(INTERIOR.barrier_factor * mu, mu**INTERIOR.barrier_power)
        # Smoothed rows are not the user's, and prove nothing.
        is_met = program.is_met(model.c, tolerance.tight * frame.rows) & (program.piece is None)
        new = state._replace(
            running=tick(program.watch, running, 1),
            status=status,
            iter_num=state.iter_num + 1,
            slack=slack,
            dual=dual,
            earlier_gaps=jnp.where(is_centred & (mu > self.last), gaps, state.earlier_gaps),
            y=y,
            barrier=jnp.where(is_centred, jnp.maximum(self.last, lowered), mu),
            penalty=_next_penalty(state, direction, step, violation),
            violation=violation,
            was_feasible=state.was_feasible | is_met,
            shift=direction.shift,
            smoothing=smoothing,
        )
        return OptStep(point._replace(x=x, y=y * frame.objective / frame.rows), new)

    def _ending(
        self,
        point: Point,
        state: InteriorState,
        direction: Direction,
        step: Array,
        violation: Array,
        noise: Array,
    ) -> tuple[Array, Array]:
        """Whether this μ's barrier problem is solved, and the status: NOT_CONVERGED to go on."""
        tolerance = precision(step.dtype)
        mu = state.barrier
        rounding = INTERIOR.rounding_error * tolerance.root

        is_feasible = violation <= jnp.maximum(INTERIOR.barrier_error * mu, rounding)
        is_convex = direction.shift <= rounding * state.penalty
        # The slope is a sum, to which each gap that is near its centre adds up to about μ.
        gaps = self.problem.present().sum() + self.program.kinks.size
        error = jnp.maximum(INTERIOR.barrier_error, INTERIOR.error_per_gap * gaps)
        is_stationary = -direction.slope <= jnp.maximum(error.astype(mu.dtype) * mu, noise)
        is_centred = (is_feasible & is_convex & is_stationary) | (step == 0)

        is_finished = (is_centred & (mu <= self.last)) | ~jnp.isfinite(direction.slope)
        # However small beside μ, a violation that withstands such a penalty will not go.
        is_penalty_spent = state.penalty > INTERIOR.penalty_margin / tolerance.flat
        is_hopeless = is_penalty_spent & (violation > rounding)
        endings = {
            Status.NOT_FINITE: ~direction.finite,
            Status.INFEASIBLE: (is_finished & ~is_feasible) | is_hopeless,
            Status.SUCCESS: is_finished,
            Status.UNBOUNDED: distance(point.x, state.frame) > INTERIOR.stale_distance,
        }
        return is_centred, first_status(endings)

    def _multipliers(
        self, state: InteriorState, direction: Direction, step: Array, gaps: Array
    ) -> tuple[Array, Array]:
        """The duals of the gaps, which take a step of their own, and the rows' multipliers."""
        mu = state.barrier
        count = self.program.inequalities
        dual = state.dual + to_boundary(state.dual, direction.dual, mu) * direction.dual
        central = mu / gaps
        dual = jnp.clip(dual, central / INTERIOR.dual_deviation, central * INTERIOR.dual_deviation)
        y = state.y + step * (direction.y - state.y)
        return dual, jnp.concatenate([dual[:count], y[count:]])

    def _off_symmetry(self, x: Array, state: InteriorState, model: Model) -> Array:
        """Moves the first iterate off any line of symmetry, along which it would find a saddle."""
        if self.program.piece is None:
            is_curved = abs(cast(Matrix, model.hessian)).max(0) > 0
            moves = (state.iter_num == 0) & is_curved
        else:
            moves = state.iter_num == 1  # the iteration before takes no step
        room = jnp.minimum(state.frame.length, jnp.minimum(x - self.box.lower, self.box.upper - x))
        size = INTERIOR.perturbation * state.barrier * room
        return x + jnp.where(moves, size * generic_direction(x), 0)

    def _with_kinks_adjusted(self, old: OptStep, stepped: OptStep, model: Model) -> OptStep:
        """Updates what stands for the kinks and max terms. If that changes, no step is taken."""
        program = self.program
        point, state = old
        waits = state.iter_num == 0
        waiting = state._replace(iter_num=state.iter_num + 1)
        if program.max_terms.size:
            concave = state.relaxed & is_concave(program, model.gradient, model.noise, point.y)
            waits |= concave.any()
            waiting = waiting._replace(relaxed=state.relaxed & ~concave)
        if state.smoothing is not None:
            is_finite = stepped.state.status != Status.NOT_FINITE
            smoothing, retreats = state.smoothing.retreated(is_finite)
            waits |= retreats
            waiting = waiting._replace(smoothing=smoothing)

        point, state = select(waits, OptStep(point, waiting), stepped)
        if state.smoothing is not None:
            frame = state.frame
            norms = model.jacobian.row_norms(frame.length)[program.kink_rows]
            smoothing = state.smoothing.widened(
                program.kinks, state.barrier, norms, frame.objective
            )
            state = state._replace(smoothing=smoothing)
        return OptStep(point, state)

    def _frame(self, point: Point, state: InteriorState, model: Model) -> Frame:
        """Units for the variables, the weighted sum and the rows."""
        scaling = measure(model, self.box, point.x)
        magnitude = scaling.magnitude
        length = scaling.length

        # The start may suit the objectives and still be a long way from feasible.
        violation = jnp.where(self.program.is_equality, jnp.abs(model.c), model.c.clip(min=0))

        def distance_to_feasible(unit: Array) -> Array:
            return largest(positive_or(violation / model.jacobian.row_norms(unit), 0))

        least = INTERIOR.least_length * distance_to_feasible(magnitude).clip(max=1) * magnitude
        length = jnp.clip(length * jnp.maximum(distance_to_feasible(length), 1), least, magnitude)

        changes = (model.objective_size + model.curvature * length) * length
        objective = positive_or(largest(jnp.where(self.box.movable, changes, 0)), 1)
        least_rows = INTERIOR.violation_scale * jnp.abs(model.c)
        rows = positive_or(jnp.maximum(model.jacobian.row_norms(length), least_rows), 1)
        return Frame(point.x, length, objective, rows, state.frame.damping)


def _next_penalty(
    state: InteriorState, direction: Direction, step: Array, violation: Array
) -> Array:
    """ρ follows a multiple of ‖y‖, but at most halves or grows tenfold in one iteration."""
    # A larger penalty asks for a longer step, so it waits while the steps are being cut.
    is_urgent = (violation > state.violation) | (step == 0)
    growth = INTERIOR.penalty_margin ** jnp.where(is_urgent, 1, step)
    wanted = jnp.minimum(INTERIOR.penalty_margin * norm(direction.y), growth * state.penalty)
    return jnp.maximum(jnp.maximum(state.penalty / 2, 1), wanted)
