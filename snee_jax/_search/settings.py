"""The constants of the search over weights.

Lengths are distances in the weights, and values are those of log MCF. The descent was tuned on the
family `bowls` of `benchmarks/random_search.py`, and the refinement on portfolios of three
objectives. Sections are those of Nocedal and Wright, second edition.
"""

from typing import NamedTuple


class Descent(NamedTuple):
    """For `descent.py` and `minimax.py`."""

    max_iterations: int = 150

    # The trust region (algorithm 4.1) begins at about two cells of the screen,
    first_radius: float = 0.15
    # and never spans more than half of the simplex.
    largest_radius: float = 0.5
    # Ratios of the actual to the predicted gain. A step above this one is taken,
    accepted: float = 1e-2
    # and above this one it is good.
    good: float = 0.3
    # The next radius, as a multiple of a step that was good, only taken, or refused.
    grow: float = 2.5
    hold: float = 0.7
    shrink: float = 0.25

    # A boundary is curved, so one that a step has crossed is taken to lie this much farther in.
    boundary_caution: float = 1.5
    # Boundaries that a step met within this factor of the first all become constraints.
    met_together: float = 1.5
    # The least step through a boundary that is clear of it.
    crossing: float = 3e-4

    # A descent this far behind the best cannot win, and stops at a step of the second size.
    behind: float = 1e-2
    coarse_step: float = 1e-3

    # BFGS is skipped below this cosine between a step and its change of slope (section 6.1).
    least_curvature: float = 1e-3
    # A metric below eps to minus this power leaves the pivots two thirds of their digits.
    metric_power: float = 0.3

    # The first step along a flat stretch, as the change that the slopes could make over it.
    flat_probe: float = 1e-2


class Screen(NamedTuple):
    """For `refine.py` and `ranking.py`."""

    # The screen is refined this many times, each by this share of its rows, up to so many.
    refinements: int = 6
    refined_share: float = 0.125
    most_refined: int = 128

    # One descent is on another's path within this change in log MCF,
    same_place: float = 0.03
    # if its objectives are also within this share of J's largest entry.
    same_objectives: float = 0.2

    # Two knees are tied if their MCFs are within this share,
    tied_mcf: float = 0.01
    # and they lie more than this share of some range apart.
    tied_distance: float = 0.05


DESCENT = Descent()
SCREEN = Screen()
