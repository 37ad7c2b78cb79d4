"""Results in words."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import design
from .design import label
from .status import Doubt

NO_FINITE_MCF = (
    "No weights have a finite MCF: the front is made of corners, or some objectives do not "
    "conflict. This is the solution at equal weights, and `solve_target` gives a "
    "balanced one."
)
AT_END = (
    "This is an end of the front, not a compromise: a weighted sum cannot reach the hollow beside "
    "it. `solve_target` gives a balanced point, and scalarization='epsilon' or 'target' gives "
    "`pareto_front` its hollows."
)
DOUBTS: dict[int, str] = {
    Doubt.THIN: (
        "Starts in x disagree: they reached many local minima, or the least of them just once, so "
        "this is only the best found. Raise `restarts` to try more starts."
    ),
    Doubt.UNDERCUT: (
        "Starts in x disagree: one stopped at a feasible point that is better, but that the solver "
        "could not confirm as a minimum. So this is only a local minimum."
    ),
}
_SEVERAL_MINIMA = "There are several local minima in x, and this is the best found."
PRONOUNCED, WEAK = 0.2, 0.02  # the least bend of each kind of knee
_MCF = " (how unevenly the objectives respond to their weights; 1 is best)"
_LOPSIDED = 0.8  # a regret that is worth a remark
_STEP = 0.01  # of an objective's range


def verdict(result: Any) -> str:
    bend, regret = float(result.bend), np.asarray(result.regret)
    if not result.success:
        return f"No verdict. {result.status}"
    if result.at_end:
        return "No knee: this is an end of a hollow front. `solve_target` gives a balanced point."
    if np.isnan(bend):
        text = (
            "No verdict: the objectives' own optima span no plane, so there is no bend to measure."
        )
    elif bend >= PRONOUNCED:
        text = f"A pronounced knee: its bend is {bend:.2f}."
    elif bend >= WEAK:
        text = f"A weak knee: its bend is only {bend:.2f}, so its neighbours are about as good."
    elif bend > -WEAK:
        text = "No knee: it has next to no bend, as on a straight front or at an end."
    else:
        text = f"No knee: its bend is {bend:.2f}, as on a hollow front."
    if regret.max() > _LOPSIDED and np.ptp(regret) > _LOPSIDED / 2:
        name = label(result.names[regret.argmax()])
        text += f" It leaves {name} near its worst; `solve_target` gives a balanced point."
    return text


def steps(result: Any) -> list[str]:
    """What a small gain in each objective costs in any one of the others."""
    names, rates = list(map(label, result.names)), np.asarray(result.exchange_rates)
    gains, lines = _STEP * np.abs(np.asarray(result.worst) - np.asarray(result.best)), []
    amount = "at least" if result.at_corner else "about"
    for j in np.flatnonzero((gains > 0) & (np.asarray(result.regret) > _STEP)):
        payers = (i for i, rate in enumerate(rates[:, j]) if i != j and 0 < rate < np.inf)
        costs = [f"{names[i]} by {amount} {rates[i, j] * gains[j]:.3g}" for i in payers]
        if costs or np.isfinite(np.delete(rates[:, j], j)).any():
            cost = f"worsens {', or '.join(costs)}" if costs else "costs next to nothing at first"
            lines.append(f"Improving {names[j]} by {gains[j]:.3g} {cost}.")
    return lines


def assessment(result: Any) -> str:
    table = _table(result.names, value=result.f, **_standing(result))
    return _page(verdict(result), table, *(steps(result) if result.success else ()))


def solution(result: Any) -> str:
    parts = (_objectives(result), *_design(result), _failure(result), *_judgement(result))
    return _page("Solution", *parts)


def knee(result: Any) -> str:
    if not result.success:
        return _page("No knee found", _failure(result), _objectives(result), *_design(result))
    weights = np.asarray(result.weights)
    notes = []
    if result.at_end:
        notes.append(AT_END)
    elif np.isnan(result.mcf):
        notes.append(f"At a corner. {NO_FINITE_MCF}")
    elif result.at_corner:
        notes.append("At a corner: nearby weights give this same point.")
    elif np.isnan(result.jacobian).any():
        notes.append("On a straight piece of the front: its other points are as good.")
    if result.on_edge:
        notes.append(
            f"An edge knee: {label(result.names[weights.argmin()])} has no weight. "
            "Set min_weight to keep every objective in play."
        )
    for i in np.flatnonzero(result.binding):
        price = float(result.prices[i])
        gain = f": each unit that it gives way lowers the MCF by {price:.3g}" * (0 < price < np.inf)
        notes.append(f"The limit on {label(result.names[i])} binds{gain}.")
    judgement = _judgement(result)
    is_news = weights.size > 2 or not judgement
    return _page(
        "No knee: an end of the front"
        if result.at_end
        else f"Knee with MCF {float(result.mcf):.6g}{_MCF * bool(np.isfinite(result.mcf))}",
        _objectives(result),
        *_design(result),
        *judgement,
        *(notes or ["An interior knee: every objective has weight."] * is_news),
        _starts(result),
    )


def front(result: Any) -> str:
    solved = np.asarray(result.success)
    failed = f" ({(~solved).sum()} not solved)" if not solved.all() else ""
    title = f"Front of {solved.size} points{failed}"
    return _page(title, _ranges(result.names, np.asarray(result.f)[solved]), _starts(result))


def subfront(result: Any) -> str:
    size = ", ".join(f"{value:.6g}" for value in np.ravel(result.size))
    return _page(
        f"Sub-front of {len(result.f)} points ({result.fraction:.1%} of the front) with MCM "
        f"{result.mcm:.6g}",
        _ranges(result.front.names, np.asarray(result.f)),
        f"Neighbourhood: {result.shape} of size {size}.",
        "It is empty." if result.empty else "It is degenerate." if result.degenerate else "",
    )


def fields(result: Any) -> str:
    names = [field.name for field in dataclasses.fields(result) if field.name[0] != "_"]
    lines = (f"{name}={getattr(result, name)!r}," for name in names)
    return f"{type(result).__name__}(\n{textwrap.indent(chr(10).join(lines), '  ')}\n)"


def _page(title: str, *parts: str) -> str:
    return "\n".join([title, *(textwrap.indent(part, "  ") for part in parts if part)])


def _failure(result: Any) -> str:
    return "" if result.success else str(result.status)


def _objectives(result: Any) -> str:
    standing = _standing(result._assessment) if result._assessment else {}
    return _table(result.names, value=result.f, weight=result.weights, **standing)


def _standing(result: Any) -> dict[str, Any]:
    return {"best": result.best, "worst": result.worst, "regret": np.round(result.regret, 3)}


def _judgement(result: Any) -> list[str]:
    known = result._assessment
    return [verdict(known), *steps(known)] if known and not known.at_end else []


def _ranges(names: Sequence[str], f: np.ndarray) -> str:
    return _table(names, least=f.min(0), most=f.max(0)) if len(f) else ""


def _design(result: Any) -> list[str]:
    return [design.variables(result), *design.holds(result)]


def _starts(result: Any) -> str:
    if doubt := int(np.max(result._unconfirmed, initial=0)):
        return DOUBTS[doubt]
    return _SEVERAL_MINIMA if np.any(result.starts_disagree) else ""


def _table(names: Sequence[str], **columns: Any) -> str:
    labels = ["objective", *map(label, names)]
    rows = [label.ljust(max(map(len, labels))) for label in labels]
    for heading, values in columns.items():
        cells = [heading, *(f"{value + 0:.6g}" for value in np.asarray(values))]
        width = max(map(len, cells)) + 3
        rows = [row + cell.rjust(width) for row, cell in zip(rows, cells, strict=True)]
    return "\n".join(rows)
