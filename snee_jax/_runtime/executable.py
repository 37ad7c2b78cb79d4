"""A compiled program, with settings that suit many tiny operations. It can be pickled."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from .progress import compiling
from .threads import in_thread

# On the solvers' nested loops these passes take half of the compile time, and gain nothing.
_SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": _SLOW_PASSES,
    "xla_cpu_parallel_codegen_split_count": 2,
}
# XLA refuses an option that it does not know, so these are kept to the versions that have them.
if jax.__version_info__ < (0, 11):
    # The older CPU code generator compiles these programs in little more than half the time.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
if jax.__version_info__ < (0, 13):
    # YNNPACK is good for products, but sums along a short middle axis many times too slowly.
    OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
# On small data, threads and long sums gain nothing, and nor do LLVM's slowest passes.
_SMALL_DATA_PASSES = f"{_SLOW_PASSES},cpu-parallel-task-assigner,tree_reduction_rewriter"
FOR_SMALL_DATA = OPTIONS | {
    "xla_disable_hlo_passes": _SMALL_DATA_PASSES,
    "xla_llvm_disable_expensive_passes": True,
}
# A third of the time to compile, and 1.5 to 10 times as long to run.
UNOPTIMIZED = FOR_SMALL_DATA | {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_disable_hlo_passes": f"{_SMALL_DATA_PASSES},while-loop-trip-count-annotator",
}
_SMALL, _SHORT = 20_000, 2_000  # floats: in an array, and in a sum that needs no care for round-off


def options_for(types: Sequence[tuple[tuple[int, ...], Any]], light: bool) -> dict[str, Any]:
    """For a program whose arguments have these shapes and dtypes."""
    floats = [shape for shape, dtype in types if jnp.issubdtype(dtype, jnp.inexact)]
    if light and all(math.prod(shape) <= _SMALL for shape, _ in types):
        return UNOPTIMIZED
    is_short = all(length <= _SHORT for shape in floats for length in shape)
    return FOR_SMALL_DATA if is_short and sum(map(math.prod, floats)) <= _SMALL else OPTIONS


class Executable:
    """It compiles in the background, and its first call waits for that."""

    def __init__(self, lowered: Any, options: dict[str, Any]) -> None:
        self.results, self.future = lowered.out_info, in_thread(lambda: lowered.compile(options))

    @functools.cached_property
    def compiled(self) -> Any:
        with compiling():
            return self.future.result()

    def placeholders(self) -> Any:
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self.results)

    def __getstate__(self) -> Any:
        return *serialize_executable.serialize(self.compiled), "lapack" in self.compiled.as_text()

    def __setstate__(self, state: Any) -> None:
        code, inputs, outputs, calls_lapack = state
        if calls_lapack:  # JAX links LAPACK only when it lowers a call to it, and would crash
            with jax.core.eval_context():
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype="float32"))
        self.compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
        self.results = self.compiled.out_info
