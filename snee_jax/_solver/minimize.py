"""x(λ): Newton's method on the active set, with a slower, safer method whenever that fails."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import generic_direction, largest, loop, positive_or, precision, select, when
from .._linalg import dot
from .._program import Program
from .._status import Status
from .interior import InteriorPoint, on_bounds, step_inside
from .model import Box, Point
from .newton import ActiveSetNewton, NewtonState, Tangent
from .stock import Stock, lbfgs

_MAX_ROUNDS = 12
_RUNAWAY = 1e13  # in multiples of a variable's typical size


class Minimum(NamedTuple):
    point: Point
    rows: Array  # the objectives and the constraints
    tangent: Tangent
    status: Array

    @property
    def success(self) -> Array:
        return self.status == Status.SUCCESS


class _Round(NamedTuple):
    running: Array
    count: Array
    stage: Array  # how many times the safer method has converged
    verdict: Array  # its last status
    anchor: Point  # where it stopped
    guess: Point  # the same with an active set, for Newton's method
    result: Minimum


def cold_start(program: Program, box: Box, x: Array | None = None) -> Point:
    x = box.clip(program.x0 if x is None else x)
    z = (x >= box.upper).astype(x.dtype) - (x <= box.lower)
    return on_bounds(box, Point(x, jnp.zeros(program.m, x.dtype), z))


def blank(program: Program, box: Box, point: Point) -> Minimum:
    """A placeholder with the shapes of a result."""
    state = ActiveSetNewton(program, box).init_state(point, program.units)
    return Minimum(point, state.rows, state.tangent, jnp.int32(Status.NOT_CONVERGED))


def minimize(
    program: Program,
    box: Box,
    weights: Array,
    start: Point,
    stock: Stock | None = None,
    needed: Array | bool = True,
) -> Minimum:
    """A local minimum of weights · f, and its derivatives with respect to the weights."""
    valid = (weights >= 0).all() & (positive_or(weights.sum(), 0) > 0)
    fault = program.requiring(valid).fault

    def run_round(state: _Round) -> _Round:
        rescue = (state.count > 0) | (stock is not None)
        verdict, anchor, guess = _descend(program, box, weights, state, stock, rescue)
        stage = state.stage + (rescue & (verdict == Status.SUCCESS))
        travel = largest((anchor.x - start.x) / box.typical)
        runaway = ~(travel < _RUNAWAY)

        solver = ActiveSetNewton(program, box, keep_weak=stage > 2, lenient=rescue)
        point, newton = solver.run(guess, weights, needed=~runaway)
        doubtful = newton.converged & (largest(newton.doubt) > 0) & (state.count < 6)
        escaped, x = when(
            doubtful,
            lambda: _probe(program, box, weights, point, newton),
            (doubtful & False, point.x),
        )
        converged = newton.converged & ~escaped

        repeated = (verdict == state.verdict) & (
            (verdict == Status.INFEASIBLE) | (verdict == Status.NOT_FINITE)
        )
        status = jnp.select(
            [converged, runaway, verdict == Status.SUCCESS],
            [Status.SUCCESS, Status.UNBOUNDED, Status.NOT_CONVERGED],
            verdict,
        ).astype(jnp.int32)
        return _Round(
            running=~(converged | runaway | repeated) & (state.count < _MAX_ROUNDS) & (stage < 6),
            count=state.count + 1,
            stage=jnp.where(escaped, 0, stage),
            verdict=verdict,
            anchor=select(escaped, point._replace(x=x), anchor),
            guess=guess,
            result=Minimum(select(converged, point, anchor), newton.rows, newton.tangent, status),
        )

    zero, nothing = jnp.array(0), blank(program, box, start)
    running = needed & (fault != Status.INVALID_INPUT)
    first = _Round(running, zero, zero, nothing.status, start, start, nothing)
    result = loop(lambda state: state.running, run_round, first, running).result
    # A value can fall without limit while x stays finite, as log x does at its bound.
    x, _, z = result.point
    x = jnp.where(z < 0, program.lower, jnp.where(z > 0, program.upper, x))
    sunk = dot(weights, program.objectives(x)) < -(float(jnp.finfo(x.dtype).max) ** 0.9)
    status = jnp.where(sunk, Status.UNBOUNDED, result.status)
    # An infeasible problem also spoils `normalize`, and is the cause worth naming.
    overrule = (fault != Status.SUCCESS) & (status != Status.INFEASIBLE)
    return result._replace(status=jnp.where(overrule, fault, status).astype(jnp.int32))


def _descend(
    program: Program, box: Box, weights: Array, state: _Round, stock: Stock | None, needed: Array
) -> tuple[Array, Point, Point]:
    """Runs the safer method from the anchor, more precisely at each stage."""
    unchanged = (state.verdict, state.anchor, state.guess)
    dtype, first_order = weights.dtype, stock is not None or not program.dense
    # Three stages of rising precision; after those, once more from the top.
    levels = jnp.array([1e-1, 1e-3, 1e-6, 1e-10], dtype).clip(min=10 * precision(dtype).eps)
    interior = InteriorPoint(program, box, levels[state.stage % 3], levels[state.stage % 3 + 1])

    def inside() -> Array:
        # A later stage starts inside already, and should stay as close as it has come.
        share = jnp.where(state.stage % 3 == 0, 1e-2, precision(dtype).roundoff).astype(dtype)
        # A start without derivatives is often a kink, as zero is of a norm. And where a
        # first-order method has stopped but Newton's has not, there is often a saddle.
        stuck = (state.verdict == Status.NOT_FINITE) | (first_order & (state.stage > 0))
        x = state.anchor.x
        aside = jnp.where(stuck, 1e-3 * box.reach(x) * generic_direction(x), 0)
        return step_inside(program, box, box.clip(x + aside), share)

    def run_interior() -> tuple[Array, Point, Point]:
        y = jnp.where(jnp.isfinite(state.anchor.y) & (state.stage > 0), state.anchor.y, 0)
        entry = state.anchor._replace(x=inside(), y=y)
        point, final = interior.run(entry, weights, needed=needed)
        return final.status, point, interior.identify(point, final)

    def run_stock() -> tuple[Array, Point, Point]:
        entry = inside()
        x = (lbfgs if stock is None else stock.descend)(program, box, weights, entry)
        finite = jnp.isfinite(x).all() & jnp.isfinite(program(x)).all()
        point = cold_start(program, box, jnp.where(finite, x, entry))
        sinking = dot(weights, program(x)) == -jnp.inf
        point = point._replace(x=jnp.where(sinking, jnp.inf, point.x))
        return jnp.where(finite, Status.SUCCESS, Status.NOT_FINITE).astype(jnp.int32), point, point

    return when(needed, run_stock if first_order else run_interior, unchanged)


def _probe(
    program: Program, box: Box, weights: Array, point: Point, state: NewtonState
) -> tuple[Array, Array]:
    """Looks for a lower point where the Hessian is silent, as at the origin of x³ or −x⁴."""
    uneven = jnp.where(state.doubt == 1, generic_direction(point.x), state.doubt)
    step = 1e-2 * box.reach(point.x) * uneven / largest(uneven)
    trials = box.clip(point.x + jnp.stack([step, -step]))
    rows = jax.vmap(program)(trials)
    coefficients = jnp.concatenate([weights, point.y])
    noise = (
        100 * precision(weights.dtype).roundoff * dot(jnp.abs(coefficients), jnp.abs(state.rows))
    )
    allowed = (program.is_equality | (point.y > 0) | (rows[:, program.q :] <= 0)).all(1)
    gain = jnp.where(allowed, dot(state.rows - rows, coefficients), 0)
    return gain.max() > noise + precision(weights.dtype).flat * state.energy, trials[gain.argmax()]
