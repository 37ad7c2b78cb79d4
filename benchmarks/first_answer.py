"""The wait for a first answer: whole processes, over one that imports JAX and jits `x + 1`.

    python benchmarks/first_answer.py [--scenarios port1.txt] [--runs 3] [--only PATTERN]

It needs no peer, so it also runs on the newest JAX.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile

import first_models
import numpy as np
from measure import duration, once, row, table

BARE = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]
COMMAND = ["-m", "snee_jax", "knee", "VFM1constr", "--normalize"]


def processes(options, runs=3, only=""):
    cases = {
        label: [first_models.__file__, label, options.scenarios or ""]
        for label in first_models.CASES
        if options.scenarios or "portfolio" not in label.lower()
    }
    cases["`snee-jax knee VFM1constr --normalize --no-cache`"] = [*COMMAND, "--no-cache"]
    cases["The command again, with its cache"] = COMMAND
    cases = {label: case for label, case in cases.items() if re.search(only, label)}
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "MPLBACKEND": "agg"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)

        def run(words):
            settings = {"env": environment, "check": True, "capture_output": True, "text": True}
            return once(lambda: subprocess.run([sys.executable, *words], **settings).stdout)

        table("Fresh process", "Equations", "Time", "Over that of the bare one")
        for label, words in cases.items():
            if "again" in label:
                run(words)
            # The machine's speed drifts, so each run has a bare one to each side.
            results = [run(words if turn % 2 else BARE) for turn in range(2 * runs + 1)]
            times = np.array([result.median for result in results])
            ratios = 2 * times[1::2] / (times[:-1:2] + times[2::2])
            size = "" if words[0] == "-m" else f"{int(results[1].result.split()[-1]):,}"
            row(label, size, duration(np.median(times[1::2])), f"{np.median(ratios):.2g}×")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", help="OR-Library's port1.txt")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    processes(given := parser.parse_args(), given.runs, given.only)
