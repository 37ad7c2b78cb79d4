"""What a small step along the front buys and costs, in words.

The exchange rates are slopes, so a step is only as long as they can be trusted: it stays between
each objective's best and worst, and the slopes change little over it. Here every change is a share
of its objective's range, and positive if it is for the worse.
"""

from typing import Any

import numpy as np

from .design import label

NEGLIGIBLE = 0.02  # a weight, as a share of the largest, that is next to nothing
_GAIN = 0.01  # the longest step in an objective that improves
_COST = 0.05  # and in one that pays for it
_SHORTEST = 0.001  # a trade that gains less is not worth a sentence
_DRIFT = 0.2  # the most that the logarithm of an exchange rate may change over a step
_OFF_FRONT = 0.01  # the share of a step that may lie outside the front's tangent plane


def steps(assessment: Any) -> list[str]:
    """A sentence for each objective that can improve."""
    front = _Tangent(assessment)
    lines = (front.improving(j) for j in np.flatnonzero(front.regret > _GAIN).tolist())
    return [line for line in lines if line]


class _Tangent:
    """The front near the assessed point, in the objectives that have a range."""

    def __init__(self, assessment: Any) -> None:
        ranges = np.abs(np.asarray(assessment.worst, float) - np.asarray(assessment.best, float))
        kept = np.flatnonzero(ranges > 0)
        self.names = [label(assessment.names[i]) for i in kept]
        self.ranges = ranges[kept]
        self.regret = np.asarray(assessment.regret, float)[kept]
        self.amount = "at least" if assessment.at_corner else "about"
        # The weights that they would have if they were normalised. The rates that the heaviest
        # objective pays are in proportion to the weights in the user's units.
        rates = np.asarray(assessment.exchange_rates, float)
        self.weights = (rates[rates.max(1).argmin()] * ranges)[kept]
        self.has_weight = self.weights > NEGLIGIBLE * self.weights.max(initial=0)
        # How they change with the logarithms of their weights, if that is known.
        self.response = None
        if assessment._response is not None and not assessment.at_corner:
            response = np.asarray(assessment._response, float)[np.ix_(kept, kept)]
            if np.isfinite(response).all():
                self.response = response / self.ranges[:, None]

    def improving(self, j: int) -> str:
        """At the cost of any one other objective, where the front has such steps."""
        if not self.has_weight[j]:
            reason = f"it has {'next to no' if self.weights[j] else 'no'} weight"
            return f"Improving {self.names[j]} costs next to nothing at first: {reason}."
        payers = np.flatnonzero(self.has_weight).tolist()
        trades = [self._trade(j, i) for i in payers if i != j]
        trades = [trade for trade in trades if self._longest(trade) > _SHORTEST]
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
        room = np.where(step > 0, (1 - self.regret).clip(0, _COST), self.regret.clip(0, _GAIN))
        moves = np.abs(step) > _OFF_FRONT
        longest = (room[moves] / np.abs(step[moves])).min()
        if self.response is None:
            return longest
        # Weights that all grow alike move nothing, so that direction is only round-off.
        response = self.response - self.response.mean(1, keepdims=True)
        change = np.linalg.lstsq(response, step, rcond=1e-4)[0]
        if np.abs(response @ change - step).max() > _OFF_FRONT * np.abs(step).max():
            return 0
        return min(longest, _DRIFT / np.ptp(change))

    def _changes(self, step: np.ndarray) -> list[str]:
        """The objectives that the step raises, in the user's units."""
        rising = np.flatnonzero(step > _OFF_FRONT * np.abs(step).max())
        return [f"{self.names[i]} by {self.amount} {step[i] * self.ranges[i]:.3g}" for i in rising]

    def _sentence(self, j: int, gain: float, costs: str) -> str:
        return f"Improving {self.names[j]} by {gain * self.ranges[j]:.3g} worsens {costs}."
