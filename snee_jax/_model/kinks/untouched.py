"""The user's own graph, as the truth that its restatement is checked against."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from ..graph.flow import flow_of
from ..graph.graph import Graph, Step, per_graph
from ..graph.scans import scan_of
from . import extrema
from .choices import Chooser
from .reading import Reading
from .sites import sites


@per_graph
def untouched(graph: Graph, variables: int) -> Graph:
    """Every value is JAX's own. Only the derivatives of its maxima come from `choices`."""
    if not sites(graph, variables):
        return graph
    reading = Reading(flow_of(graph, variables))

    def steadied(step: Step) -> Step:
        if (scan := scan_of(reading.flow, step)) and sites(scan.body, scan.variables):
            steps = untouched(scan.body, scan.variables).steps
            run = functools.partial(scan.run, evaluate=lambda through, _: (through(steps), None))
            return step._replace(apply=lambda *operands, **_: run(operands)[0])
        if not extrema.is_extremum(reading, step) or step.results[0] not in reading.flow.varying:
            return step
        call = jax.custom_jvp(lambda *operands: step.apply(*operands, **step.params))

        @call.defjvp
        def derivative(operands: Any, tangents: Any) -> tuple[Sequence[Array], list[Array]]:
            choose = functools.partial(extrema.evaluate, step, Chooser())
            return call(*operands), [jax.jvp(choose, operands, tangents)[1]]

        return step._replace(apply=lambda *operands, **_: call(*operands))

    return dataclasses.replace(graph, steps=tuple(map(steadied, graph.steps)), analyses={})
