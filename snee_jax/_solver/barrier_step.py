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
from .model import Model
from .settings import INTERIOR


class Direction(NamedTuple):
    """In the run's scaling."""

    x: Array
    gaps: Array
    dual: Array
    y: Array  # the new multipliers themselves
    slope: Array  # of the merit function
    shift: Array  # what the matrix needed to be positive definite
    finite: Array  # the derivatives are
    # For the second-order correction:
    jacobian: Matrix
    solve: BarrierSolve


class _Trial(NamedTuple):
    """The state of the line search."""

    is_accepted: Array
    tries: Array
    step: Array  # the next to try, or the one that was accepted
    correction: Array  # of second order, for the longest step
    x: Array
    slack: Array


def newton_direction(
    problem: Barrier, x: Array, state: InteriorState, model: Model, weights: Array
) -> Direction:
    """The Newton step, from the condensed system (H + Σ + Aᵀ W A) dx = −r.

    Σ holds duals / gaps for the bounds. A row's weight in W is 1 / (‖violation‖ / ρ + 1 / Σ),
    with the Σ of its slack if it has one.
    """
    program = problem.program
    frame = state.frame
    mu = state.barrier
    count = program.inequalities
    movable = problem.box.movable
    present = problem.present()

    # The model, in the run's scaling.
    length = jnp.where(movable, frame.length, 0)
    gradient = jnp.where(movable, dot(weights, model.gradients) * length / frame.objective, 0)
    jacobian = model.jacobian.scaled(1 / frame.rows, length)
    hessian = cast(Matrix, model.hessian).scaled(length, length / frame.objective)
    violation = model.c / frame.rows + problem.pad(state.slack)

    # The barrier's terms, with the slacks and the duals eliminated.
    gaps = problem.gaps(x, state.slack, frame)
    push = jnp.where(present, mu / gaps - mu / frame.damping, 0)
    sigma = jnp.where(present, state.dual / gaps, 0)
    low_push, high_push = problem.sides(push)
    low_sigma, high_sigma = problem.sides(sigma)
    target = violation + problem.pad(push[:count] / sigma[:count])
    row_weights = 1 / (smooth_norm(violation) / state.penalty + problem.pad(1 / sigma[:count]))
    if state.smoothing is not None:
        curvature = state.smoothing.curvature(program.kinks, mu)
        curvature *= frame.rows[program.kink_rows] ** 2 / frame.objective
        curvature = curvature.clip(min=precision(x.dtype).eps ** 2)
        row_weights = row_weights.at[program.kink_rows].set(curvature)

    diagonal = low_sigma + high_sigma + ~movable
    solve, shift = barrier_solver(hessian, diagonal, jacobian, row_weights, state.shift)
    dx, y = solve(gradient - low_push + high_push, target)
    y = program.without_kinks(y)

    # What was eliminated, and the merit function's slope along all of it.
    d_slack = (push[:count] - y[:count]) / sigma[:count]
    d_gaps = jnp.where(present, problem.stack(d_slack, dx, -dx), 0)
    d_dual = jnp.where(present, mu / gaps - state.dual - sigma * d_gaps, 0)
    d_violation = jacobian.times(dx) + problem.pad(d_slack)
    slope = dot(gradient, dx) - dot(push, d_gaps)
    slope += state.penalty * dot(violation, d_violation) / smooth_norm(violation)

    everything = hessian.entries.sum() + gradient + jacobian.transposed_times(violation)
    finite = jnp.isfinite(everything).all()
    return Direction(dx, d_gaps, d_dual, y, slope, shift, finite, jacobian, solve)


def line_search(
    problem: Barrier,
    x: Array,
    state: InteriorState,
    model: Model,
    weights: Array,
    direction: Direction,
    noise: Array,
) -> tuple[Array, Array, Array]:
    """Backtracks to an Armijo step, or to 0. Returns the step, and the new x and slacks.

    After one failure the path bends by a second-order correction, against the Maratos effect
    (Nocedal and Wright, section 15.6). `noise` is the round-off in the merit function.
    """
    program = problem.smoothed(state)
    box = problem.box
    frame = state.frame
    mu = state.barrier
    count = program.inequalities
    gaps = problem.gaps(x, state.slack, frame)

    farthest = INTERIOR.max_step * (1 + distance(x, frame)) / positive_or(largest(direction.x), 1)
    longest = jnp.minimum(to_boundary(gaps, direction.gaps, mu), farthest)
    lowest = x + (1 - kept(mu)) * (box.lower - x)
    highest = x + (1 - kept(mu)) * (box.upper - x)

    def cost(trial: Array, c: Array, slack: Array) -> Array:
        """The barrier and the penalty, less their values at x."""
        new = problem.gaps(trial, slack, frame)
        barrier = (jnp.log(new / gaps) - (new - gaps) / frame.damping).sum()
        before = smooth_norm(model.c / frame.rows + problem.pad(state.slack))
        return state.penalty * (smooth_norm(c + problem.pad(slack)) - before) - mu * barrier

    def cheaper_slack(trial: Array, c: Array, step: Array) -> tuple[Array, Array]:
        """The slacks follow the step, or their constraints' true values. Also gives the cost."""
        linear = state.slack + step * direction.gaps[:count]
        exact = jnp.where(-c[:count] > INTERIOR.slack_reset * linear, -c[:count], linear)
        exact_cost = cost(trial, c, exact)
        linear_cost = cost(trial, c, linear)
        slack = jnp.where(exact_cost <= linear_cost, exact, linear)
        return slack, jnp.minimum(exact_cost, linear_cost)

    def attempt(last: _Trial) -> _Trial:
        step = last.step
        trial = x + frame.length * (step * direction.x + (step / longest) ** 2 * last.correction)
        trial = box.clip(jnp.clip(trial, lowest, highest))
        f, c = jnp.split(program(trial), [program.q])
        c = program.without_kinks(c) / frame.rows
        slack, added = cheaper_slack(trial, c, step)
        change = dot(weights, f - model.f) / frame.objective + added
        promised = INTERIOR.armijo * step * direction.slope
        is_accepted = (change <= promised + noise) & (change > -jnp.inf)

        factor = jnp.where(last.tries < INTERIOR.halvings, 0.5, INTERIOR.fast_backtrack)
        next_step = jnp.where(is_accepted, step, factor * step)
        correction = last.correction
        if program.constraints:
            is_first = last.tries == 0
            missed = c - model.c / frame.rows - step * direction.jacobian.times(direction.x)
            # A sparse solve for a zero right-hand side costs nothing.
            missed = jnp.where(is_first & ~is_accepted, program.without_kinks(missed), 0)
            second_order, _ = direction.solve(jnp.zeros_like(x), missed)
            is_modest = largest(second_order) < longest * largest(direction.x)
            correction = jnp.where(is_first & is_modest, second_order, correction)
            next_step = jnp.where(is_first, step, next_step)
        return _Trial(is_accepted, last.tries + 1, next_step, correction, trial, slack)

    def goes_on(last: _Trial) -> Array:
        return ~last.is_accepted & (last.tries < INTERIOR.max_backtracks)

    first = _Trial(jnp.array(False), jnp.array(0), longest, jnp.zeros_like(x), x, state.slack)
    last = loop(goes_on, attempt, first, longest > 0)
    no_step = (jnp.zeros_like(longest), x, state.slack)
    return select(last.is_accepted, (last.step, last.x, last.slack), no_step)
