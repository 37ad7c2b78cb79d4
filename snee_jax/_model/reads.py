"""Which of a program's data its feasible set reads, and which each objective does."""

from collections.abc import Sequence
from typing import Any

import jax

from .graph.flow import flow_of
from .graph.graph import Graph
from .program import Program


def read_by_feasible_set(program: Program) -> list[Any]:
    """The bounds, `x0`, which sets how near to them x comes, and the data of the constraints."""
    constants, args, _ = program.data
    pairs = zip(program.graphs[1:], constants[1:], strict=True)
    constraints = [_read(graph, graph.outputs, own, args) for graph, own in pairs]
    return [program.lower, program.upper, program.x0, constraints]


def read_by_objectives(program: Program) -> list[list[Any]]:
    """For each objective, its data. Those that are computed as one array share theirs."""
    constants, args, _ = program.data
    graph = program.graphs[0]
    variables = len(graph.arguments) - len(jax.tree.leaves(args))
    data = []
    for part in flow_of(graph, variables).parts(graph.outputs[0]):
        data += [_read(graph, [part], constants[0], args)] * graph.types[part].size
    return data


def _read(graph: Graph, slots: Sequence[int], constants: Sequence[Any], args: Any) -> list[Any]:
    """Those of the constants and of the leaves of `args` from which these slots are computed."""
    inputs = {slot: constants[array] for slot, array, _ in graph.constants}
    # The graph's arguments are the leaves of x, and then those of `args`.
    inputs.update(zip(graph.arguments[::-1], jax.tree.leaves(args)[::-1], strict=False))
    sources = graph.sources(slots)
    return [value for slot, value in inputs.items() if slot in sources]
