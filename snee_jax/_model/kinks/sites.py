"""Finds the kinks of a graph, and restates it as a function of a piece."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..graph.flow import Flow, flow_of
from ..graph.graph import Graph, Step, per_graph
from . import extrema, lines, loops, norms, ranks, tables
from .pieces import Layout, Piece, Walker
from .reading import Reading, Site


class Lifted(NamedTuple):
    """If the layout has rows, the graph also takes the hidden variables and a `Piece`. It appends
    the max terms' rows and the kinks' to its result."""

    graph: Graph
    layout: Layout


@per_graph
def sites(graph: Graph, variables: int) -> dict[int, Site]:
    """By the slot of the step's first result. A step that a later site reads past is none."""
    return _restate(graph, variables)[0]


def restated_steps(graph: Graph, variables: int) -> list[Step]:
    """The steps that are still needed once the sites are replaced."""
    return _restate(graph, variables)[1]


@per_graph
def _restate(graph: Graph, variables: int) -> tuple[dict[int, Site], list[Step]]:
    flow = flow_of(graph, variables)
    needed = set(graph.outputs)
    found: dict[int, Site] = {}
    steps: list[Step] = []
    for step in reversed(graph.steps):
        if needed.isdisjoint(step.results):
            continue
        if site := _site(flow, graph.meaning(step)):
            step = graph.meaning(step)
            found[step.results[0]] = site
        needed.update((site or step).operands)
        steps.append(step)
    return dict(reversed(found.items())), steps[::-1]


def _site(flow: Flow, step: Step) -> Site | None:
    if flow.varying.isdisjoint(step.results):
        return None
    for recognise in _RECOGNISERS:
        if rule := recognise(reading := Reading(flow), step):
            return Site(tuple(reading.used), rule, tuple(reading.doubts))
    return None


_RECOGNISERS = (
    extrema.extremum,
    lines.two_lines,
    lines.switched_factor,
    norms.absolute,
    norms.norm,
    norms.squared_norm,
    norms.cusp,
    ranks.tail_sum,
    tables.table,
    functools.partial(loops.kinked_scan, sites),
)


@per_graph
def lifted(graph: Graph, variables: int) -> Lifted:
    found = sites(graph, variables)
    dtype = graph.types[graph.arguments[0]].dtype
    if not found:
        return Lifted(graph, Layout())
    types = list(graph.types)
    layouts = {slot: found[slot].layout(graph) for slot in found}
    whole = Layout.joined(list(layouts.values()))
    before = Layout()

    def new_slot(size: int, dtype: Any = dtype) -> int:
        types.append(jax.ShapeDtypeStruct((size,), dtype))
        return len(types) - 1

    inputs: tuple[int, ...] = ()
    if whole.rows:
        piece = jax.eval_shape(lambda: whole.natural(dtype))
        inputs = (new_slot(whole.hidden), *(new_slot(p.size, p.dtype) for p in piece))
    steps = []
    rows = []
    for step in restated_steps(graph, variables):
        if site := found.get(slot := step.results[0]):
            rows.append([new_slot(groups.size) for groups in layouts[slot][:2]])
            kinds = [types[result] for result in step.results]
            apply = functools.partial(_apply, site, layouts[slot], before, kinds, dtype)
            step = Step(step.name, apply, {}, site.operands + inputs, (*step.results, *rows[-1]))
            before = Layout.joined([before, layouts[slot]])
        steps.append(step)
    output = new_slot(graph.size + whole.rows)
    max_terms, kinks = zip(*rows, strict=True)
    steps.append(Step("concatenate", _join, {}, (*graph.outputs, *max_terms, *kinks), (output,)))
    changes: Any = {"arguments": graph.arguments + inputs, "outputs": (output,), "analyses": {}}
    return Lifted(
        dataclasses.replace(graph, types=tuple(types), steps=tuple(steps), **changes), whole
    )


def _apply(
    site: Site, own: Layout, before: Layout, kinds: list[Any], dtype: Any, *operands: Any
) -> Sequence[Array]:
    operands, inputs = operands[: len(site.operands)], operands[len(site.operands) :]
    walker = Walker(*own.share(before, inputs[0], Piece(*inputs[1:]))) if inputs else Walker()
    return *site.evaluate(walker, kinds, *operands), *walker.rows(dtype)


def _join(*parts: Array) -> Sequence[Array]:
    return [jnp.concatenate(parts)]
