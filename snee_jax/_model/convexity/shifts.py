"""Recognises log Σ exp z and the softmax in their stable forms, where z is shifted by some m.

The shift is usually the largest z. It cancels if it is the same throughout each sum, so the result
has the curvature that it would have without it.
"""

import numpy as np

from ..graph.flow import Flow
from ..graph.graph import Step
from ..graph.operations import Form
from .facts import CONCAVE, CONVEX, UNKNOWN, Curvature
from .proof import Proof


def curvature_without_shift(proof: Proof, step: Step) -> Curvature:
    """That of m + log S, of (z − m) − log S or of exp(z − m) / S, where S is Σ exp(z − m)."""
    flow = proof.flow
    orders = {"add": (1, -1), "sub": (1,), "div": (1,)}.get(step.name, ())
    for other, last in (step.operands[::order] for order in orders):
        origin, places = _entries(flow, last)
        if step.name != "div":
            origin = _argument(flow, origin, "log")
        if (found := _sum(proof, origin)) is None:
            continue
        shifted, shifts = found
        z, m = shifted.operands
        if step.name == "div":
            other = _argument(flow, other, "exp")
        if step.name != "add" and other != shifted.results[0]:
            continue
        source, entries = _entries(flow, other if step.name == "add" else m)
        if source == _entries(flow, m)[0] and (shifts.flat[places] == entries).all():
            if step.name == "add":
                return CONVEX.given(proof.curvature(z).convex)
            own = CONCAVE if step.name == "sub" else Curvature(s=0.0)
            return own.given(proof.curvature(z).is_linear)
    return UNKNOWN


def _sum(proof: Proof, slot: int) -> tuple[Step, np.ndarray] | None:
    """For a weighted sum of exp(z − m): the step z − m, and the entry of m in each of its own."""
    flow = proof.flow
    if not proof.moves(slot):
        return None
    origin, places = _entries(flow, slot)
    if (step := flow.makers.get(origin)) is None or flow.graph.types[origin].dtype.kind != "f":
        return None
    terms, *weights = step.operands
    if step.name == "mul":
        terms, *weights = sorted(step.operands, key=proof.moves, reverse=True)
    if step.name == "exp" and (shifted := flow.makers.get(terms)) and shifted.name == "sub":
        shifts = _entries(flow, shifted.operands[1])[1]
    elif step.name in ("abs", "div", "mul", "reduce_sum") and (found := _sum(proof, terms)):
        shifted, shifts = found
        axes = step.params.get("axes", ())
        if any(proof.moves(w) or proof.sign(w).nonnegative is not True for w in weights):
            return None
        if not shifts.size or np.ptp(shifts, axes).any():  # one sum has several shifts
            return None
        shifts = shifts.max(axes)
    else:
        return None
    return shifted, np.broadcast_to(shifts, flow.graph.types[origin].shape).flat[places]


def _argument(flow: Flow, slot: int, name: str) -> int:
    """The argument of the function with this name, if the slot is its result, and else −1."""
    step = flow.makers.get(slot)
    return step.operands[0] if step and step.name == name else -1


def _entries(flow: Flow, slot: int) -> tuple[int, np.ndarray]:
    """The slot that this one was rearranged from, and the place there of each of its entries."""
    step = flow.makers.get(slot)
    if step and step.row.form is Form.MOVE and step.row.numpy and len(step.operands) == 1:
        origin, places = _entries(flow, step.operands[0])
        return origin, np.asarray(step.in_numpy(places))
    kind = flow.graph.types[slot]
    return slot, np.arange(kind.size).reshape(kind.shape)
