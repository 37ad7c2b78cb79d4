"""Many searches at once, over a mesh of devices."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._model.start import with_row
from .._model.traced import Kind, Traced
from .._pareto.payoff import payoff
from .._pareto.standing import extremes_of, failed_by, standing_of, within_regret
from .._results import Assessment, Knee, Status
from .._runtime.chunks import in_blocks, take_block
from .._runtime.compile import compile_ahead, compiled
from .._runtime.packing import Packed, pack
from .._runtime.threads import cores
from .._runtime.trees import PyTree, is_key
from .._solver.batch import rows_in_cache
from .knee import Starts, best_knee
from .options import Options

_MAX_WORKERS = 8
# In a chunk. Its searches wait for the slowest, so on a CPU it is small unless they end together.
_VARIABLES = {"cpu": 48, "other": 8192}
_MOST_ROWS = 512
_BLOCKS = 4  # of the solver's blocks in one chunk, to share the cost of a call from Python

Found = tuple[Knee, Assessment | None]  # assessed only if the rows' payoff tables were needed


class Shared(NamedTuple):
    """What all the rows have in common."""

    problem: Traced
    starts: Starts
    floor: Array  # the least weight
    max_regret: Array | None


def default_chunk_size(problem: Traced, count: int, devices: list[Any]) -> int:
    n = problem.n
    on_cpu = devices[0].platform == "cpu"
    size = _VARIABLES["cpu" if on_cpu else "other"] // n
    if problem.kind is Kind.QUADRATIC and problem.sparsity is None and len(problem.names) == 2:
        size = max(size, min(_BLOCKS * rows_in_cache(n, problem.m), _MOST_ROWS))
    return max(min(size, -(-count // _workers(devices))), 1)


def _workers(devices: list[Any]) -> int:
    """One small program keeps one core busy, so a lone CPU device takes several chunks at once."""
    alone = len(devices) == 1 and devices[0].platform == "cpu"
    return min(cores(), _MAX_WORKERS) if alone else 1


def search_all(
    shared: Shared,
    rows: PyTree,
    devices: list[Any],
    chunk_size: int,
    options: Options,
    normalize: bool,
    progress: bool | None,
) -> Found:
    """`rows` has the `args`, and any earlier knees to follow."""
    mesh = Mesh(np.array(devices), "batch")
    size = chunk_size * len(devices)
    # The caller's mesh and its sharded arrays have nothing to do with ours.
    with jax.set_mesh(None):
        shared = _distribute(shared, mesh, PartitionSpec())
        x64 = jax.enable_x64.value

        def arguments(block: PyTree) -> tuple[Any, ...]:
            with jax.enable_x64(x64):
                block = _distribute(block, mesh, PartitionSpec("batch"))
            return shared, block, mesh, options, normalize

        search = compile_ahead(_search_block, *arguments(take_block(rows, 0, size)))

        def on_block(block: PyTree) -> Found:
            return search(*arguments(block)).unpack()

        return in_blocks(on_block, rows, size, progress, _workers(devices))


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
def _search_block(
    shared: Shared, block: PyTree, mesh: Mesh, options: Options, normalize: bool
) -> Packed[Found]:
    search = functools.partial(_search_row, options=options, normalize=normalize)
    # Each device loops for as long as its own chunk needs, with no communication.
    sharded = jax.shard_map(
        jax.vmap(search, (None, 0)),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("batch")),
        out_specs=PartitionSpec("batch"),
        check_vma=False,
    )
    whole = NamedSharding(mesh, PartitionSpec())
    return jax.lax.with_sharding_constraint(pack(sharded(shared, block)), whole)


def _search_row(shared: Shared, row: PyTree, options: Options, normalize: bool) -> Found:
    args, earlier = row
    problem = with_row(shared.problem, args)
    starts = shared.starts if earlier is None else earlier
    if not normalize and shared.max_regret is None:
        return best_knee(problem, starts, shared.floor, options)[0], None

    ranges, table = payoff(problem, options.external, options.restarts)
    extremes = extremes_of(table, problem.signs)
    status = extremes.status
    if normalize:
        problem = problem.replace(scale=ranges)
        # Any other failure shows as INVALID_SCALE, but these two are no fault of the scale.
        is_cause = (status == Status.INFEASIBLE) | (status == Status.NOT_FINITE)
        status = jnp.where(is_cause, status, Status.SUCCESS)
    if shared.max_regret is not None:
        problem = within_regret(problem, extremes, shared.max_regret)
    knee = failed_by(best_knee(problem, starts, shared.floor, options)[0], status)
    return knee, standing_of(knee, extremes, None)
