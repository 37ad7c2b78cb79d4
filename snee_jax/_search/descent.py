"""One local descent of the MCF: a trust-region SQP method (see `minimax.py`).

The MCF jumps at the *boundaries* of the critical regions. A step that fails beyond one makes that
boundary a constraint, and the descent then slides along its better side. A failed step is first
tried again with the error that it showed, which is the second-order correction of Nocedal and
Wright, section 15.6.

Where the descent comes to rest, it looks once beyond any boundary that it leans on. Then it breaks
ties: if the MCF is flat there, it moves to the point of that stretch nearest to equal weights. For
that it minimises log MCF + ½ ε ‖λ − 1/q‖², and takes only the steps that keep the MCF. The term is
an exact penalty, so its small factor ε does not show in the result.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.linalg import dot, norm
from .._numerics.precision import precision
from .._numerics.vectors import positive_or
from .._runtime.arrays import NO, xp
from .._runtime.control import first_case, select
from .._solver import Minimum
from .landscape import Landscape
from .minimax import Binding, bfgs, change_of_slope, minimax_step
from .settings import DESCENT


class Phase(enum.IntEnum):
    """What a descent's next trial is for.

    Attributes:
        DOWNHILL: to lower the MCF.
        AT_REST: to look beyond a boundary. With none to cross, the trial is the point itself.
        PROBE: a short step towards equal weights, to see whether the MCF is flat.
        CENTRE: further steps along a flat stretch.
    """

    DOWNHILL = 0
    AT_REST = 1
    PROBE = 2
    CENTRE = 3


class Sample(NamedTuple):
    position: Array  # on the unit simplex, before `min_weight` shrinks it
    value: Array  # log MCF; infinite if there is none
    region: Array  # which side of each boundary it is on
    landscape: Landscape
    minimum: Minimum


class Descent(NamedTuple):
    running: Array
    phase: Array
    best: Sample
    trial: Array  # the position to solve at next
    gain: Array  # the decrease that the trial should bring
    radius: Array
    proposed: Array  # the length of the quadratic program's step, before the radius cut it
    metric: Array  # the inverse of the curvature
    blocked: Array  # the boundaries that have turned a step back
    is_retry: Array  # the trial repeats a failed step, with its correction
    binding: Binding


class _Errors(NamedTuple):
    """By how much the linear models missed a failed step. Zero unless it is to be tried again."""

    logs: Array
    margins: Array


def new_descent(nothing: Minimum, sides: Array) -> Descent:
    """One that has no position yet. `sides` has an entry for each boundary."""
    q = nothing.f.size
    dtype = nothing.f.dtype
    held = min(q, sides.size)  # boundaries that one step can lean on
    zero = xp.zeros((), dtype)
    position = xp.zeros(q, dtype)
    shapes = [(q,), (q, q), sides.shape, (sides.size, q)]
    flat = Landscape(*(xp.zeros(shape, dtype) for shape in shapes))
    return Descent(
        running=NO,
        phase=xp.asarray(Phase.DOWNHILL, np.int32),
        best=Sample(position, zero + np.inf, sides, flat, nothing),
        trial=position,
        gain=zero,
        radius=zero,
        proposed=zero,
        metric=xp.zeros((q, q), dtype),
        blocked=xp.zeros(sides.size, bool),
        is_retry=NO,
        binding=Binding(xp.zeros(3 * q + held, dtype), xp.arange(held, dtype=np.int32), zero),
    )


def steepness(landscape: Landscape) -> Array:
    """The inverse of the distance in weights over which the MCF changes."""
    return xp.maximum(xp.abs(landscape.slopes).max((-2, -1)), 1)


def off_centre(weights: Array) -> Array:
    """The distance from equal weights."""
    return norm(weights - 1 / weights.shape[-1])


def centring_factor(dtype: np.dtype) -> float:
    """ε, for a steepness of 1. It is 1e-4, or 2e-2 in float32."""
    return precision(dtype).eps ** 0.25


def advance(descent: Descent, sample: Sample, least: Array) -> Descent:
    """Takes in the sample at `descent.trial`, and chooses the next trial.

    `least` is the least value of any descent. One that is clearly worse stops without polishing.
    """
    updated, errors = _with_sample(descent, sample, least)
    planned = _with_next_trial(updated, errors, least)
    ended = select(descent.running, updated, descent)
    return select(descent.running & updated.running, planned, ended)


def _with_sample(descent: Descent, sample: Sample, least: Array) -> tuple[Descent, _Errors]:
    """Accepts or refuses the trial, and updates the phase, the radius and the models."""
    old = descent.best
    tolerance = precision(old.value.dtype)
    step = sample.position - old.position
    length = norm(step)
    is_first = old.value == jnp.inf
    crossed = (sample.region != old.region) & sample.minimum.success & ~is_first
    is_comparable = ~crossed.any() & (sample.value < jnp.inf) & ~is_first
    change = change_of_slope(old.landscape, sample.landscape, descent.binding)

    # Is the trial better?
    fall = old.value - sample.value
    is_curved = dot(step, change) > _flat_curvature(old.landscape) * length**2
    is_no_tie = (descent.phase == Phase.PROBE) & is_comparable & is_curved
    is_accepted = is_first | (_is_acceptable(descent, fall) & ~is_no_tie)
    best = select(is_accepted, sample, old)
    is_retry = ~is_accepted & ~descent.is_retry & (is_comparable | crossed.any())
    is_retry &= descent.phase != Phase.AT_REST

    # What comes next?
    is_lower_region = is_accepted & crossed.any() & (fall > 10 * tolerance.tight)
    restarts = is_first | is_lower_region & (descent.phase != Phase.DOWNHILL)
    probes = (descent.phase == Phase.AT_REST) & ~restarts
    is_flat = (descent.phase == Phase.PROBE) & is_accepted
    phase = first_case(
        [(restarts, Phase.DOWNHILL), (probes, Phase.PROBE), (is_flat, Phase.CENTRE)], descent.phase
    )
    ends = is_no_tie | (probes & ~_may_be_tied(descent, least))

    # The models for that.
    steep = steepness(best.landscape)
    identity = jnp.eye(step.size, dtype=step.dtype) - 1 / step.size
    is_informative = is_comparable & (length * steep > 100 * tolerance.tight)
    metric = first_case(
        [
            (restarts, 2 * identity / steep**2),
            (phase >= Phase.PROBE, identity / _centring(phase, steep)),
            (is_informative, bfgs(descent.metric, step, change, steep)),
        ],
        descent.metric,
    )
    radius = first_case(
        [(restarts | is_flat, DESCENT.first_radius), (probes, DESCENT.flat_probe / steep)],
        _next_radius(descent, length, fall, is_accepted, is_retry),
    )
    met_first = _met_first(old.landscape, step, crossed)
    updated = descent._replace(
        running=~ends,
        phase=phase.astype(jnp.int32),
        best=best,
        radius=radius,
        metric=metric,
        blocked=jnp.where(is_accepted, descent.blocked & ~crossed, descent.blocked | met_first),
        is_retry=is_retry,
    )

    here = old.landscape
    there = sample.landscape
    overshoot = here.margins + dot(here.normals, step) + jnp.abs(there.margins)
    errors = _Errors(
        jnp.where(is_retry & is_comparable, there.logs - here.logs - dot(here.slopes, step), 0),
        jnp.where(is_retry & crossed, jnp.clip(DESCENT.boundary_caution * overshoot, 0, length), 0),
    )
    return updated, errors


def _centring(phase: Array, steepness: Array) -> Array:
    """ε, which is zero until the descent breaks ties."""
    return jnp.where(phase >= Phase.PROBE, centring_factor(steepness.dtype) * steepness, 0)


def _is_acceptable(descent: Descent, fall: Array) -> Array:
    """Whether log MCF has fallen by enough, for the phase."""
    tight = precision(fall.dtype).tight
    # The last steps downhill gain less than the MCF's round-off, yet the slopes still steer them.
    noise = jnp.where(descent.gain < 10 * tight, tight, 0)
    # Along a boundary the slopes do not vanish, so they carry the error of its place into the MCF.
    # Beside a singularity they have no bound, and a rise past the cost of the gap is real.
    slope = jnp.where(descent.binding.leans, steepness(descent.best.landscape), 1)
    rise = jnp.minimum(tight * slope, precision(fall.dtype).root)
    least_falls = [
        (descent.phase == Phase.DOWNHILL, DESCENT.accepted * descent.gain - noise),
        (descent.phase == Phase.AT_REST, 10 * tight),
    ]
    return fall > first_case(least_falls, -rise)


def _flat_curvature(landscape: Landscape) -> Array:
    """The most curvature that counts as none: 1e-3 of the usual, or 1e-2 in float32."""
    return 0.1 * centring_factor(landscape.logs.dtype) ** 0.5 * steepness(landscape) ** 2


def _may_be_tied(descent: Descent, least: Array) -> Array:
    """Whether a descent at rest could win, and weights nearer to equal ones may be as good."""
    best = descent.best
    q = best.position.size
    loose = precision(best.value.dtype).loose
    # The unknowns are q − 1 weights, the top and the bottom. As many constraints fix them all.
    is_vertex = (descent.binding.multipliers > loose).sum() > q
    is_central = off_centre(best.position) < loose
    return ~(is_vertex | is_central | _is_behind(best, least))


def _is_behind(sample: Sample, least: Array) -> Array:
    return sample.value > least + DESCENT.behind


def _next_radius(
    descent: Descent, length: Array, fall: Array, is_accepted: Array, is_retry: Array
) -> Array:
    is_centring = descent.phase == Phase.CENTRE
    is_good = (fall > DESCENT.good * descent.gain) | is_centring
    # A fall within round-off must not widen the region, or such steps could go on for ever.
    is_real = (fall > precision(fall.dtype).tight) | is_centring
    cases = [
        (is_accepted & is_good & is_real, jnp.maximum(descent.radius, DESCENT.grow * length)),
        (is_accepted & is_good, DESCENT.hold * descent.radius),
        (is_accepted, DESCENT.hold * length),
        (is_retry, length),
    ]
    radius = first_case(cases, DESCENT.shrink * length)
    return jnp.minimum(radius, DESCENT.largest_radius)


def _met_first(landscape: Landscape, step: Array, crossed: Array) -> Array:
    """Of the boundaries that a step has crossed, those that it met first."""
    tiny = precision(step.dtype).tiny ** 0.5
    approach = -dot(landscape.normals, step)
    shares = positive_or(landscape.margins.clip(min=tiny) / approach, 1 / tiny)
    first = jnp.min(shares, where=crossed, initial=jnp.inf)
    return crossed & (shares <= DESCENT.met_together * first)


def _with_next_trial(descent: Descent, errors: _Errors, least: Array) -> Descent:
    best = descent.best
    around = best.landscape
    tolerance = precision(best.value.dtype)
    steep = steepness(around)

    # A knee stays this far from a boundary, so that a new solve lands on the same side.
    gap = tolerance.root / steep
    # The radius will shorten the corrections along with the step.
    stretch = jnp.maximum(descent.proposed / positive_or(descent.radius, jnp.inf), 1)
    corrected = around._replace(
        logs=around.logs + stretch * errors.logs,
        margins=(around.margins - gap).clip(min=0) - stretch * errors.margins,
    )
    last = descent.binding._replace(centring=_centring(descent.phase, steep))
    direction, binding = minimax_step(
        best.position, corrected, descent.metric, descent.blocked, last
    )
    proposed = norm(direction)
    step = direction * jnp.minimum(1, descent.radius / positive_or(proposed, 1))
    logs = around.logs + errors.logs + dot(around.slopes, step)
    gain = (best.value - (logs.max() - logs.min())).clip(min=0)

    # Along a flat stretch, the slopes' round-off is divided by ε.
    finest = 3 * jnp.where(descent.phase == Phase.DOWNHILL, tolerance.tight, tolerance.root)
    shortest = jnp.where(_is_behind(best, least), DESCENT.coarse_step, finest)
    moves = (norm(step) * steep > shortest) & jnp.isfinite(gain)
    # Until a probe has found the MCF flat, the knee is held by what held it at rest.
    is_probing = (descent.phase == Phase.PROBE) & (proposed * steep > shortest)
    binding = select(is_probing, descent.binding, binding)
    planned = descent._replace(gain=gain, proposed=proposed, binding=binding)

    comes_to_rest = ~moves & (descent.phase == Phase.DOWNHILL)
    leans = binding.leans
    through = -dot(binding.of_boundaries, around.normals[binding.boundaries])
    through *= 3 * shortest.clip(min=DESCENT.crossing) / norm(through)
    trial = best.position + first_case([(moves, step), (leans, through)])
    trial = jnp.where(trial * steep > tolerance.flat, trial, 0)
    has_more = moves | (comes_to_rest & (leans | _may_be_tied(planned, least)))
    return planned._replace(
        running=has_more & (best.value < jnp.inf),
        phase=jnp.where(comes_to_rest, jnp.int32(Phase.AT_REST), descent.phase),
        trial=trial / trial.sum(),
    )
