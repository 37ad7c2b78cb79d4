"""Keeps the caller's mesh out of the solvers' types.

JAX can record in a value's type how it is sharded, or that it varies inside `shard_map`, and then
wants each loop and each index annotated to match. A solve never communicates, so it drops those
types on the way in and restores them on the way out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec


def mesh_of(leaves: Sequence[Any]) -> Any:
    """The one that is set, or else that of any of these arrays. It may be empty."""
    types: list[Any] = [jax.typeof(leaf) for leaf in leaves]
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def call_unsharded(function: Callable[..., Any], *leaves: Any) -> Any:
    types: list[Any] = [jax.typeof(leaf) for leaf in leaves]
    varying = frozenset().union(*(kind.manual_axis_type.varying for kind in types))
    mesh = mesh_of(leaves)

    def enter(leaf: Any, kind: Any) -> Any:
        # The cast is what sums a shared value's gradient over the devices.
        missing = tuple(varying - kind.manual_axis_type.varying)
        return _retype(jax.lax.pcast(leaf, missing, to="varying"), frozenset())

    def leave(leaf: Any) -> Any:
        kind: Any = jax.typeof(leaf)
        if kind.sharding.mesh.empty:  # a constant
            return jax.lax.pcast(leaf, tuple(varying), to="varying")
        return _retype(leaf, varying)

    def run(*leaves: Any) -> Any:
        if not varying:
            return function(*leaves)
        results = function(*map(enter, leaves, types))
        return jax.tree.map(leave, results)

    if not mesh.explicit_axes:
        return run(*leaves)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            run, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return automatic(*leaves)


def _retype(value: Any, varying: frozenset[Any]) -> Any:
    """The same value, said to vary over these axes. Unlike `pcast`, its transpose sums nothing."""
    return _RETYPE.bind(value, varying=varying)


def _retyped(kind: Any, varying: frozenset[Any]) -> Any:
    return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=varying))


_RETYPE = Primitive("snee_retype")
_RETYPE.def_abstract_eval(_retyped)
mlir.register_lowering(_RETYPE, lambda _, value, varying: [value])
batching.defvectorized(_RETYPE)
ad.deflinear2(
    _RETYPE,
    lambda cotangent, value, varying: [_retype(cotangent, value.aval.manual_axis_type.varying)],
)
