"""The variables of one result in words, and the bounds and constraints that hold them."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._runtime.trees import numpy_for
from .legend import Legend, entries, size

_SHORT = 8  # variables: up to here x is printed whole
_LARGEST = 10  # how many entries of a longer one are
_MOST_NAMES = 6  # in a list
_UNNAMED = re.compile(r"equalities(\[\d+\])*")


class Constraints(NamedTuple):
    """A number or a flag for each constraint, and for each variable's bounds."""

    inequalities: Any
    equalities: Any
    lower: Any
    upper: Any


def label(name: str) -> str:
    return name if name.isprintable() else repr(name)


def flat(tree: Any) -> Any:
    xp = numpy_for(tree)
    return xp.concatenate([xp.ravel(xp.asarray(leaf)) for leaf in jax.tree.leaves(tree)])


def pressed(result: Any) -> Constraints | None:
    """Which inequalities and bounds hold a `Solution` or a `Knee` in place.

    None for a knee from an older pickle.
    """
    count = size(result._legend.inequalities)
    equalities = np.ones(size(result._legend.equalities), bool)
    if hasattr(result, "multipliers"):
        y = result.multipliers
        inequalities = flat(y.inequalities)[:count] > 0
        return Constraints(inequalities, equalities, flat(y.lower) > 0, flat(y.upper) > 0)
    if result._point is None:
        return None
    _, _, active, side, _ = result._point
    side = flat(side)[: flat(result.x).size]
    return Constraints(flat(active)[:count], equalities, side < 0, side > 0)


def variables(result: Any) -> str:
    x = flat(result.x)
    legend = result._legend
    if x.size <= _SHORT and legend.labels is None:
        shown = jax.tree.map(lambda leaf: _Text(_numbers(np.asarray(leaf).tolist())), result.x)
        return f"x = {shown!r}"
    largest = np.argsort(-np.abs(x), kind="stable")[: min(np.count_nonzero(x), _LARGEST)]
    rows = np.arange(x.size) if x.size <= _SHORT else largest
    names = list(map(label, legend.variables(result.x, rows)))
    width = max(map(len, names), default=0)
    lines = [f"  {name:<{width}}   {value:.6g}" for name, value in zip(names, x[rows], strict=True)]
    if x.size <= _SHORT:
        return "\n".join(["x:", *lines])
    held = pressed(result) if result.success else None
    counts = {"zero": (x == 0).sum(), "on a bound": held and (held.lower | held.upper).sum()}
    facts = [f"{n:,} {'is' if n == 1 else 'are'} {what}" for what, n in counts.items() if n]
    title = f"x has {x.size:,} variables" + (f", of which {' and '.join(facts)}" if facts else "")
    more = "The largest" if len(rows) < np.count_nonzero(x) else "Those that are not zero"
    return "\n".join([f"{title}. {more}:" if lines else f"{title}.", *lines])


def holds(result: Any) -> list[str]:
    """A sentence for each kind of bound or constraint that is active."""
    held = pressed(result) if result.success else None
    legend = result._legend
    if held is None:
        return []

    def listed(title: str, flags: np.ndarray, names: Any) -> list[str]:
        rows = np.flatnonzero(flags)
        return [f"{title}: {few(names(rows[:_MOST_NAMES]), rows.size)}."] if rows.size else []

    def variables(rows: np.ndarray) -> list[str]:
        return legend.variables(result.x, rows)

    inequalities = listed(
        "Active inequalities", held.inequalities, lambda i: entries(legend.inequalities, i)
    )
    if inequalities and legend.inequalities == (("inequalities", ()),):
        inequalities = ["The inequality is active."]
    # An equality is always active, so only a name of the user's own says anything.
    named = [
        name for name, shape in legend.equalities if 0 not in shape and not _UNNAMED.fullmatch(name)
    ]
    return [
        *listed("At the lower bound", held.lower, variables),
        *listed("At the upper bound", held.upper, variables),
        *inequalities,
        *([f"Equalities: {few(named[:_MOST_NAMES], len(named))}."] if named else []),
    ]


def breaks(excess: Constraints, legend: Legend, x: Any) -> list[str]:
    """A sentence for each kind of constraint that a design like x breaks, by this `excess`."""
    namers: dict[str, Any] = {
        "Broken inequalities": lambda rows: entries(legend.inequalities, rows),
        "Broken equalities": lambda rows: entries(legend.equalities, rows),
        "Below the lower bound": lambda rows: legend.variables(x, rows),
        "Above the upper bound": lambda rows: legend.variables(x, rows),
    }
    lines = []
    for (title, names), amounts in zip(namers.items(), map(np.asarray, excess), strict=True):
        if count := int(np.count_nonzero(amounts)):
            rows = np.flatnonzero(amounts)[:_MOST_NAMES]
            pairs = zip(names(rows), amounts[rows], strict=True)
            items = [f"{label(name)} by {amount:.3g}" for name, amount in pairs]
            lines.append(f"{title}: {few(items, count)}.")
    return lines


def few(names: Sequence[str], count: int) -> str:
    more = count - len(names)
    return ", ".join(map(label, names)) + (f" and {more:,} more" if more else "")


class _Text(str):
    __repr__ = str.__str__


def _numbers(values: Any) -> str:
    return f"[{', '.join(map(_numbers, values))}]" if isinstance(values, list) else f"{values:.6g}"
