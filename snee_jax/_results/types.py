"""What the library returns. All are pytrees, so they pass through `jit` and `vmap`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast, dataclass_transform

import jax
import numpy as np
from jax import Array

from .._runtime.trees import PyTree, is_traced, numpy_for, static_field, take
from . import table, words
from .design import Constraints
from .legend import Legend
from .origin import Origin
from .status import Status

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")
_NO: Any = np.False_
_YES: Any = np.True_
_NONE: Any = np.int32(0)
_FREE: Any = np.float32(0)


@dataclass_transform(frozen_default=True, field_specifiers=(static_field,))
def _result(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
    )


def exchange_rates(weights: Any, scale: Any) -> Array:
    xp = numpy_for(weights, scale)
    prices = xp.asarray(weights) / xp.asarray(scale)
    paid = prices[..., :, None]
    bought = prices[..., None, :]
    rates = xp.where(paid > 0, bought / xp.where(paid > 0, paid, 1), xp.inf)
    return xp.where(xp.eye(prices.shape[-1], dtype=bool), 1, rates)


class Multipliers(NamedTuple):
    """Lagrange multipliers of the weighted sum of the scaled objectives.

    Each says how much that sum would fall per unit by which its constraint is loosened.

    Attributes:
        inequalities, equalities: one for each value of those functions, in the order written.
        lower, upper: of the bounds, shaped like `x`.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> capped = snee.solve(problem.replace(bounds=(None, 0.5)), [0.5, 0.5])
        >>> print(f"{capped.multipliers.upper:.2f}")
        1.00
    """

    inequalities: Array
    equalities: Array
    lower: PyTree
    upper: PyTree


class History(NamedTuple):
    """The best point after each iteration of a search.

    Attributes:
        weights, mcf, f: as for a `Knee`, with a row for each iteration.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(f"{snee.find_knee(problem).history.mcf[-1]:.2f}")
        1.00
    """

    weights: Array
    mcf: Array
    f: Array


class _Outcome:
    _code: Array
    # What an eager call knew besides, for printing and tables. They are no leaves, so a copy that
    # JAX makes has none of them.
    _assessment: "Assessment | None" = None
    _origin: Origin | None = None
    _wishes: words.Wishes | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A flag that is newer than a pickle is false throughout."""
        flags = (
            field.name for field in dataclasses.fields(cast(Any, self)) if field.default is _NO
        )
        defaults = {name: np.zeros(np.shape(state["_code"]), bool) for name in flags}
        if isinstance(self, Knee):
            zeros = np.zeros_like(state["f"])
            defaults |= {"binding": zeros.astype(bool), "prices": zeros, "_signs": zeros + np.nan}
        if isinstance(self, Solution):
            defaults["iterations"] = np.zeros(np.shape(state["_code"]), np.int32)
        vars(self).update(defaults | state)

    @property
    def status(self) -> Status | Array:
        """A `Status`; for a batch or under `jit`, an array of its integer codes."""
        code = self._code
        return code if is_traced(code) or np.ndim(code) else Status(int(code))

    def _is_single(self) -> bool:
        """Whether this is one concrete result, which can be printed in words."""
        return isinstance(self._code, Array | np.ndarray | np.generic) and not (
            is_traced(self) or np.ndim(self._code)
        )

    def _has_rows(self) -> bool:
        """Whether it is concrete and has one leading axis, so that it can be summed up."""
        code = self._code
        is_vector = isinstance(code, Array | np.ndarray) and code.ndim == 1
        return is_vector and code.dtype.kind == "i" and not is_traced(self)

    def __repr__(self) -> str:
        return words.fields(self)


class _Points:
    def to_frame(self) -> "pandas.DataFrame":
        """The result as a table. It needs pandas.

        Returns:
            A row for each point, with the objectives, their weights, the variables and `success`.
            A batch of knees keeps its table's index, and adds `status`, `mcf`, `on_edge` and
            `is_tied`. The regrets and the bend follow where they are known.
        """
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
        iterations: of the solver's methods together, in the solve that gave this point. Those of
            a `solver=` of your own do not count.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> solution = snee.solve(problem, [0.75, 0.25])
        >>> print(solution.success, f"{solution.x:.2f}")
        True 0.50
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
    iterations: Array = _NONE

    def __repr__(self) -> str:
        return words.solution(self) if self._is_single() else words.fields(self)


@_result
class Sensitivity(_Outcome):
    """How a solution moves with the weights.

    Attributes:
        jacobian: J, the q × q derivative of the scaled objectives with respect to the weights.
        dx: the derivative of x, like `x` with a last axis of q.
        mcf: J's largest column norm over its smallest.
        solution: at the weights.
        success: the solve succeeded and J exists.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> print(f"{snee.sensitivity(problem, [0.5, 0.5]).jacobian[0, 0]:.2f}")
        -2.00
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

    In a batch every field has a leading axis, and `knees[i]` is the knee of row i.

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
        success: the optimality conditions were checked and hold. If not, `status` says why.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> knee = snee.find_knee(problem.replace(scale=[4, 1]))
        >>> print(knee.success, f"{knee.x:.2f}", knee.coefficients)
        True 1.60 [0.125 0.5  ]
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
    _signs: Array | None = None  # −1 for an objective that is maximised

    @property
    def coefficients(self) -> Array:
        """The weights in the user's units and signs: the knee minimises `coefficients @ f`.

        They are `weights / scale`, and negative for a maximised objective. A knee that was stored
        without its signs, by an earlier release, has NaN.
        """
        return cast(Array, self._signs) * self.weights / self.scale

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

    def __len__(self) -> int:
        if not np.ndim(self._code):
            raise TypeError("A single `Knee` has no rows. Only a batch has.")
        return len(self._code)

    def __bool__(self) -> bool:
        """Always true, as it would be without a length. Read `success` for the outcome."""
        return True

    def __getitem__(self, index: int | slice | Sequence[int] | np.ndarray | Array) -> "Knee":
        """One row of a batch by its position, or a smaller batch by a slice, a list or a mask."""
        count = len(self)
        if is_traced(index):
            return take(self, index)
        rows: Any = index if isinstance(index, slice) else np.asarray(index)
        if not isinstance(index, slice) and (rows.dtype.kind not in "iub" or rows.ndim > 1):
            raise TypeError(
                f"A batch is indexed by position, not by {index!r}. For a label, use "
                "`knees.to_frame().loc[...]`."
            )
        # A view checks the range as NumPy does, at no cost. JAX would give the nearest row.
        is_one = np.broadcast_to(0, count)[rows].ndim == 0
        part = take(self, rows)
        if self._origin is not None:
            vars(part)["_origin"] = self._origin.take(rows[None] if is_one else rows)
        if self._assessment is not None:
            vars(part)["_assessment"] = take(self._assessment, rows)
        return part

    def __repr__(self) -> str:
        if self._is_single():
            return words.knee(self)
        return words.batch(self) if self._has_rows() else words.fields(self)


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
        exchange_rates: as for a `Knee`; NaN for a design of the user's.
        at_end, at_corner: as for a `Knee`; false for any other point.
        feasible: the point meets the constraints and the bounds.
        better: for a design of the user's, the `Solution` on the front that improves every
            objective by the same, largest share of its range. Otherwise None.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> assessment = snee.assess(problem, snee.solve(problem, [0.75, 0.25]))
        >>> print(*(f"{regret:.4f}" for regret in assessment.regret))
        0.0625 0.5625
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
    feasible: Array = _YES
    better: Solution | None = None
    _broken: Constraints | None = None  # by how much a design of the user's breaks each
    _response: Array | None = None  # of a knee: d f / d log weights, with every f minimised

    def to_frame(self) -> "pandas.DataFrame":
        """The printed table. It needs pandas.

        Returns:
            A row for each objective, with `value`, `best`, `worst`, `regret`, and any `better`.
        """
        return table.assessment_frame(self)

    @property
    def verdict(self) -> str:
        """A pronounced knee from a bend of 0.2, a weak one from 0.02, and otherwise none.

        For a design of the user's: whether it is feasible, and how much better the front is.
        """
        if not self._is_single():
            raise TypeError("A batch or a traced assessment has no `verdict`. Read its `bend`.")
        return words.verdict(self)

    def __repr__(self) -> str:
        return words.assessment(self) if self._is_single() else words.fields(self)


@_result
class Front(_Outcome, _Points):
    """Points of the Pareto front, a row each.

    Attributes:
        weights, x, f, success: as for a `Solution`, with a leading axis.
        hollow: the front curves inwards at this point. Weighted sums find no such point.
        starts_disagree: starts in x reached different minima, so this is only the best found.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> front = snee.pareto_front(problem, 4)
        >>> front.f[front.success].shape
        (5, 2)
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
        return words.front(self) if self._has_rows() else words.fields(self)


@_result
class SubFront(_Points):
    """The part of a front whose weights lie in a neighbourhood.

    Attributes:
        weights, x, f: of the points inside, a row each.
        mcm: the product over objectives of (range here) / (range on the whole front).
        fraction: the share of the front's points that lie inside.
        size: r, α or β; one per centre for a union of adaptive neighbourhoods.
        center: the weights at the centre; a row per centre for a union.
        inside: which rows of `front` lie inside.
        front: the whole front, for reuse.
        degenerate: J is zero or undefined at the centre, or the points span no volume.

    Examples:
        >>> import snee_jax as snee
        >>> problem = snee.Problem({"cost": lambda x: x**2, "wait": lambda x: (x - 2) ** 2}, 0.0)
        >>> near = snee.subfront(problem, [0.5, 0.5], shape="ball", size=0.4, divisions=4)
        >>> near.fraction
        0.6
    """

    weights: Array
    x: PyTree
    f: Array
    mcm: float
    fraction: float
    size: float | np.ndarray
    center: np.ndarray
    inside: np.ndarray
    front: Front
    degenerate: bool
    shape: str = static_field()

    @property
    def empty(self) -> bool:
        """Whether no point lies inside."""
        return len(self.f) == 0

    def __repr__(self) -> str:
        return words.subfront(self)
