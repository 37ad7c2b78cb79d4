"""A primal-dual interior-point method, which brings any start near a local minimum.

It is Newton's method with a line search on the merit function

    weights · f  −  μ Σ log(slacks)  +  ρ ‖c + slacks‖,

after Chen and Goldfarb, "Interior-point ℓ2-penalty methods for nonlinear programming with strong
global convergence properties" (2006). The penalty keeps the step defined when constraints are
dependent or inconsistent, and on an infeasible problem leads to the least violation. Bounds stay
strictly satisfied and add only a diagonal term. Everything is in the units measured at the start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import generic_direction, largest, loop, positive_or, precision, select
from .._linalg import dot, factorize, is_definite, norm, solve_factored
from .._program import Program
from .._status import Status
from .base import OptStep, Solver
from .model import Box, Model, Point, linearize, measure

_MAX_ITERATIONS = 200
_MAX_HALVINGS = 24
_STALE_DISTANCE = 1e3  # in lengths: time to measure the units again


class _Frame(NamedTuple):
    """The units of one run."""

    origin: Array
    length: Array
    energy: Array
    rows: Array


class InteriorState(NamedTuple):
    running: Array
    status: Array  # UNBOUNDED means only that x has left the range where the units hold
    iter_num: Array
    frame: _Frame
    slack: Array  # of the inequalities
    dual: Array  # of the inequalities, the lower bounds and the upper bounds
    earlier_gaps: Array  # when μ was last lowered
    y: Array
    barrier: Array
    penalty: Array
    shift: Array


@dataclasses.dataclass(eq=False)
class InteriorPoint(Solver):
    """Lowers the barrier parameter μ from `first` to `last`."""

    program: Program
    box: Box
    first: Array
    last: Array

    def init_state(self, point: Point, weights: Array) -> InteriorState:
        one, slack = (
            jnp.ones((), weights.dtype),
            jnp.ones_like(point.y)[: self.program.inequalities],
        )
        dual = jnp.ones_like(self._stack(slack, point.x, point.x))
        return InteriorState(
            running=jnp.array(True),
            status=jnp.int32(Status.NOT_CONVERGED),
            iter_num=jnp.array(0),
            frame=_Frame(point.x, jnp.ones_like(point.x), one, jnp.ones_like(point.y)),
            slack=slack,
            dual=dual,
            earlier_gaps=0 * dual,
            y=point.y,
            barrier=self.first * one,
            penalty=10 * one,
            shift=0 * one,
        )

    def update(self, point: Point, state: InteriorState, weights: Array) -> OptStep:
        program, box, x = self.program, self.box, point.x
        count, tolerance = program.inequalities, precision(x.dtype)
        model = linearize(program, weights, x, point.y)
        state = select(state.iter_num == 0, self._begin(point, state, model), state)
        frame, mu, rho = state.frame, state.barrier, state.penalty

        movable = box.lower < box.upper
        length = jnp.where(movable, frame.length, 0)
        gradient = jnp.where(movable, dot(weights, model.gradients) * length / frame.energy, 0)
        normals = jnp.where(movable, model.normals * length / frame.rows[:, None], 0)
        hessian = model.hessian * (length / frame.energy) * length[:, None]
        hessian = jnp.where(movable & movable[:, None], hessian, jnp.eye(x.size, dtype=x.dtype))
        present, gaps = self._gaps(x, state.slack, frame)
        dual = jnp.where(present, state.dual, 0)
        violation = model.c / frame.rows + self._pad(state.slack)

        # The linear term stops a variable that only the barrier sees from running away.
        far = 3 * jnp.maximum(self._gaps(frame.origin, state.slack, frame)[1], 1)
        push = jnp.where(present, mu / gaps - mu / far, 0)
        spring = dual / gaps
        smoothing = 3 * tolerance.root

        def penalty(violation: Array) -> Array:
            return jnp.sqrt((violation**2).sum() + smoothing**2)

        # Eliminate the slacks and the multipliers, which leaves an n × n system.
        grip = 1 / (penalty(violation) / rho + self._pad(1 / spring[:count]))
        target = violation + self._pad(push[:count] / spring[:count])
        low_push, high_push = self._sides(push)
        matrix = hessian + dot(normals.T * grip, normals) + jnp.diag(sum(self._sides(spring)))
        factor, shift = _convexify(matrix, state.shift)
        du = -solve_factored(factor, gradient - low_push + high_push + dot(grip * target, normals))
        y = grip * (dot(normals, du) + target)
        d_gaps = self._stack((push[:count] - y[:count]) / spring[:count], du, -du)
        d_gaps = jnp.where(present, d_gaps, 0)
        d_dual = mu / gaps - dual - spring * d_gaps
        d_violation = dot(normals, du) + self._pad(d_gaps[:count])
        slope = dot(gradient, du) - dot(push, d_gaps)
        slope += rho * dot(violation, d_violation) / penalty(violation)

        keep = jnp.clip(mu, 1e3 * tolerance.eps, 1e-2)
        distance = largest((x - frame.origin) / frame.length)
        longest = jnp.minimum(
            _to_boundary(gaps, d_gaps, keep), 10 * (1 + distance) / positive_or(largest(du), 1)
        )

        def attempt(step: Array, bend: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            """The change in the merit function along an arc, and the point reached."""
            trial = x + length * (step * du + (step / longest) ** 2 * bend)
            trial = box.clip(
                jnp.clip(trial, x - (1 - keep) * (x - box.lower), x + (1 - keep) * (box.upper - x))
            )
            rows = program(trial)
            c = rows[program.q :] / frame.rows
            linear = state.slack + step * d_gaps[:count]

            def cost(slack: Array) -> Array:
                new_gaps = self._gaps(trial, slack, frame)[1]
                barrier = mu * (jnp.log(new_gaps / gaps) - (new_gaps - gaps) / far).sum()
                return rho * (penalty(c + self._pad(slack)) - penalty(violation)) - barrier

            # A slack may follow its constraint's true value instead, when that is cheaper.
            exact = jnp.where(-c[:count] > 0.1 * linear, -c[:count], linear)
            slack = jnp.where(cost(exact) <= cost(linear), exact, linear)
            change = dot(weights, rows[: program.q] - model.f) / frame.energy
            change += jnp.minimum(cost(exact), cost(linear))
            missed = c - model.c / frame.rows - step * dot(normals, du)
            return change, (trial, slack, missed)

        def correction(missed: Array) -> Array:
            bend = -solve_factored(factor, dot(grip * missed, normals))
            return jnp.where(largest(bend) < longest * largest(du), bend, 0)

        noise = tolerance.roundoff * (dot(weights, jnp.abs(model.f)) / frame.energy + 1)
        step, (new_x, slack, _) = _line_search(
            attempt, correction if program.m else None, longest, slope, noise, (x, state.slack, y)
        )

        # A nudge off any line of symmetry, on which the iterates would stay and find a saddle.
        room = jnp.minimum(frame.length, jnp.minimum(new_x - box.lower, box.upper - new_x))
        new_x += jnp.where(
            (state.iter_num == 0) & (largest(hessian, 0) > 0), 1e-2 * mu * room, 0
        ) * generic_direction(x)
        gaps = self._gaps(new_x, slack, frame)[1]
        dual = dual + _to_boundary(dual, d_dual, keep) * d_dual
        dual = jnp.clip(dual, 1e-8 * mu / gaps, 1e8 * mu / gaps)
        y_kept = jnp.concatenate([dual[:count], (state.y + step * (y - state.y))[count:]])

        feasible = largest(violation) <= jnp.maximum(10 * mu, 10 * smoothing)
        convex = shift <= 30 * tolerance.root * rho
        centred = (feasible & convex & (-slope <= jnp.maximum(10 * mu, noise))) | (step == 0)
        finished = (centred & (mu <= self.last)) | ~jnp.isfinite(slope)
        lowered = jnp.maximum(self.last, jnp.minimum(0.1 * mu, mu**1.5))
        status = jnp.select(
            [
                ~(
                    jnp.isfinite(hessian).all()
                    & jnp.isfinite(gradient + dot(violation, normals)).all()
                ),
                ~feasible & ((rho > 10 / tolerance.flat) | finished),
                finished,
                distance > _STALE_DISTANCE,
            ],
            [Status.NOT_FINITE, Status.INFEASIBLE, Status.SUCCESS, Status.UNBOUNDED],
            Status.NOT_CONVERGED,
        ).astype(jnp.int32)
        return OptStep(
            Point(new_x, y_kept * frame.energy / frame.rows, point.z),
            state._replace(
                running=(status == Status.NOT_CONVERGED) & (state.iter_num < _MAX_ITERATIONS),
                status=status,
                iter_num=state.iter_num + 1,
                slack=slack,
                dual=dual,
                earlier_gaps=jnp.where(centred & ~finished, gaps, state.earlier_gaps),
                y=y_kept,
                barrier=jnp.where(centred, lowered, mu),
                penalty=jnp.maximum(jnp.maximum(rho / 2, 1), 10 * norm(y)),
                shift=shift,
            ),
        )

    def identify(self, point: Point, state: InteriorState) -> Point:
        """Guesses the active set: where the dual outweighs the gap, or the gap shrinks with μ."""
        present, gaps = self._gaps(point.x, state.slack, state.frame)
        active = jnp.where(
            present & (gaps < jnp.maximum(state.dual, 0.3 * state.earlier_gaps)), state.dual, 0
        )
        count = self.program.inequalities
        y = jnp.where(self.program.is_equality | (self._pad(active[:count]) > 0), point.y, 0)
        low, high = self._sides(active)
        return on_bounds(self.box, Point(point.x, y, high - low))

    def _begin(self, point: Point, state: InteriorState, model: Model) -> InteriorState:
        reach = self.box.reach(point.x)
        length = measure(model, reach).length
        # The start may suit the objectives and still be a long way from feasible.
        violation = jnp.where(self.program.is_equality, jnp.abs(model.c), model.c.clip(min=0))
        stretch = largest(positive_or(violation / norm(model.normals * length), 0))
        length = jnp.minimum(length * jnp.maximum(stretch, 1), reach)
        work = (model.force + model.curvature * length) * length
        energy = positive_or(largest(jnp.where(self.box.lower < self.box.upper, work, 0)), 1)
        rows = positive_or(jnp.maximum(norm(model.normals * length), 0.1 * jnp.abs(model.c)), 1)
        frame = _Frame(point.x, length, energy, rows)

        count, y = self.program.inequalities, point.y * rows / energy
        least = state.barrier / jnp.maximum(y[:count], jnp.sqrt(state.barrier))
        slack = jnp.maximum(-(model.c / rows)[:count], least)
        dual = state.barrier / self._gaps(point.x, slack, frame)[1]
        penalty = jnp.maximum(state.penalty, 10 * norm(y))
        return state._replace(frame=frame, slack=slack, dual=dual, y=y, penalty=penalty)

    def _gaps(self, x: Array, slack: Array, frame: _Frame) -> tuple[Array, Array]:
        """Which barrier terms exist, and their arguments."""
        lower, upper, _ = self.box
        movable = lower < upper
        present = self._stack(
            jnp.ones(slack.shape, bool), movable & (lower > -jnp.inf), movable & (upper < jnp.inf)
        )
        floor = precision(x.dtype).eps * jnp.abs(x) + precision(x.dtype).tiny
        low, high = (jnp.maximum(gap, floor) / frame.length for gap in (x - lower, upper - x))
        return present, jnp.where(present, self._stack(slack, low, high), 1)

    def _stack(self, inequalities: Array, lower: Array, upper: Array) -> Array:
        return (
            jnp.concatenate([inequalities, lower, upper]) if self.program.bounded else inequalities
        )

    def _sides(self, stacked: Array) -> tuple[Array, Array]:
        if not self.program.bounded:
            return (jnp.zeros(self.program.n, stacked.dtype),) * 2
        lower, upper = jnp.split(stacked[self.program.inequalities :], 2)
        return lower, upper

    def _pad(self, inequalities: Array) -> Array:
        return jnp.pad(inequalities, (0, self.program.equalities))


def step_inside(program: Program, box: Box, x: Array, share: Array) -> Array:
    """Moves x this share of its reach off the bounds, or less if the functions overflow there."""
    if not program.bounded:
        return x
    margins = share * jnp.array([[1], [1e-3], [1e-6], [1e-9]], x.dtype) * box.reach(x)
    trials = box.clip(jnp.clip(x, box.lower + margins, box.upper - margins))
    return trials[jnp.argmax(jnp.isfinite(jax.vmap(program)(trials)).all(1))]


def on_bounds(box: Box, point: Point) -> Point:
    """Moves each variable with a multiplier onto its bound, and holds the pinned ones."""
    z = jnp.where(box.lower < box.upper, point.z, 1)
    return Point(jnp.where(z < 0, box.lower, jnp.where(z > 0, box.upper, point.x)), point.y, z)


def _to_boundary(values: Array, change: Array, keep: Array) -> Array:
    """The longest step up to 1 that leaves the fraction `keep` of each positive value."""
    return jnp.min(jnp.where(change < 0, (keep - 1) * values / change, 1), initial=1)


def _convexify(matrix: Array, last_shift: Array) -> tuple[Array, Array]:
    """Factorises matrix + shift · I, with about the least shift that makes it definite."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    least = precision(matrix.dtype).flat

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift = carry[2]
        resumed = jnp.where(last_shift > least, last_shift / 3, 1e-4)
        return (
            factorize(matrix + shift * identity),
            shift,
            jnp.where(shift > least, 6 * shift, jnp.maximum(resumed, 6 * least)),
        )

    def indefinite(carry: tuple[Array, Array, Array]) -> Array:
        return ~is_definite(carry[0]) & (carry[1] <= bound)

    bound = jnp.where(jnp.isfinite(matrix).all(), len(matrix) * largest(matrix) + 1, 0)
    start = (matrix * jnp.nan, 0 * last_shift, least + 0 * last_shift)
    factor, shift, _ = loop(indefinite, retry, start, bound > 0)
    return factor, shift


def _line_search(
    attempt: Callable[[Array, Array], tuple[Array, tuple[Array, Array, Array]]],
    correction: Callable[[Array], Array] | None,
    longest: Array,
    slope: Array,
    noise: Array,
    stay: tuple[Array, Array, Array],
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Backtracks to an Armijo step, or to 0. After one failure the path bends with the constraints."""

    def body(carry: tuple) -> tuple:
        _, count, step, bend, _ = carry
        change, reached = attempt(step, bend)
        accepted = (change <= 1e-4 * step * slope + noise) & (change > -jnp.inf)
        shorter = jnp.where(accepted, step, jnp.where(count < 8, 0.5, 0.2) * step)
        if correction is not None:
            bend = jnp.where(count == 0, correction(reached[2]), bend)
            shorter = jnp.where(count == 0, step, shorter)
        return accepted, count + 1, shorter, bend, reached

    accepted, _, step, _, reached = loop(
        lambda carry: ~carry[0] & (carry[1] < _MAX_HALVINGS),
        body,
        (jnp.array(False), jnp.array(0), longest, jnp.zeros_like(stay[0]), stay),
        longest > 0,
    )
    return jnp.where(accepted, step, 0), select(accepted, reached, stay)
