"""A compiled program, with settings that suit many tiny operations. It can be pickled."""

import copyreg
import math
import pickle
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from .threads import cores, in_thread

# On the solvers' nested loops these passes take half of the compile time, and gain nothing.
_SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
_MOST_MODULES = 32  # XLA's default, whatever the cores. Each module has an overhead.
OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": _SLOW_PASSES,
    "xla_cpu_parallel_codegen_split_count": min(cores(), _MOST_MODULES),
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
    "xla_backend_optimization_level": 1,
}
# A third of the time to compile, and 1.5 to 10 times as long to run.
UNOPTIMIZED = FOR_SMALL_DATA | {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": f"{_SMALL_DATA_PASSES},while-loop-trip-count-annotator",
}
_SMALL, _SHORT = 20_000, 2_000  # floats: in an array, and in a sum that needs no care for round-off


def options_for(types: Sequence[tuple[tuple[int, ...], Any]], light: bool) -> dict[str, Any]:
    """For a program whose arguments have these shapes and dtypes."""
    floats = [shape for shape, dtype in types if jnp.issubdtype(dtype, jnp.inexact)]
    if light and all(math.prod(shape) <= _SMALL for shape, _ in types):
        return UNOPTIMIZED
    is_short = all(length <= _SHORT for shape in floats for length in shape)
    if not is_short or sum(map(math.prod, floats)) > _SMALL:
        return OPTIONS
    # Our level of optimisation would override the user's wish for none.
    return UNOPTIMIZED if jax.config.values["jax_disable_most_optimizations"] else FOR_SMALL_DATA


class Executable:
    def __init__(self, lowered: Any, options: dict[str, Any]) -> None:
        events: list[str] = []

        def listen(event: str, **_: Any) -> None:
            events.append(event)

        jax.monitoring.register_event_listener(listen)
        try:  # in another thread, so that this one can still be interrupted
            self.compiled = in_thread(lambda: lowered.compile(options)).result()
        finally:
            jax.monitoring.unregister_event_listener(listen)
        self.is_from_jaxs_cache = "/jax/compilation_cache/cache_hits" in events

    def __getstate__(self) -> Any:
        if self.is_from_jaxs_cache:
            raise pickle.PicklingError("XLA does not keep the machine code of what it has loaded.")
        # The results' types hold this singleton. A copy of it would make them unlike all others.
        copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
        return *serialize_executable.serialize(self.compiled), "lapack" in self.compiled.as_text()

    def __setstate__(self, state: Any) -> None:
        code, inputs, outputs, calls_lapack = state
        if calls_lapack:  # JAX links LAPACK only when it lowers a call to it, and would crash
            with jax.core.eval_context():
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype="float32"))
        self.compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.local_devices()[:1]
        )
