"""One spelling for the arithmetic between solves, whether it runs at once or is traced.

Choosing starts, comparing minima and keeping count is little work, and would take the compiler
seconds. Such code is written with `xp`, which is NumPy in an eager call and `jax.numpy` under a
transformation. It must keep to what both do alike:

- `take`, `put` and `select` stand in for `.at`, and leading axes for `vmap`;
- an index is never out of range;
- flags are NumPy's, since `~True` is −2;
- a whole number is cast before it meets a float, or NumPy would make float64 of both.
"""

from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

NO: Any = np.False_
YES: Any = np.True_

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no `jit`, `vmap` or `grad` is being traced."""
    return get_opaque_trace_state() == _EAGER


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_eager() else jnp, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def to_host(tree: T) -> T:
    """In an eager call, with NumPy arrays. Each operator of a JAX array would be compiled."""
    return jax.tree.map(np.asarray, tree) if is_eager() else tree


def to_device(tree: T) -> T:
    """With JAX arrays, which is what users get."""
    return jax.tree.map(
        lambda leaf: leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf), tree
    )
