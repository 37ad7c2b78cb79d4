"""Many searches at once, over a mesh of devices."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._model.traced import Kind, Traced
from .._pareto.payoff import payoff
from .._results import Knee
from .._runtime.chunks import in_blocks, take_block
from .._runtime.compile import compile_ahead, compiled
from .._runtime.threads import cores
from .._runtime.trees import PyTree, is_key
from .knee import best_knee
from .options import Options

_MAX_WORKERS = 8
# In a chunk. Its searches wait for the slowest, so on a CPU it is small unless they end together.
_VARIABLES = {"cpu": 48, "other": 8192}
_QUADRATIC_ENTRIES = 2**17  # of the matrices, which then stay in the processor's cache
_MOST_ROWS = 512


def default_chunk_size(problem: Traced, count: int, devices: list[Any]) -> int:
    n, on_cpu = problem.n, devices[0].platform == "cpu"
    size = _VARIABLES["cpu" if on_cpu else "other"] // n
    if problem.kind is Kind.QUADRATIC and problem.sparsity is None and len(problem.names) == 2:
        size = max(size, min(_QUADRATIC_ENTRIES // (n * (n + problem.m)), _MOST_ROWS))
    return max(min(size, -(-count // _workers(devices))), 1)


def _workers(devices: list[Any]) -> int:
    """One small program keeps one core busy, so a lone CPU device takes several chunks at once."""
    alone = len(devices) == 1 and devices[0].platform == "cpu"
    return min(cores(), _MAX_WORKERS) if alone else 1


def search_all(
    shared: Any,
    rows: PyTree,
    devices: list[Any],
    chunk_size: int,
    options: Options,
    normalize: bool,
    progress: bool | None,
) -> Knee:
    """`shared` is the problem, the starts and the least weight. `rows` has `args`, and any
    earlier knees."""
    mesh, size = Mesh(np.array(devices), "batch"), chunk_size * len(devices)
    # The caller's mesh and its sharded arrays have nothing to do with ours.
    with jax.set_mesh(None):
        shared, x64 = _distribute(shared, mesh, PartitionSpec()), jax.enable_x64.value

        def arguments(block: PyTree) -> tuple[Any, ...]:
            with jax.enable_x64(x64):
                block = _distribute(block, mesh, PartitionSpec("batch"))
            return shared, block, mesh, options, normalize

        search = compile_ahead(_search_block, *arguments(take_block(rows, 0, size)))
        workers = _workers(devices)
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
        (problem, starts, floor), (args, earlier) = shared, row
        problem, starts = problem.with_row(args), starts if earlier is None else earlier
        if normalize:
            problem = problem.replace(scale=payoff(problem, options.stock, options.restarts)[0])
        return best_knee(problem, starts, floor, options)[0]

    # Each device loops for as long as its own chunk needs, with no communication.
    specs = {
        "in_specs": (PartitionSpec(), PartitionSpec("batch")),
        "out_specs": PartitionSpec("batch"),
    }
    sharded = functools.partial(jax.shard_map, mesh=mesh, check_vma=False, **specs)
    knees = sharded(jax.vmap(search, (None, 0)))(shared, block)
    return jax.lax.with_sharding_constraint(knees, NamedSharding(mesh, PartitionSpec()))
