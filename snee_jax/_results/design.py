"""The variables of one result in words, and the bounds and constraints that hold them."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .legend import entries, size

_SHORT = 8  # variables: up to here x is printed whole
_LARGEST = 10  # how many entries of a longer one are
_MOST_NAMES = 6  # in a list
_UNNAMED = re.compile(r"equalities(\[\d+\])*")


class Active(NamedTuple):
    """For each variable, or each inequality: whether it holds the point in place."""

    lower: np.ndarray
    upper: np.ndarray
    inequalities: np.ndarray


def label(name: str) -> str:
    return name if name.isprintable() else repr(name)


def flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def active(result: Any) -> Active | None:
    """Of a `Solution` or a `Knee`. None after a failure, and for a knee from an older pickle."""
    if not result.success or getattr(result, "_point", True) is None:
        return None
    count = size(result._legend.inequalities)
    if hasattr(result, "multipliers"):
        y = result.multipliers
        return Active(flat(y.lower) > 0, flat(y.upper) > 0, np.asarray(y.inequalities)[:count] > 0)
    _, _, rows, side, _ = result._point
    side = np.asarray(side)[: flat(result.x).size]
    return Active(side < 0, side > 0, np.asarray(rows)[:count])


def variables(result: Any) -> str:
    x, legend = flat(result.x), result._legend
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
    held = active(result)
    counts = {"zero": (x == 0).sum(), "on a bound": held and (held.lower | held.upper).sum()}
    facts = [f"{n:,} {'is' if n == 1 else 'are'} {what}" for what, n in counts.items() if n]
    title = f"x has {x.size:,} variables" + f", of which {' and '.join(facts)}" * bool(facts)
    more = "The largest" if len(rows) < np.count_nonzero(x) else "Those that are not zero"
    return "\n".join([f"{title}. {more}:" if lines else f"{title}.", *lines])


def holds(result: Any) -> list[str]:
    """A sentence for each kind of bound or constraint that is active."""
    held, legend = active(result), result._legend
    if held is None:
        return []

    def listed(title: str, flags: np.ndarray, names: Any) -> list[str]:
        rows = np.flatnonzero(flags)
        return [f"{title}: {_few(names(rows[:_MOST_NAMES]), rows.size)}."] * bool(rows.size)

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
        *[f"Equalities: {_few(named[:_MOST_NAMES], len(named))}."] * bool(named),
    ]


def _few(names: Sequence[str], count: int) -> str:
    return ", ".join(map(label, names)) + f" and {count - len(names):,} more" * (count > len(names))


class _Text(str):
    __repr__ = str.__str__


def _numbers(values: Any) -> str:
    return f"[{', '.join(map(_numbers, values))}]" if isinstance(values, list) else f"{values:.6g}"
