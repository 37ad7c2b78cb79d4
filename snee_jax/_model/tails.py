"""Decides which sums of sorted entries get a hidden threshold: those that the problem wants small.

It follows each sum to the results, noting whether each value rises or falls with it. Data that is
traced is taken to be positive. If it is not, the threshold runs away, and the solve fails.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .convexity.kind import ranges_of
from .convexity.ranges import Ranges
from .graph.flow import Flow, flow_of
from .graph.graph import Graph, Step, intern, per_graph
from .graph.walk import walk
from .kinks.ranks import tail_sums
from .traced import Traced

_RISES, _FALLS, _EITHER = 1, 2, 3  # as bits, so 0 is for a value that does not change
_TURNED = np.array([0, _FALLS, _RISES, _EITHER])


def with_tails(problem: Traced) -> Traced:
    """The problem, with an idiom in its graphs for each sorted sum that can be followed."""
    variables = problem.variables
    graphs = []
    maximized = np.isin(range(len(problem.names)), problem.maximize)
    allowed = (np.where(maximized, _FALLS, _RISES), _RISES, 0)
    for number, (graph, wanted) in enumerate(zip(problem.graphs, allowed, strict=True)):
        if sums := tail_sums(graph, variables):
            flow = flow_of(graph, variables)
            with jax.core.eval_context():
                data = ranges_of(problem)[number]
                followed = tuple(slot for slot in sums if _may_follow(flow, data, slot, wanted))
            graph = with_sums(graph, variables, followed) if followed else graph
        graphs.append(graph)
    return problem.replace(graphs=tuple(graphs))


@per_graph
def with_sums(graph: Graph, variables: int, slots: tuple[int, ...]) -> Graph:
    """The graph, in which the sums in these slots are followed."""
    idioms = graph.idioms | {slot: tail_sums(graph, variables)[slot] for slot in slots}
    changed = dataclasses.replace(graph, idioms=idioms, analyses={})
    return intern((graph.structure, slots), changed)


def _may_follow(flow: Flow, data: Ranges, slot: int, allowed: Any) -> bool:
    """Whether each result changes with the sum in this slot only as it is `allowed` to."""
    graph = flow.graph
    params = dict(tail_sums(graph, flow.variables)[slot].params)
    if params["k"] == 1:  # a max term, which may have any weight
        return True
    trends = {slot: np.array(_RISES if params["sign"] * params["end"] > 0 else _FALLS)}
    after = graph.dependents([slot])
    steps = (step for step in graph.steps if not after.isdisjoint(step.operands))
    walk(steps, trends, lambda step, known: [_trend(flow, data, step, known)] * len(step.results))
    return not (trends.get(graph.outputs[0], 0) & ~allowed).any()


def _trend(flow: Flow, data: Ranges, step: Step, known: list[np.ndarray | None]) -> Any:
    """How the result changes with the sum: one trend for all entries, or one for each in order."""
    name = step.name
    types = flow.graph.types
    trends = {s: trend for s, trend in zip(step.operands, known, strict=True) if trend is not None}
    each = [np.broadcast_to(trends.get(slot, 0), types[slot].size) for slot in step.operands]
    if not flow.is_inexact(step.results[0]):
        return np.array(_EITHER)
    if name in ("concatenate", "stack") and types[step.results[0]].ndim == 1:
        return np.concatenate(each)
    if flow.keeps_order(step):
        return each[0]
    overall = np.array([np.bitwise_or.reduce(entries) for entries in each])
    if step.row.signs:
        overall[-1] = _TURNED[overall[-1]]
    elif name in ("div", "dot_general", "mul") and (moving := flow.only_moving(step)) in trends:
        factor = sum(step.operands) - moving
        if factor in flow.dependent:
            return np.array(_EITHER)
        sign = data.sign(factor, hopeful=True)
        if not sign.nonnegative:
            overall = _TURNED[overall] if sign.nonpositive else overall | _EITHER
    elif not step.row.is_increasing:
        return np.array(_EITHER)
    return np.bitwise_or.reduce(overall)
