import gc
import os

# The suite's time is compilation, which this halves. `test_xla_defaults.py` does without.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=1 "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
)
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# A plugin may have imported JAX before this file.
jax.config.update(
    "jax_disable_most_optimizations", os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] == "1"
)
gc.set_threshold(100_000)  # tracing makes many objects and little garbage
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("quick")


@pytest.fixture
def compilations():
    """The names of the programs that XLA compiles, as it does."""
    events = []

    def listen(event, *_, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            events.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(autouse=True)
def spare_the_collector():
    """Compiled programs are millions of objects. Searching them for garbage in every later test
    would take minutes, above all under `jax.checking_leaks`."""
    gc.collect()
    gc.freeze()
