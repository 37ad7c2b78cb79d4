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
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._model.program import Program
from .._numerics.arrays import generic_direction, largest, positive_or
from .._numerics.control import loop, select, when
from .._numerics.linalg import dot, norm
from .._numerics.matrices import Matrix
from .._numerics.precision import precision
from .._numerics.watch import tick
from .._results import Status
from .base import OptStep, Solver
from .kkt import BarrierSolve, barrier_solver
from .peaks import is_concave
from .point import Box, Point, to_side
from .quadratic import Model, linearize, measure
from .smoothing import Smoothing

_MAX_ITERATIONS = 200
_STALE_DISTANCE = 1e3  # in scaled lengths: time to measure the scaling again

# The line search halves the step, and after `_GENTLE_BACKTRACKS` shortens it faster.
_ARMIJO = 1e-4
_MAX_BACKTRACKS, _GENTLE_BACKTRACKS = 24, 8
_GENTLE_FACTOR, _FAST_FACTOR = 0.5, 0.2
_MAX_STEP = 10  # times the distance come so far, so that a flat model cannot throw x away
_SLACK_RESET = 0.1  # a slack that follows its constraint keeps at least this share

# μ falls to min(0.1 μ, μ^1.5) once the error is below 10 μ (IPOPT).
_BARRIER_FACTOR, _BARRIER_POWER, _BARRIER_ERROR = 0.1, 1.5, 10
_ERROR_PER_GAP = 0.1
_DUAL_DEVIATION = 1e8  # the most that a dual may differ from μ / gap, as a factor (IPOPT)
_DAMPING_GAP = 3  # times the first gap: past it a linear term outweighs the logarithm (IPOPT)
_MOST_KEPT, _LEAST_KEPT = 1e-2, 1e3  # 1 − τ of the fraction to the boundary; the least in ulps
_PENALTY_MARGIN = 10  # ρ over ‖y‖; above 1 the penalty is exact
_SMOOTHING = 3  # times √eps: rounds the corner of the penalty's norm
_NOISE_FLOOR = 10 * _SMOOTHING  # times √eps: a violation or a shift that the smoothing explains
_PERTURBATION = 1e-2  # times μ: the move that breaks the symmetry of a start
_LEAST_LENGTH = 1e-3  # of the move that would remove the violation
_VIOLATION_SCALE = 0.1  # a constraint's scale is at least this share of its value
_CLOSING_GAP = 0.3  # a gap that shrinks to this share as μ falls belongs to an active constraint


class _Frame(NamedTuple):
    """The scaling of one run."""

    origin: Array
    length: Array
    objective: Array
    rows: Array
    damping: Array  # past these gaps a linear term outweighs the log, so nothing is driven away


class InteriorState(NamedTuple):
    running: Array
    status: Array  # UNBOUNDED means only that x has left the range where the scaling holds
    iter_num: Array
    frame: _Frame
    slack: Array  # of the inequalities
    dual: Array  # of the gaps: the slacks, the lower bounds, the upper bounds
    earlier_gaps: Array  # when μ was last lowered
    y: Array
    barrier: Array  # μ
    penalty: Array  # ρ
    violation: Array  # at the last iterate
    shift: Array  # what the last matrix needed to be positive definite
    smoothing: Smoothing | None
    relaxed: Array  # the peaks that have not been seen to be concave


class _Direction(NamedTuple):
    x: Array
    gaps: Array
    dual: Array
    y: Array  # the new multipliers themselves
    slope: Array  # of the merit function
    shift: Array
    finite: Array
    # For the second-order correction:
    normals: Matrix
    solve: BarrierSolve


@dataclasses.dataclass(eq=False)
class InteriorPoint(Solver):
    """Lowers μ from `first` to `last`."""

    program: Program
    box: Box
    first: Array
    last: Array

    def init_state(self, point: Point, weights: Array) -> InteriorState:
        one, slack = jnp.ones_like(self.first), jnp.ones_like(point.y[: self.program.inequalities])
        gaps = jnp.zeros_like(self._stack(slack, point.x, point.x))
        return InteriorState(
            running=jnp.array(True),
            status=jnp.int32(Status.NOT_CONVERGED),
            iter_num=jnp.array(0),
            frame=_Frame(point.x, jnp.ones_like(point.x), one, jnp.ones_like(point.y), gaps),
            slack=slack,
            dual=gaps,
            earlier_gaps=gaps,
            y=point.y,
            barrier=self.first,
            penalty=_PENALTY_MARGIN * one,
            violation=jnp.inf * one,
            shift=0 * one,
            smoothing=Smoothing.at(self.program, point.x) if self.program.kinks.size else None,
            relaxed=jnp.ones(self.program.peaks.count, bool),
        )

    def update(self, point: Point, state: InteriorState, weights: Array) -> OptStep:
        program, smoothing = self._smoothed(state), state.smoothing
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
        direction = self._direction(point.x, state, model, weights)
        noise = tolerance.roundoff * (dot(weights, jnp.abs(model.f)) / frame.objective + 1)
        step, x, slack = self._line_search(point.x, state, model, weights, direction, noise)

        # A move off any line of symmetry, on which the iterates would stay and find a saddle.
        room = jnp.minimum(frame.length, jnp.minimum(x - box.lower, box.upper - x))
        perturbed = (state.iter_num == 0) & (abs(cast(Matrix, model.hessian)).max(0) > 0)
        if program.piece is not None:
            perturbed = state.iter_num == 1
        if smoothing is not None:
            change = (direction.normals.times(direction.x) * frame.rows)[program.constraints :]
            smoothing = smoothing.stepped(kinks, mu, change, step)
        x += jnp.where(perturbed, _PERTURBATION * mu * room * generic_direction(x), 0)

        gaps = self._gaps(x, slack, frame)
        dual = state.dual + _to_boundary(state.dual, direction.dual, mu) * direction.dual
        dual = jnp.clip(dual, mu / gaps / _DUAL_DEVIATION, mu / gaps * _DUAL_DEVIATION)
        y = jnp.concatenate([dual[:count], (state.y + step * (direction.y - state.y))[count:]])

        violation = largest(model.c / frame.rows + self._pad(state.slack))
        feasible = violation <= jnp.maximum(_BARRIER_ERROR * mu, _NOISE_FLOOR * tolerance.root)
        convex = direction.shift <= _NOISE_FLOOR * tolerance.root * rho
        # The slope is a sum, to which each gap that is near its centre adds up to about μ.
        error = jnp.maximum(_BARRIER_ERROR, _ERROR_PER_GAP * (self._present().sum() + kinks.size))
        stationary = -direction.slope <= jnp.maximum(error.astype(mu.dtype) * mu, noise)
        centred = (feasible & convex & stationary) | (step == 0)
        finished = (centred & (mu <= self.last)) | ~jnp.isfinite(direction.slope)
        # However small beside μ, a violation that withstands such a penalty will not go.
        hopeless = (rho > _PENALTY_MARGIN / tolerance.flat) & (
            violation > _NOISE_FLOOR * tolerance.root
        )
        endings = {
            Status.NOT_FINITE: ~direction.finite,
            Status.INFEASIBLE: (~feasible & finished) | hopeless,
            Status.SUCCESS: finished,
            Status.UNBOUNDED: _distance(point.x, frame) > _STALE_DISTANCE,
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
                shift=direction.shift,
                smoothing=smoothing,
            ),
        )

    def identify(self, point: Point, state: InteriorState) -> Point:
        """Guesses the active set: where the dual outweighs the gap, or the gap shrinks with μ."""
        gaps = self._gaps(point.x, state.slack, state.frame)
        closing = self._present() & (
            gaps < jnp.maximum(state.dual, _CLOSING_GAP * state.earlier_gaps)
        )
        active = self.program.is_equality | self._pad(closing[: self.program.inequalities])
        low, high = self._sides(jnp.where(closing, state.dual, 0))
        side = to_side(low > high, high > low)
        y = point.y
        if state.smoothing is not None:
            own, guess = self.program.constraints, state.smoothing.guess(self.program.kinks)
            active, y = active.at[own:].set(guess[0]), y.at[own:].set(guess[1])
        slope = self.program.piece and self.program.piece.slope
        return self.box.fix(Point(point.x, jnp.where(active, y, 0), active, side, slope))

    def _smoothed(self, state: InteriorState) -> Program:
        program = self.program.holding(relaxed=state.relaxed)
        return (
            state.smoothing.applied(program, state.barrier, state.iter_num == 0)
            if state.smoothing
            else program
        )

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
        frame = _Frame(point.x, length, objective, rows, state.frame.damping)

        count, y = self.program.inequalities, point.y * rows / objective
        least = state.barrier / jnp.maximum(y[:count], jnp.sqrt(state.barrier))
        slack = jnp.maximum(-(model.c / rows)[:count], least)
        gaps = self._gaps(point.x, slack, frame)
        frame, dual = frame._replace(damping=_DAMPING_GAP * gaps.clip(min=1)), state.barrier / gaps
        penalty = jnp.maximum(state.penalty, _PENALTY_MARGIN * norm(y))
        return state._replace(frame=frame, slack=slack, dual=dual, y=y, penalty=penalty)

    def _direction(
        self, x: Array, state: InteriorState, model: Model, weights: Array
    ) -> _Direction:
        """The Newton step, from the condensed system (H + Σ + Aᵀ W A) dx = −r.

        Σ holds duals / gaps for the bounds. A row's weight in W is 1 / (‖violation‖ / ρ + 1 / Σ),
        with the Σ of its slack if it has one.
        """
        frame, mu, rho = state.frame, state.barrier, state.penalty
        count, movable, present = self.program.inequalities, self.box.movable, self._present()
        length = jnp.where(movable, frame.length, 0)
        gradient = jnp.where(movable, dot(weights, model.gradients) * length / frame.objective, 0)
        normals = model.normals.scaled(1 / frame.rows, length)
        hessian = cast(Matrix, model.hessian).scaled(length, length / frame.objective)
        violation = model.c / frame.rows + self._pad(state.slack)

        gaps = self._gaps(x, state.slack, frame)
        barrier_slope = jnp.where(present, mu / gaps - mu / frame.damping, 0)
        sigma = jnp.where(present, state.dual / gaps, 0)
        row_weights = 1 / (_smooth_norm(violation) / rho + self._pad(1 / sigma[:count]))
        target = violation + self._pad(barrier_slope[:count] / sigma[:count])
        (low_slope, high_slope), (low_sigma, high_sigma) = (
            self._sides(barrier_slope),
            self._sides(sigma),
        )
        if state.smoothing is not None:
            own = self.program.constraints
            curvature = state.smoothing.curvature(self.program.kinks, mu)
            curvature *= frame.rows[own:] ** 2 / frame.objective
            row_weights = row_weights.at[own:].set(curvature.clip(min=precision(x.dtype).eps ** 2))
        diagonal = low_sigma + high_sigma + ~movable
        solve, shift = barrier_solver(hessian, diagonal, normals, row_weights, state.shift)

        dx, y = solve(gradient - low_slope + high_slope, target)
        y = self.program.without_kinks(y)
        d_slack = (barrier_slope[:count] - y[:count]) / sigma[:count]
        d_gaps = jnp.where(present, self._stack(d_slack, dx, -dx), 0)
        d_dual = jnp.where(present, mu / gaps - state.dual - sigma * d_gaps, 0)
        d_violation = normals.times(dx) + self._pad(d_slack)
        slope = dot(gradient, dx) - dot(barrier_slope, d_gaps)
        slope += rho * dot(violation, d_violation) / _smooth_norm(violation)
        finite = jnp.isfinite(
            hessian.entries.sum() + gradient + normals.transposed_times(violation)
        ).all()
        return _Direction(dx, d_gaps, d_dual, y, slope, shift, finite, normals, solve)

    def _line_search(
        self,
        x: Array,
        state: InteriorState,
        model: Model,
        weights: Array,
        direction: _Direction,
        noise: Array,
    ) -> tuple[Array, Array, Array]:
        """Backtracks to an Armijo step, or to 0. After one failure the path bends by a second-order
        correction, against the Maratos effect."""
        program, box, frame, mu = self._smoothed(state), self.box, state.frame, state.barrier
        count, gaps = program.inequalities, self._gaps(x, state.slack, frame)
        longest = jnp.minimum(
            _to_boundary(gaps, direction.gaps, mu),
            _MAX_STEP * (1 + _distance(x, frame)) / positive_or(largest(direction.x), 1),
        )
        lowest, highest = (x + (1 - _kept(mu)) * (bound - x) for bound in (box.lower, box.upper))

        def cost(trial: Array, c: Array, slack: Array) -> Array:
            """The barrier and the penalty, less their values at x."""
            new = self._gaps(trial, slack, frame)
            barrier = (jnp.log(new / gaps) - (new - gaps) / frame.damping).sum()
            before = _smooth_norm(model.c / frame.rows + self._pad(state.slack))
            return state.penalty * (_smooth_norm(c + self._pad(slack)) - before) - mu * barrier

        def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            _, tries, step, correction, *_ = carry
            trial = x + frame.length * (step * direction.x + (step / longest) ** 2 * correction)
            trial = box.clip(jnp.clip(trial, lowest, highest))
            rows = program(trial)
            c = program.without_kinks(rows[program.q :]) / frame.rows
            # A slack may follow its constraint's true value instead, when that is cheaper.
            linear = state.slack + step * direction.gaps[:count]
            exact = jnp.where(-c[:count] > _SLACK_RESET * linear, -c[:count], linear)
            costs = cost(trial, c, exact), cost(trial, c, linear)
            slack = jnp.where(costs[0] <= costs[1], exact, linear)
            change = dot(weights, rows[: program.q] - model.f) / frame.objective + jnp.minimum(
                *costs
            )
            accepted = (change <= _ARMIJO * step * direction.slope + noise) & (change > -jnp.inf)

            factor = jnp.where(tries < _GENTLE_BACKTRACKS, _GENTLE_FACTOR, _FAST_FACTOR)
            shorter = jnp.where(accepted, step, factor * step)
            if program.constraints:
                missed = c - model.c / frame.rows - step * direction.normals.times(direction.x)
                missed = program.without_kinks(missed)
                missed = jnp.where(accepted | (tries > 0), 0, missed)  # which costs nothing
                second_order, _ = direction.solve(jnp.zeros_like(x), missed)
                modest = largest(second_order) < longest * largest(direction.x)
                correction = jnp.where((tries == 0) & modest, second_order, correction)
                shorter = jnp.where(tries == 0, step, shorter)
            return accepted, tries + 1, shorter, correction, trial, slack

        start: tuple[Array, ...] = (
            jnp.array(False),
            jnp.array(0),
            longest,
            jnp.zeros_like(x),
            x,
            state.slack,
        )
        accepted, _, step, _, trial, slack = loop(
            lambda carry: ~carry[0] & (carry[1] < _MAX_BACKTRACKS), attempt, start, longest > 0
        )
        return select(accepted, (step, trial, slack), (jnp.zeros_like(step), x, state.slack))

    def _present(self) -> Array:
        """Which gaps exist."""
        box, always = self.box, jnp.ones(self.program.inequalities, bool)
        sides = (box.movable & jnp.isfinite(bound) for bound in (box.lower, box.upper))
        return self._stack(always, *sides)

    def _gaps(self, x: Array, slack: Array, frame: _Frame) -> Array:
        floor = precision(x.dtype).eps * jnp.abs(x) + precision(x.dtype).tiny
        sides = (
            jnp.maximum(gap, floor) / frame.length
            for gap in (x - self.box.lower, self.box.upper - x)
        )
        return jnp.where(self._present(), self._stack(slack, *sides), 1)

    def _stack(self, inequalities: Array, lower: Array, upper: Array) -> Array:
        return (
            jnp.concatenate([inequalities, lower, upper]) if self.program.bounded else inequalities
        )

    def _sides(self, stacked: Array) -> list[Array]:
        if not self.program.bounded:
            return [jnp.zeros(self.program.n, stacked.dtype)] * 2
        return jnp.split(stacked[self.program.inequalities :], 2)

    def _pad(self, inequalities: Array) -> Array:
        return jnp.pad(inequalities, (0, self.program.m - self.program.inequalities))


def _smooth_norm(values: Array) -> Array:
    return jnp.sqrt((values**2).sum() + (_SMOOTHING * precision(values.dtype).root) ** 2)


def _distance(x: Array, frame: _Frame) -> Array:
    return largest((x - frame.origin) / frame.length)


def _kept(barrier: Array) -> Array:
    """The share of a positive value that one step must leave."""
    return jnp.clip(barrier, _LEAST_KEPT * precision(barrier.dtype).eps, _MOST_KEPT)


def _to_boundary(values: Array, change: Array, barrier: Array) -> Array:
    return jnp.min(jnp.where(change < 0, (_kept(barrier) - 1) * values / change, 1), initial=1)
