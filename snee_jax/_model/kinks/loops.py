"""Kinks in the body of a `scan`. Each pass gets its share of the piece, and gives its rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..graph.graph import Graph, Step
from ..graph.scans import scan_of
from .pieces import Groups, Layout, Walker
from .reading import Reading, Rule, Site, Values


def kinked_scan(
    find: Callable[[Graph, int], dict[int, Site]], reading: Reading, step: Step
) -> Rule | None:
    """`find` gives the sites of a graph."""
    scan = scan_of(reading.flow, step)
    if scan is None or not (found := find(scan.body, scan.variables)):
        return None
    operands = list(map(reading.read, step.operands))
    body = scan.body
    # Rows are real, though an outer loop's variables may be complex.
    dtype = jnp.finfo(reading.types[reading.flow.graph.arguments[0]].dtype).dtype
    once = Layout.joined([site.layout(body) for site in found.values()])
    whole = Layout(_repeated(once.max_terms, scan.length), _repeated(once.kinks, scan.length))
    epigraphs = [count for count, _ in once.max_terms.blocks]
    max_terms, kinks = ([count * width for count, width in groups.blocks] for groups in once[:2])

    def restated(walker: Walker, inner: Step) -> Step:
        if not inner.results or (site := found.get(inner.results[0])) is None:
            return inner
        apply = functools.partial(site.evaluate, walker, [body.types[s] for s in inner.results])
        return Step(inner.name, apply, {}, site.operands, inner.results)

    def one_pass(through: Callable[..., list[Any]], share: list[Array]) -> Any:
        walker = Walker(*share)
        return through([restated(walker, inner) for inner in body.steps]), walker.rows(dtype)

    def rule(walker: Walker, values: Values) -> list[Array]:
        sizes = [epigraphs, *[kinks] * 4, epigraphs]  # of the blocks in each part of a share
        shares = list(map(by_pass, walker.share(whole, dtype), sizes))
        results, rows = scan.run([operand(values) for operand in operands], one_pass, shares)
        walker.max_rows += by_block(rows[0], max_terms)
        walker.kink_rows += by_block(rows[1], kinks)
        return results

    def by_pass(values: Array, sizes: list[int]) -> Array:
        blocks = jnp.split(values, scan.length * np.cumsum(sizes[:-1], dtype=int))
        return jnp.hstack(
            [block.reshape(scan.length, block.size // scan.length) for block in blocks]
        )

    def by_block(rows: Array, sizes: list[int]) -> list[Array]:
        return [block.ravel() for block in jnp.split(rows, np.cumsum(sizes[:-1], dtype=int), 1)]

    return rule


def _repeated(groups: Groups, times: int) -> Groups:
    return groups._replace(blocks=tuple((times * count, width) for count, width in groups.blocks))
