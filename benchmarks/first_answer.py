"""The wait for a first answer: whole processes, over one that imports JAX and jits `x + 1`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import duration, once, row, table

BEAM = (Path(__file__).parents[1] / "README.md").read_text("utf-8").split("```python")[1]
BEAM = BEAM.split("```")[0]
MORE = """
problem = snee.normalize(beam)
snee.plot.overview(problem)
snee.find_knee(problem, scalarization="epsilon")
snee.pareto_front(problem, scalarization="epsilon")
"""
GRADIENT = """
import jax, jax.numpy as jnp, snee_jax as snee
def loss(centres):
    problem = snee.Problem(lambda x: ((x - centres) ** 2).sum(1), jnp.zeros(2))
    return snee.find_knee(problem).x.sum()
print({}(jnp.array([[0, 0], [2, 0], [1, 1.5]])))
"""
BARE = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]
COMMAND = ["-m", "snee_jax", "knee", "VFM1constr", "--normalize"]


def processes(_):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "MPLBACKEND": "agg"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)

        def seconds(words):
            options = {"env": environment, "check": True, "capture_output": True}
            return once(lambda: subprocess.run([sys.executable, *words], **options)).median

        cases = {
            "The README's beam": ["-c", BEAM],
            "The same, then `plot.overview`, an ε-knee and an ε-front": ["-c", BEAM + MORE],
            "The README's beam again, after `enable_cache()`": [
                "-c",
                f"import snee_jax; snee_jax.enable_cache(){BEAM}",
            ],
            "`snee-jax knee VFM1constr --normalize --no-cache`": [*COMMAND, "--no-cache"],
            "The same with its cache, a second time": COMMAND,
            "`jax.grad` through a knee of three objectives": [
                "-c",
                GRADIENT.format("jax.grad(loss)"),
            ],
            "The same under `jax.jit`": ["-c", GRADIENT.format("jax.jit(jax.grad(loss))")],
        }
        table("Fresh process", "Time", "Over that of the bare one")
        for label, words in cases.items():
            if "again" in label or "second time" in label:
                seconds(words)
            # The machine's speed drifts, so each run has a bare one to each side.
            times = np.array([seconds(words if turn % 2 else BARE) for turn in range(7)])
            ratios = 2 * times[1::2] / (times[:-1:2] + times[2::2])
            row(label, duration(np.median(times[1::2])), f"{np.median(ratios):.2g}×")
