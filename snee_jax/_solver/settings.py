"""The constants of the solvers: one record for each method.

Tolerances that follow the precision are in `_numerics/precision.py`. "IPOPT" marks a safeguard
from Wächter and Biegler (2006), and sections are those of Nocedal and Wright, second edition.
"""

from typing import NamedTuple


class Newton(NamedTuple):
    """For `newton.py`, its step, its working set and its test of convergence."""

    # x⁴ converges only linearly, and takes most of these.
    max_iterations: int = 120
    # Steps that stall or change the working set. Past this many the start was too far away.
    max_setbacks: int = 12
    # The same with the ratio test, which adds one constraint at a time.
    max_setbacks_with_ratio_test: int = 48
    # A relative error from which the method needs no supervision.
    local_error: float = 1e-3
    # A step longer than this share of the one before has stalled.
    stalled_rate: float = 0.9
    # A step longer than this share of the one before suggests a singular Hessian.
    linear_rate: float = 0.3
    # A distance to a bound that grows by this factor is progress, however the steps behave.
    leaving_rate: float = 1.5
    # The Lagrangian may exceed its quadratic model by this share of dxᵀ H dx.
    model_error: float = 0.9
    # A constraint's slope is trusted for this many times the distance to the nearest bound.
    slope_range: float = 4
    # A multiplier within this many times its round-off is zero.
    zero_multiplier: float = 4
    # dx/dλ within this many times the tolerance of x is zero.
    zero_tangent: float = 10
    # A variable that a step cancels to within this many ulps is zero.
    zero_ulps: float = 64
    # The Hessian is shifted by this many times the noise that fixed variables put into it.
    bound_noise_shift: float = 100
    # A short step excuses a residual of up to this many times the loosest tolerance.
    residual_margin: float = 10
    # The most relative error that we accept from a function's own iterations.
    function_noise: float = 1e-3
    # An inexact solve may leave this share to gain. A network's plateaus gain more.
    inexact_gain: float = 1e-10
    # Concave kinks that meet at a point fall into this many classes, whose 2³ sides are tried.
    kink_classes: int = 3
    # Tolerances of conjugate gradients: for a step, which the next one corrects,
    cg_for_step: float = 1e-3
    # for dx/dλ in an inexact solve,
    cg_for_inexact_tangent: float = 3e-3
    # and in the search for negative curvature.
    cg_for_curvature: float = 1e-6


class Rounds(NamedTuple):
    """For `rounds.py`, which alternates a descent method with Newton's."""

    max_rounds: int = 12
    # Each stage of the interior-point method lowers μ from one of these to the next.
    barriers: tuple[float, ...] = (1e-1, 1e-3, 1e-6, 1e-10)
    # μ stays above this many ulps.
    least_barrier: float = 10
    # A descent that is still moving at the end is unbounded past this many typical sizes.
    diverging: float = 1e3
    # Scaled multipliers past eps to minus this power mean nothing.
    multiplier_power: float = 0.25
    # The move off a point without a derivative, as a share of each variable's magnitude.
    kink_step: float = 1e-3
    # The move off a bound (IPOPT), likewise. The first that keeps the functions finite is taken.
    bound_pushes: tuple[float, ...] = (1e-2, 1e-5, 1e-8, 1e-11)


class Interior(NamedTuple):
    """For `interior.py`. μ is the barrier parameter, and ρ the penalty."""

    max_iterations: int = 200
    # Past this many scaled lengths from the start, the scaling is measured again.
    stale_distance: float = 1e3
    # A variable's length is at least this share of the move that would remove the violation.
    least_length: float = 1e-3
    # A constraint's scale is at least this share of its value.
    violation_scale: float = 0.1

    # μ falls to min(factor · μ, μ^power) once the error is below `barrier_error` · μ (IPOPT).
    barrier_factor: float = 0.1
    barrier_power: float = 1.5
    barrier_error: float = 10
    # Each gap adds to the slope of the merit function, so many of them allow this much each.
    error_per_gap: float = 0.1
    # A dual may differ from μ / gap by this factor (IPOPT).
    dual_deviation: float = 1e8
    # Past this many times the first gap, a linear term outweighs the logarithm (IPOPT).
    damping_gap: float = 3
    # A step leaves a share μ of each gap, but at most this share and at least this many ulps.
    most_kept: float = 1e-2
    least_kept: float = 1e3
    # A gap that shrinks to this share as μ falls belongs to an active constraint.
    closing_gap: float = 0.3

    # ρ over ‖y‖. Above 1 the penalty is exact.
    penalty_margin: float = 10
    # The corner of the penalty's norm is rounded over this many times √eps.
    rounding: float = 3
    # That explains a violation, or a shift of the Hessian, of up to this many times √eps.
    rounding_error: float = 30
    # The move that breaks the symmetry of a start, as a multiple of μ.
    perturbation: float = 1e-2

    # The line search asks for this share of the decrease that the slope promises (section 3.1).
    armijo: float = 1e-4
    max_backtracks: int = 24
    # It halves the step this many times, and then shortens it by `fast_backtrack`.
    halvings: int = 8
    fast_backtrack: float = 0.2
    # A step is at most this many times the distance come so far, lest a flat model throw x away.
    max_step: float = 10
    # A slack that follows its constraint's true value keeps at least this share.
    slack_reset: float = 0.1

    # A step leaves this share of a smoothed kink's distance from the unit sphere of its duals.
    kink_dual_kept: float = 0.01
    # Smoothing that takes a function out of its domain shrinks by this factor, up to so often.
    smoothing_retreat: float = 1e-2
    max_retreats: int = 6


class Pivoting(NamedTuple):
    """For `principal_pivoting.py`, in whose units the unknowns are about 1."""

    # The tableau has a row and a column for each variable and each multiplier. Past these sizes,
    # the predictor–corrector method's smaller matrix and LAPACK make that method the quicker.
    most_unknowns: int = 128
    rows_per_variable: float = 0.5
    # Up to this size it is quick, however many of the unknowns are multipliers.
    few_unknowns: int = 32
    # Past this many steps it is taken to cycle.
    steps_per_unknown: int = 3
    # A start on a side that is farther than this would only lose digits.
    near: float = 100


class Mehrotra(NamedTuple):
    """For `predictor_corrector.py`, in whose units the unknowns are about 1."""

    max_iterations: int = 80
    # The share of the way to the boundary that a step may go.
    to_boundary: float = 0.995
    # With only bounds to identify, the mean product of gap and dual need fall only this far.
    goal_for_bounds: float = 1e-6
    # A side farther than this starts with a smaller dual.
    near: float = 10
    # A side at this distance is not active, and no feasible point within it is a weak proof of
    # infeasibility.
    far: float = 100


class TrustRegion(NamedTuple):
    """For `trust_region.py`, after algorithms 4.1 and 7.2."""

    max_iterations: int = 400
    # Hessian-vector products in one iteration.
    max_products: int = 2_000
    # The loosest tolerance of conjugate gradients. It falls with the root of the gradient.
    forcing: float = 0.3
    # Ratios of the actual to the predicted gain. A step above this one is taken,
    accepted: float = 1e-2
    # below this one the radius shrinks,
    poor: float = 0.25
    shrink: float = 0.25
    # and above this one it grows.
    good: float = 0.75
    grow: float = 2
    # A gain below this many times the round-off of the value is measured by the slopes instead.
    value_noise: float = 100
    # The method ends within this factor of the gain that Newton's method may leave.
    last_gain: float = 10
    # Past this many times the variables' magnitudes at the start, they are measured again.
    runaway: float = 1e4


NEWTON = Newton()
ROUNDS = Rounds()
INTERIOR = Interior()
PIVOTING = Pivoting()
MEHROTRA = Mehrotra()
TRUST_REGION = TrustRegion()
