"""Results in words."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._numerics.precision import precision
from . import design
from .design import label
from .origin import failed_rows
from .status import Doubt, Status
from .trades import NEGLIGIBLE, steps

NO_FINITE_MCF = (
    "No weights have a finite MCF: the front is made of corners, or some objectives do not "
    "conflict, as when `maximize` is forgotten. This is the solution at equal weights, and "
    "`solve_target` gives a balanced one."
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
# The least bend of each kind of knee:
PRONOUNCED = 0.2
WEAK = 0.02
_MCF = " (how unevenly the objectives respond to their weights; 1 is best)"
_LOPSIDED = 0.8  # a regret that is worth a remark, if another is far less
_HIGH_REGRET = 0.75  # above this, printing points to `max_regret`
_CAP_IT = "`max_regret=0.6` would give the knee among the points where no regret is above 0.6."
_SAME = 1e-4  # of a range: a smaller difference is not worth words
_TIED = (
    "Another knee, far from this one, has an MCF within 1% of it, so a small change in the data "
    "can swap them. `find_knees` lists them, and `limits` or `max_regret` chooses."
)


class Wishes(NamedTuple):
    """What `solve_target` was asked for."""

    targets: dict[int, float]  # by the objective's index
    signs: np.ndarray  # −1 for an objective that is maximised


def verdict(result: Any) -> str:
    if not result.success:
        return f"No verdict. {result.status}"
    if result.better is not None:
        return _design_verdict(result)
    if result.at_end:
        return "No knee: this is an end of a hollow front. `solve_target` gives a balanced point."
    bend = float(result.bend)
    regret = np.asarray(result.regret)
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


def _design_verdict(result: Any) -> str:
    ranges = np.asarray(result.worst) - np.asarray(result.best)
    gains = (np.asarray(result.f) - np.asarray(result.better.f))[ranges != 0] / ranges[ranges != 0]
    opening = "The design is feasible." if result.feasible else "The design is not feasible."
    if not gains.size:
        return f"{opening} The objectives do not conflict, and `better` is best in all of them."
    share = f"{100 * abs(gains.min()):.3g}% of its range"
    if gains.min() > _SAME:
        return f"{opening} `better` improves every objective by at least {share}."
    if gains.min() < -_SAME:
        return f"{opening} No point that was found is as good: `better` gives up at most {share}."
    if gains.max() > _SAME:
        return f"{opening} `better` improves some objectives, and leaves the others as they are."
    return f"{opening} Its objectives lie on the front: none can improve unless another worsens."


def assessment(result: Any) -> str:
    better = result.better
    if better is None:
        table = _table(result.names, value=result.f, **_standing(result))
        return _page(verdict(result), table, *_advice(result, result._response is not None))
    table = _table(result.names, value=result.f, **_standing(result), better=better.f)
    return _page(verdict(result), table, *design.breaks(result._broken, better._legend, better.x))


def solution(result: Any) -> str:
    parts = (_objectives(result), *_design(result), _failure(result), *_judgement(result, False))
    return _page("Solution", *parts, *_wishes(result))


def _wishes(result: Any) -> list[str]:
    """How a result of `solve_target` compares with what was asked."""
    if result._wishes is None or not result.success:
        return []
    targets, signs = result._wishes
    f = np.asarray(result.f)
    known = result._assessment
    ranges = np.abs(known.worst - known.best) if known else np.zeros_like(f)
    slack = precision(f.dtype).tight * (np.abs(f) + ranges)
    shortfalls = {i: signs[i] * (f[i] - target) for i, target in targets.items()}
    missed = [
        f"{label(result.names[i])} ({targets[i]:.6g}) by {shortfall:.3g}"
        for i, shortfall in shortfalls.items()
        if shortfall > slack[i]
    ]
    left_out = [label(name) for i, name in enumerate(result.names) if i not in targets]
    lines = []
    if targets:
        lines.append(f"Targets missed: {', '.join(missed)}." if missed else "Every target is met.")
    if left_out:
        lines.append(f"Without a target, and so aimed at their best: {', '.join(left_out)}.")
    if missed:
        lines.append("A target is a wish. `find_knee(problem, limits=...)` makes it binding.")
    return lines


def knee(result: Any) -> str:
    if not result.success:
        fault = result._origin and result._origin.faults[0]
        title = f"No knee found: {fault}" if fault else "No knee found"
        return _page(title, _failure(result), _objectives(result), *_design(result))
    title = f"Knee with MCF {float(result.mcf):.6g}{_MCF if np.isfinite(result.mcf) else ''}"
    judgement = _judgement(result, True)
    notes = _notes(result)
    if not notes and (len(result.names) > 2 or not judgement):
        notes = ["An interior knee: every objective has weight."]
    return _page(
        "No knee: an end of the front" if result.at_end else title,
        _objectives(result),
        *_design(result),
        *judgement,
        *notes,
        _TIED if result.is_tied else "",
        _starts(result),
    )


def _notes(knee: Any) -> list[str]:
    """On what keeps a knee from being an ordinary one."""
    notes = []
    if knee.at_end:
        notes.append(AT_END)
    elif np.isnan(knee.mcf):
        notes.append(f"At a corner. {NO_FINITE_MCF}")
    elif knee.at_corner:
        notes.append("At a corner: nearby weights give this same point.")
    elif np.isnan(knee.jacobian).any():
        notes.append("On a straight piece of the front: its other points are as good.")
    weights = np.asarray(knee.weights)
    lightest = label(knee.names[weights.argmin()])
    mend = "Set min_weight to keep every objective in play."
    if knee.on_edge:
        notes.append(f"An edge knee: {lightest} has no weight. {mend}")
    elif weights.min() <= NEGLIGIBLE * weights.max():
        notes.append(f"Nearly an edge knee: {lightest} has next to no weight. {mend}")
    for i in np.flatnonzero(knee.binding):
        price = float(np.asarray(knee.prices)[i])
        gain = f": each unit that it gives way lowers the MCF by {price:.3g}"
        binds = f"The limit on {label(knee.names[i])} binds"
        notes.append(f"{binds}{gain}." if 0 < price < np.inf else f"{binds}.")
    return notes


def batch(knees: Any) -> str:
    solved = np.asarray(knees.success)
    f = np.asarray(knees.f)[solved]
    parts = []
    if len(f):
        parts.append(_table(knees.names, least=f.min(0), median=np.median(f, 0), most=f.max(0)))
    flags = {
        "Edge knees, where some objective has no weight": knees.on_edge,
        "Tied with another knee": knees.is_tied,
        "At an end of a hollow front": knees.at_end,
    }
    if knees._assessment is not None:
        is_high = (knees._assessment.regret > _HIGH_REGRET).any(1)
        flags[f"With a regret above {_HIGH_REGRET}, which `max_regret` can cap"] = is_high
    counts = {what: (np.asarray(rows) & solved).sum() for what, rows in flags.items()}
    parts += [f"{what}: {count:,}." for what, count in counts.items() if count]
    for status in map(Status, np.unique(np.asarray(knees._code)[~solved])):
        parts.append(f"{status.name}: {failed_rows(knees, status)}.\n  {status.message}")
    return _page(f"Batch of knees: {len(f):,} of {solved.size:,} rows succeeded", *parts)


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


def _judgement(result: Any, is_knee: bool) -> list[str]:
    known = result._assessment
    return [verdict(known), *_advice(known, is_knee)] if known and not known.at_end else []


def _advice(assessment: Any, is_knee: bool) -> list[str]:
    if not assessment.success:
        return []
    regret = np.asarray(assessment.regret)
    if not (is_knee and regret.max() > _HIGH_REGRET):
        return steps(assessment)
    name = label(assessment.names[regret.argmax()])
    return [f"The regret of {name} is {regret.max():.2f}. {_CAP_IT}", *steps(assessment)]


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
