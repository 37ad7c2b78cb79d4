"""One step of the interior-point method: its direction, and how far to follow it."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from .._numerics.linalg import dot
from .._numerics.matrices import Matrix
from .._numerics.precision import precision
from .._numerics.vectors import largest, positive_or
from .._runtime.control import loop, select
from .barrier import Barrier, InteriorState, distance, kept, smooth_norm, to_boundary
from .kkt import BarrierSolve, barrier_solver
from .quadratic import Model

# The line search halves the step, and after `_GENTLE_BACKTRACKS` shortens it faster.
_ARMIJO = 1e-4
_MAX_BACKTRACKS, _GENTLE_BACKTRACKS = 24, 8
_GENTLE_FACTOR, _FAST_FACTOR = 0.5, 0.2
_MAX_STEP = 10  # times the distance come so far, so that a flat model cannot throw x away
_SLACK_RESET = 0.1  # a slack that follows its constraint keeps at least this share


class Direction(NamedTuple):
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


def newton_direction(
    problem: Barrier, x: Array, state: InteriorState, model: Model, weights: Array
) -> Direction:
    """The Newton step, from the condensed system (H + Σ + Aᵀ W A) dx = −r.

    Σ holds duals / gaps for the bounds. A row's weight in W is 1 / (‖violation‖ / ρ + 1 / Σ),
    with the Σ of its slack if it has one.
    """
    frame, mu, rho = state.frame, state.barrier, state.penalty
    count, movable, present = problem.program.inequalities, problem.box.movable, problem.present()
    length = jnp.where(movable, frame.length, 0)
    gradient = jnp.where(movable, dot(weights, model.gradients) * length / frame.objective, 0)
    normals = model.normals.scaled(1 / frame.rows, length)
    hessian = cast(Matrix, model.hessian).scaled(length, length / frame.objective)
    violation = model.c / frame.rows + problem.pad(state.slack)

    gaps = problem.gaps(x, state.slack, frame)
    barrier_slope = jnp.where(present, mu / gaps - mu / frame.damping, 0)
    sigma = jnp.where(present, state.dual / gaps, 0)
    row_weights = 1 / (smooth_norm(violation) / rho + problem.pad(1 / sigma[:count]))
    target = violation + problem.pad(barrier_slope[:count] / sigma[:count])
    (low_slope, high_slope), (low_sigma, high_sigma) = (
        problem.sides(barrier_slope),
        problem.sides(sigma),
    )
    if state.smoothing is not None:
        own = problem.program.constraints
        curvature = state.smoothing.curvature(problem.program.kinks, mu)
        curvature *= frame.rows[own:] ** 2 / frame.objective
        row_weights = row_weights.at[own:].set(curvature.clip(min=precision(x.dtype).eps ** 2))
    diagonal = low_sigma + high_sigma + ~movable
    solve, shift = barrier_solver(hessian, diagonal, normals, row_weights, state.shift)

    dx, y = solve(gradient - low_slope + high_slope, target)
    y = problem.program.without_kinks(y)
    d_slack = (barrier_slope[:count] - y[:count]) / sigma[:count]
    d_gaps = jnp.where(present, problem.stack(d_slack, dx, -dx), 0)
    d_dual = jnp.where(present, mu / gaps - state.dual - sigma * d_gaps, 0)
    d_violation = normals.times(dx) + problem.pad(d_slack)
    slope = dot(gradient, dx) - dot(barrier_slope, d_gaps)
    slope += rho * dot(violation, d_violation) / smooth_norm(violation)
    finite = jnp.isfinite(
        hessian.entries.sum() + gradient + normals.transposed_times(violation)
    ).all()
    return Direction(dx, d_gaps, d_dual, y, slope, shift, finite, normals, solve)


def line_search(
    problem: Barrier,
    x: Array,
    state: InteriorState,
    model: Model,
    weights: Array,
    direction: Direction,
    noise: Array,
) -> tuple[Array, Array, Array]:
    """Backtracks to an Armijo step, or to 0. After one failure the path bends by a second-order
    correction, against the Maratos effect."""
    program, box, frame, mu = problem.smoothed(state), problem.box, state.frame, state.barrier
    count, gaps = program.inequalities, problem.gaps(x, state.slack, frame)
    longest = jnp.minimum(
        to_boundary(gaps, direction.gaps, mu),
        _MAX_STEP * (1 + distance(x, frame)) / positive_or(largest(direction.x), 1),
    )
    lowest, highest = (x + (1 - kept(mu)) * (bound - x) for bound in (box.lower, box.upper))

    def cost(trial: Array, c: Array, slack: Array) -> Array:
        """The barrier and the penalty, less their values at x."""
        new = problem.gaps(trial, slack, frame)
        barrier = (jnp.log(new / gaps) - (new - gaps) / frame.damping).sum()
        before = smooth_norm(model.c / frame.rows + problem.pad(state.slack))
        return state.penalty * (smooth_norm(c + problem.pad(slack)) - before) - mu * barrier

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
        change = dot(weights, rows[: program.q] - model.f) / frame.objective + jnp.minimum(*costs)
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
