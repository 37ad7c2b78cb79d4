"""Many searches at once, over a mesh of devices."""

import functools
import os
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._pareto.payoff import compiled_payoff
from .._results import Knee
from .._runtime.chunks import in_blocks, take_block
from .._runtime.compile import compile_ahead, compiled
from .._runtime.trees import PyTree, is_key
from .knee import best_knee
from .options import Options

_MAX_WORKERS = 8


def search_all(
    shared: Any,
    rows: PyTree,
    devices: list[Any],
    chunk_size: int,
    options: Options,
    normalize: bool,
    progress: bool | None,
) -> Knee:
    """`shared` is the problem, the starts and the least weight."""
    mesh, size = Mesh(np.array(devices), "batch"), chunk_size * len(devices)
    # The caller's mesh and its sharded arrays have nothing to do with ours.
    with jax.set_mesh(None):
        shared, x64 = _distribute(shared, mesh, PartitionSpec()), jax.enable_x64.value

        def arguments(block: PyTree) -> tuple[Any, ...]:
            with jax.enable_x64(x64):
                block = _distribute(block, mesh, PartitionSpec("batch"))
            return shared, block, mesh, options, normalize

        search = compile_ahead(_search_block, *arguments(take_block(rows, 0, size)))
        # One small program keeps one core busy, so a lone CPU device takes several chunks at once.
        alone = len(devices) == 1 and devices[0].platform == "cpu"
        workers = min(os.cpu_count() or 1, _MAX_WORKERS) if alone else 1
        return in_blocks(lambda block: search(*arguments(block)), rows, size, progress, workers)


def _distribute(tree: PyTree, mesh: Mesh, spec: PartitionSpec) -> PyTree:
    sharding = NamedSharding(mesh, spec)
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)

    def place(leaf: Any) -> Any:
        if is_key(leaf):
            return jax.random.wrap_key_data(
                place(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf)
            )
        return jax.make_array_from_callback(leaf.shape, sharding, np.asarray(leaf).__getitem__)

    return jax.tree.map(place, tree)


@compiled("mesh", "options", "normalize")
def _search_block(shared: Any, block: Any, mesh: Mesh, options: Options, normalize: bool) -> Knee:
    def search(shared: Any, row: tuple[Any, ...]) -> Knee:
        problem, given, floor = shared
        problem = problem.with_row(row)
        if normalize:
            plain = problem.replace(scale=None, limits=None, limited=())
            problem = problem.replace(
                scale=compiled_payoff(plain, options.stock, options.restarts)[0]
            )
        return best_knee(problem, given, floor, options)[0]

    # Each device loops for as long as its own chunk needs, with no communication.
    specs = {
        "in_specs": (PartitionSpec(), PartitionSpec("batch")),
        "out_specs": PartitionSpec("batch"),
    }
    sharded = functools.partial(jax.shard_map, mesh=mesh, check_vma=False, **specs)
    knees = sharded(jax.vmap(search, (None, 0)))(shared, block)
    return jax.lax.with_sharding_constraint(knees, NamedSharding(mesh, PartitionSpec()))
