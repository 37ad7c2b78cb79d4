"""What a small step along the front buys and costs, in words.

The exchange rates are slopes, so a step is only as long as they can be trusted: it stays between
each objective's best and worst, and the slopes change little over it. Here every change is a share
of its objective's range, and positive if it is for the worse.
"""

from typing import Any

import numpy as np

from .design import label

_GAIN = 0.01  # the longest step in the objective that improves
_COST = 0.05  # and in one that pays for it
_DRIFT = 0.2  # the most that the logarithm of an exchange rate may change over a step
NEGLIGIBLE = 0.02  # a weight, as a share of the largest, that is next to nothing
_OFF_FRONT = 0.01  # the share of a step that may lie outside the front's tangent plane


def steps(assessment: Any) -> list[str]:
    """A sentence for each objective that can improve, and for each that has next to no weight."""
    ranges = np.abs(np.asarray(assessment.worst, float) - np.asarray(assessment.best, float))
    weights = _weights(np.asarray(assessment.exchange_rates, float), ranges)
    is_weighty = weights > NEGLIGIBLE
    front = _Tangent(assessment, ranges, weights, np.flatnonzero(is_weighty))
    lines = [front.improving(j) for j in range(len(front.names))]
    lines += [
        f"{label(assessment.names[i])} has {'next to no' if weights[i] else 'no'} weight, so "
        "improving it costs next to nothing at first, and letting it worsen buys next to nothing."
        for i in np.flatnonzero((ranges > 0) & (weights <= NEGLIGIBLE))
    ]
    return [line for line in lines if line]


def _weights(rates: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Those that the objectives would have if they were normalised, as shares of the largest."""
    finite = rates[np.isfinite(rates).all(1)]  # each such row is a multiple of the prices
    weights = finite[0] * ranges if len(finite) else 0 * ranges
    return weights / weights.max() if weights.max() > 0 else np.full_like(ranges, np.nan)


class _Tangent:
    """The front near the point, in the objectives that have weight."""

    def __init__(self, assessment: Any, ranges: Any, weights: Any, kept: np.ndarray) -> None:
        self.names = [label(assessment.names[i]) for i in kept]
        self.ranges = ranges[kept]
        self.weights = weights[kept]
        self.regret = np.asarray(assessment.regret, float)[kept]
        self.amount = "at least" if assessment.at_corner else "about"
        # How they change with the logarithms of their weights, if that is known.
        self.response = None
        if assessment._response is not None and not assessment.at_corner:
            response = np.asarray(assessment._response, float)[np.ix_(kept, kept)]
            if np.isfinite(response).all():
                self.response = response / self.ranges[:, None]

    def improving(self, j: int) -> str:
        """At the cost of any one other objective, where the front has such steps."""
        if self.regret[j] <= _GAIN or len(self.names) < 2:
            return ""
        trades = [self._trade(j, i) for i in range(len(self.names)) if i != j]
        trades = [trade for trade in trades if self._longest(trade)]
        if not trades:
            return self._by_its_weight(j)
        gain = min(map(self._longest, trades))
        costs = [cost for trade in trades for cost in self._changes(gain * trade)]
        return self._sentence(j, gain, ", or ".join(costs))

    def _by_its_weight(self, j: int) -> str:
        """What more weight on objective j does. The others cannot be held, as on a curve."""
        if self.response is None or self.response[j, j] >= 0:
            return ""
        step = self.response[:, j] / -self.response[j, j]
        gain = self._longest(step)
        step[j] = 0
        costs = " and ".join(self._changes(gain * step))
        gains = " and ".join(self._changes(-gain * step))
        if not costs:
            return ""
        return self._sentence(j, gain, f"{costs}, and improves {gains}" if gains else costs)

    def _trade(self, j: int, i: int) -> np.ndarray:
        """Objective j gains 1, objective i pays, and the others stay."""
        step = np.zeros(len(self.names))
        step[j] = -1
        step[i] = self.weights[j] / self.weights[i]
        return step

    def _longest(self, step: np.ndarray) -> float:
        """The largest multiple of the step that can be trusted; 0 if the front has no such step."""
        room = np.where(step > 0, (1 - self.regret).clip(max=_COST), self.regret.clip(max=_GAIN))
        moves = np.abs(step) > _OFF_FRONT
        longest = (room[moves] / np.abs(step[moves])).min()
        if self.response is not None:
            # Weights that all grow alike move nothing, so that direction is only round-off.
            basis = np.eye(len(step)) - 1 / len(step)
            change = np.linalg.lstsq(self.response @ basis, step, rcond=1e-4)[0]
            if np.abs(self.response @ change - step).max() > _OFF_FRONT * np.abs(step).max():
                return 0
            longest = min(longest, _DRIFT / np.ptp(change))
        return longest if longest > _GAIN**2 else 0

    def _changes(self, step: np.ndarray) -> list[str]:
        """The objectives that the step raises, in the user's units."""
        rising = np.flatnonzero(step > _OFF_FRONT * np.abs(step).max())
        return [f"{self.names[i]} by {self.amount} {step[i] * self.ranges[i]:.3g}" for i in rising]

    def _sentence(self, j: int, gain: float, costs: str) -> str:
        return f"Improving {self.names[j]} by {gain * self.ranges[j]:.3g} worsens {costs}."
