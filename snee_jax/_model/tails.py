"""Decides which sums of sorted entries get a hidden level: those that the problem wants small.

It follows each sum to the results, noting whether each value rises or falls with it. Data that is
traced is taken to be positive. If it is not, the level runs away, and the solve fails.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._runtime.trees import is_traced
from .convexity.data import Data
from .graph.graph import Graph, Step, intern, per_graph
from .graph.operations import MOVES
from .kinks.ranks import tail_sums
from .traced import Traced

_RISES, _FALLS, _EITHER = 1, 2, 3  # as bits, so 0 is for a value that does not change
_TURNED = np.array([0, _FALLS, _RISES, _EITHER])
_IN_ORDER = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze"}
# fmt: off
_INCREASING = {
    *MOVES, "add", "convert_element_type", "cummax", "cumsum", "exp", "expm1", "log", "log1p",
    "logistic", "max", "min", "reduce_max", "reduce_min", "reduce_sum", "select_n", "sqrt", "tanh",
}
# fmt: on


def with_tails(problem: Traced) -> Traced:
    variables, graphs = problem.variables, []
    maximized = np.isin(range(len(problem.names)), problem.maximize)
    allowed = (np.where(maximized, _FALLS, _RISES), _RISES, 0)
    for graph, constants, wanted in zip(problem.graphs, problem.constants, allowed, strict=True):
        if sums := tail_sums(graph, variables):
            inputs = [*constants, *jax.tree.leaves(problem.args)]
            data = Data(graph, variables, [_known(leaf) for leaf in inputs], True)
            followed = tuple(slot for slot in sums if _may_follow(data, slot, wanted))
            graph = with_sums(graph, variables, followed) if followed else graph
        graphs.append(graph)
    return problem.replace(graphs=tuple(graphs))


def _known(leaf: Any) -> Any:
    return None if is_traced(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) else leaf


@per_graph
def with_sums(graph: Graph, variables: int, slots: tuple[int, ...]) -> Graph:
    """The graph, in which the sums in these slots are followed."""
    idioms = graph.idioms | {slot: tail_sums(graph, variables)[slot] for slot in slots}
    changed = dataclasses.replace(graph, idioms=idioms, analyses={})
    return intern((graph.structure, slots), changed)


def _may_follow(data: Data, slot: int, allowed: Any) -> bool:
    graph = data.flow.graph
    params = dict(tail_sums(graph, data.flow.variables)[slot].params)
    if params["k"] == 1:  # a peak, which may have any weight
        return True
    trends = {slot: np.array(_RISES if params["sign"] * params["end"] > 0 else _FALLS)}
    for step in graph.steps:
        if not trends.keys().isdisjoint(step.operands):
            trends.update(dict.fromkeys(step.results, _trend(data, step, trends)))
    return not (trends.get(graph.outputs[0], 0) & ~allowed).any()


def _trend(data: Data, step: Step, trends: dict[int, np.ndarray]) -> Any:
    """For all entries of the result, or for each of them in order."""
    name, types, flow = step.name, data.flow.graph.types, data.flow
    each = [np.broadcast_to(trends.get(slot, 0), types[slot].size) for slot in step.operands]
    if name in ("concatenate", "stack") and types[step.results[0]].ndim == 1:
        return np.concatenate(each)
    same_size = types[step.results[0]].size == each[0].size
    if name in _IN_ORDER and same_size and (name != "reshape" or not step.params["dimensions"]):
        return each[0] if flow.is_inexact(step.results[0]) else np.array(_EITHER)
    overall = np.array([np.bitwise_or.reduce(entries) for entries in each])
    if name in ("neg", "sub"):
        overall[-1] = _TURNED[overall[-1]]
    elif name in ("div", "dot_general", "mul") and (moving := flow.only_moving(step)) in trends:
        factor = sum(step.operands) - moving
        if factor in flow.dependent:
            return np.array(_EITHER)
        with jax.core.eval_context():
            sign = data.sign(factor)
        if not sign.nonnegative:
            overall = _TURNED[overall] if sign.nonpositive else overall | _EITHER
    elif name not in _INCREASING or not flow.is_inexact(step.results[0]):
        return np.array(_EITHER)
    return np.bitwise_or.reduce(overall)
