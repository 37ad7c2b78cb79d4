"""The sum of the k largest or least entries, however they were picked from a sort.

It is the least value over t of k t + Σ max(v − t, 0) (Ogryczak and Tamir 2003), so t becomes a
hidden variable, its threshold. That is right only where the problem wants the sum small.
So this file finds the sums, and `_model/tails.py` decides which of them become idioms of the graph.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..graph.flow import Flow, flow_of
from ..graph.graph import Graph, Idiom, Step, per_graph
from .pieces import Walker
from .reading import Reading, Rule, Values


class _Ranks(NamedTuple):
    """An array that is `sign` times these entries of the source, sorted upwards along the axis."""

    source: int
    axis: int
    ranks: np.ndarray
    sign: int = 1
    are_indices: bool = False  # or it is where those entries are


def tail_sum(reading: Reading, step: Step) -> Rule | None:
    if step.name != "tail_sum":
        return None
    source = reading.read(step.operands[0])
    params = step.params
    k = params["k"]
    axis = params["axis"]
    end = params["end"]

    def rule(walker: Walker, values: Values) -> Array:
        entries = jnp.moveaxis(source(values), axis, -1)
        entries = end * jnp.where(jnp.isnan(entries), jnp.inf, entries)  # as a sort orders them
        sums = walker.largest_of(entries) if k == 1 else walker.largest_sum(entries, k)
        return params["sign"] * end * jnp.expand_dims(sums, axis).sum(params["axes"])

    return rule


@per_graph
def tail_sums(graph: Graph, variables: int) -> dict[int, Idiom]:
    """By their slots. The `end` is 1 for the largest entries and −1 for the least."""
    flow = flow_of(graph, variables)
    found = {}
    for step in graph.steps:
        if step.name not in ("reduce_sum", "squeeze") or step.results[0] not in flow.varying:
            continue
        axes = step.params["axes" if step.name == "reduce_sum" else "dimensions"]
        picked = _ranks(flow, step.operands[0])
        if picked is None or picked.axis not in axes or not graph.types[picked.source].size:
            continue
        size = graph.types[picked.source].shape[picked.axis]
        k = picked.ranks.size
        for end, ranks in ((1, range(size - k, size)), (-1, range(k))):
            if 0 < k < size and sorted(picked.ranks) == list(ranks):
                params = {
                    "k": k,
                    "axis": picked.axis,
                    "end": end,
                    "sign": picked.sign,
                    "axes": axes,
                }
                found[step.results[0]] = Idiom("tail_sum", tuple(params.items()), (picked.source,))
    return found


def _ranks(flow: Flow, slot: int) -> _Ranks | None:
    if (step := flow.makers.get(slot)) is None or not step.operands:
        return None
    if step.name in ("sort", "top_k"):
        return _sorted(flow, step, slot)
    if step.name == "gather":
        return _gathered(flow, step)
    if step.name == "select_n":  # JAX adds the length to a negative index, of which there is none
        test = flow.makers.get(step.operands[0])
        inner = _ranks(flow, step.operands[1])
        if inner is None or test is None or test.name != "lt" or not inner.are_indices:
            return None
        wraps = test.operands[0] == step.operands[1] and flow.literals.get(test.operands[1]) == 0
        return inner if wraps else None
    if step.name == "convert_element_type" and not flow.is_inexact(slot):
        inner = _ranks(flow, step.operands[0])
        return inner if inner and inner.are_indices else None
    if step.name not in ("concatenate", "neg", "rev", "slice"):
        return None
    parts = [_ranks(flow, operand) for operand in step.operands]
    if (inner := parts[0]) is None:
        return None
    axis = inner.axis
    params = step.params
    if step.name == "neg":
        return None if inner.are_indices else inner._replace(sign=-inner.sign)
    if step.name == "rev":
        return inner._replace(ranks=inner.ranks[::-1]) if params["dimensions"] == (axis,) else None
    before, after = (flow.graph.types[s].shape for s in (step.operands[0], slot))
    if np.delete(before, axis).tolist() != np.delete(after, axis).tolist():
        return None
    if step.name == "slice":
        stride = params["strides"][axis] if params["strides"] else 1
        kept = slice(params["start_indices"][axis], params["limit_indices"][axis], stride)
        return inner._replace(ranks=inner.ranks[kept])
    alike = [part.ranks for part in parts if part and part[:2] + part[3:] == inner[:2] + inner[3:]]
    return inner._replace(ranks=np.concatenate(alike)) if len(alike) == len(parts) else None


def _sorted(flow: Flow, step: Step, slot: int) -> _Ranks | None:
    source = step.operands[0]
    params = step.params
    are_indices = slot != step.results[0]
    kind = flow.graph.types[source]
    axis = params.get("dimension", params.get("axis", kind.ndim - 1))
    if kind.dtype.kind != "f":
        return None
    ranks = np.arange(kind.shape[axis])
    if step.name == "top_k":
        ranks = ranks[::-1][: params["k"]]
    elif are_indices:
        positions = flow.makers.get(step.operands[step.results.index(slot)])
        values = flow.makers.get(source)
        if positions and values and positions.name == values.name == "rev":  # to sort downwards
            source = values.operands[0]
            positions = flow.makers.get(positions.operands[0])
        if positions is None or positions.name != "iota" or flow.is_inexact(slot):
            return None
    picked = _Ranks(source, axis, ranks, 1, are_indices)
    while (maker := flow.makers.get(picked.source)) and maker.name == "neg":
        turned = kind.shape[axis] - 1 - picked.ranks
        picked = picked._replace(source=maker.operands[0], ranks=turned, sign=-picked.sign)
    return picked


def _gathered(flow: Flow, step: Step) -> _Ranks | None:
    """`v[argsort(v)[:k]]`, of a vector."""
    source, index = step.operands
    types = flow.graph.types
    column = flow.makers.get(index)
    if column is None or column.name != "broadcast_in_dim" or types[source].ndim != 1:
        return None
    picked = _ranks(flow, column.operands[0])
    if picked is None or not picked.are_indices or picked.source != source:
        return None
    one_each = types[step.results[0]].shape == picked.ranks.shape == types[index].shape[:-1]
    return picked._replace(sign=1, are_indices=False) if one_each else None
