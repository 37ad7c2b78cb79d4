"""What the library returns. All are pytrees, so they pass through `jit` and `vmap`."""

import dataclasses
from typing import Any, NamedTuple, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime.trees import PyTree, is_traced, static_field
from . import table, words
from .legend import Legend
from .status import Status

T = TypeVar("T")
_NO: Any = np.False_
_FREE: Any = np.float32(0)


@dataclass_transform(frozen_default=True, field_specifiers=(static_field,))
def _result(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
    )


def exchange_rates(weights: Any, scale: Any) -> Array:
    xp = jnp if is_traced(weights, scale) else np
    prices = xp.asarray(weights) / xp.asarray(scale)
    paid, bought = prices[..., :, None], prices[..., None, :]
    rates = xp.where(paid > 0, bought / xp.where(paid > 0, paid, 1), xp.inf)
    return xp.where(xp.eye(prices.shape[-1], dtype=bool), 1, rates)


class Multipliers(NamedTuple):
    """Lagrange multipliers of the weighted sum of the scaled objectives."""

    inequalities: Array
    equalities: Array
    lower: PyTree
    upper: PyTree


class History(NamedTuple):
    """The best point after each iteration of a search."""

    weights: Array
    mcf: Array
    f: Array


class _Outcome:
    _code: Array
    # For printing, where an eager call knew the payoff table. It is no leaf, and no copy has it.
    _assessment: "Assessment | None" = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A flag that is newer than a pickle is false throughout."""
        flags = (
            field.name for field in dataclasses.fields(cast(Any, self)) if field.default is _NO
        )
        defaults = {name: np.zeros(np.shape(state["_code"]), bool) for name in flags}
        if "binding" in defaults:
            f = np.zeros_like(state["f"])
            defaults |= {"binding": f.astype(bool), "prices": f}
        vars(self).update(defaults | state)

    @property
    def status(self) -> Any:
        """A `Status`; for a batch or under `jit`, an array of its integer codes."""
        code = self._code
        return code if is_traced(code) or np.ndim(code) else Status(int(code))

    def _is_single(self) -> bool:
        """Whether this is one concrete result, which can be printed in words."""
        return isinstance(self._code, Array | np.ndarray | np.generic) and not (
            is_traced(self) or np.ndim(self._code)
        )

    def __repr__(self) -> str:
        return words.fields(self)


class _Points:
    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each point, and the columns of the command's CSV."""
        return table.to_frame(self)


@_result
class Solution(_Outcome, _Points):
    """A minimiser of the weighted sum.

    Attributes:
        x: shaped like `x0`.
        f: the objectives, in the user's units and signs.
        weights: of the scaled objectives; those given, or those that the limits imply.
        multipliers: of the constraints and bounds.
        residual: the largest error in the KKT equations.
        success: the optimality conditions were checked and hold, second order included.
    """

    x: PyTree
    f: Array
    weights: Array
    multipliers: Multipliers
    residual: Array
    success: Array
    _code: Array
    names: tuple[str, ...] = static_field()
    _legend: Legend = static_field(default=Legend())

    def __repr__(self) -> str:
        return words.solution(self) if self._is_single() else words.fields(self)


@_result
class Sensitivity(_Outcome):
    """How a solution moves with the weights.

    Attributes:
        jacobian: J, the q × q derivative of the scaled objectives with respect to the weights.
        dx: the derivative of x, like `x` with a last axis of q.
        mcf: J's largest column norm over its smallest.
        success: the solve succeeded and J exists.
    """

    jacobian: Array
    dx: PyTree
    mcf: Array
    solution: Solution
    success: Array
    _code: Array


@_result
class Knee(_Outcome, _Points):
    """The compromise at which no objective can be traded cheaply for another.

    Attributes:
        x: shaped like `x0`.
        f: the objectives, in the user's units and signs.
        weights: of the scaled objectives. They sum to 1.
        mcf: at least 1, which is a perfect knee. NaN if no weights have a finite MCF.
        jacobian: J at the knee; NaN where it does not exist.
        on_edge: some objective has no weight.
        at_corner: nearby weights give the same point, or no weights have a finite MCF.
        at_end: this is an end of a front that is not convex, and so no compromise.
        starts_disagree: starts in x reached different minima, so this is only the best found.
        scale: what divided the objectives.
        binding: for each objective, whether a limit on it holds the knee back.
        prices: how much the MCF would fall per unit by which that limit is loosened.
        is_tied: the search met another local knee, over 5% of some range away, whose MCF is
            within 1% of this one's.
    """

    x: PyTree
    f: Array
    weights: Array
    mcf: Array
    jacobian: Array
    on_edge: Array
    at_corner: Array
    scale: Array
    success: Array
    _code: Array
    _history: History
    _iterations: Array
    names: tuple[str, ...] = static_field()
    scalarization: str = static_field(default="weighted")
    at_end: Array = _NO
    starts_disagree: Array = _NO
    binding: Array = _NO
    prices: Array = _FREE
    _point: tuple[Any, ...] | None = None  # the solver's, for a search that starts here
    _unconfirmed: Array = _NO  # the code of a `Doubt`
    _legend: Legend = static_field(default=Legend())
    is_tied: Array = _NO

    @property
    def history(self) -> History:
        """A row per iteration. For a batch or under `jit`, the last row repeats as padding."""
        if not self._is_single():
            return self._history
        return History(*(np.asarray(part)[: int(self._iterations)] for part in self._history))  # type: ignore[arg-type]

    @property
    def exchange_rates(self) -> Array:
        """`[i, j]` is how much of objective i buys one unit of objective j, in the user's units.

        It is the slope of the front with the other objectives held, and infinite if i has no
        weight.
        """
        return exchange_rates(self.weights, self.scale)

    def __repr__(self) -> str:
        return words.knee(self) if self._is_single() else words.fields(self)


@_result
class Assessment(_Outcome):
    """How good a compromise a point is. Values are in the user's units and signs.

    Attributes:
        f: the point's objectives.
        best, worst: of each objective, over the corners of the front.
        regret: (f − best) / (worst − best).
        bend: how far the point lies from the plane through the objectives' own minimisers, as a
            share of the way to the ideal point. It is 0 on a straight front, negative in a hollow,
            and NaN if they span no plane.
        exchange_rates: as for a `Knee`.
        at_end, at_corner: as for a `Knee`; false for a `Solution`.
    """

    f: Array
    best: Array
    worst: Array
    regret: Array
    bend: Array
    exchange_rates: Array
    at_end: Array
    at_corner: Array
    success: Array
    _code: Array
    names: tuple[str, ...] = static_field()

    @property
    def verdict(self) -> str:
        """A pronounced knee from a bend of 0.2, a weak one from 0.02, and otherwise none."""
        if not self._is_single():
            raise TypeError("A batch or a traced assessment has no `verdict`. Read its `bend`.")
        return words.verdict(self)

    def __repr__(self) -> str:
        return words.assessment(self) if self._is_single() else words.fields(self)


@_result
class Front(_Outcome, _Points):
    """Points of the Pareto front, a row each.

    Attributes:
        hollow: the front curves inwards at this point. Weighted sums find no such point.
        starts_disagree: starts in x reached different minima, so this is only the best found.
    """

    weights: Array
    x: PyTree
    f: Array
    hollow: Array
    success: Array
    _code: Array
    names: tuple[str, ...] = static_field()
    scalarization: str = static_field(default="weighted")
    starts_disagree: Array = _NO
    _unconfirmed: Array = _NO  # as for a `Knee`
    _legend: Legend = static_field(default=Legend())

    def __repr__(self) -> str:
        whole = isinstance(self._code, Array | np.ndarray) and self._code.ndim == 1
        return words.front(self) if whole and not is_traced(self) else words.fields(self)


@_result
class SubFront(_Points):
    """The part of a front whose weights lie in a neighbourhood.

    Attributes:
        mcm: the product over objectives of (range here) / (range on the whole front).
        fraction: the share of the front's points that lie inside.
        size: r, α or β; one per centre for a union of adaptive neighbourhoods.
        center: the weights at the centre; a row per centre for a union.
        inside: which rows of `front` lie inside.
        front: the whole front, for reuse.
        degenerate: J is zero or undefined at the centre, or the points span no volume.
    """

    weights: Array
    x: PyTree
    f: Array
    mcm: float
    fraction: float
    size: Any
    center: np.ndarray
    inside: np.ndarray
    front: Front
    degenerate: bool
    shape: str = static_field()

    @property
    def empty(self) -> bool:
        return len(self.f) == 0

    def __repr__(self) -> str:
        return words.subfront(self)
