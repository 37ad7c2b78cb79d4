"""The wait for a first answer: whole processes, over one that imports JAX and jits `x + 1`.

    python benchmarks/first_answer.py [--scenarios port1.txt] [--runs 3] [--only PATTERN]
                                      [--baseline FOLDER]

It needs no peer, so it also runs on the newest JAX. `--baseline` is a checkout of another commit,
whose processes take turns with this one's.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import first_models
import numpy as np
from measure import duration, once, row, table

HERE = Path(__file__).parents[1]
BARE = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]
COMMAND = ["-m", "snee_jax", "knee", "VFM1constr", "--normalize"]


def processes(options, runs=3, only="", baseline=None):
    scenarios = str(Path(options.scenarios).resolve()) if options.scenarios else ""
    cases = {
        label: [first_models.__file__, label, scenarios]
        for label in first_models.CASES
        if options.scenarios or "portfolio" not in label.lower()
    }
    cases["`snee-jax knee VFM1constr --normalize --no-cache`"] = [*COMMAND, "--no-cache"]
    cases["The command again, with its cache"] = COMMAND
    cases = {label: case for label, case in cases.items() if re.search(only, label)}
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "MPLBACKEND": "agg"}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)

        def run(words, checkout=HERE):
            own = environment | {"PYTHONPATH": str(checkout.resolve())}
            settings = {"env": own, "cwd": cache, "check": True, "capture_output": True}
            return once(lambda: subprocess.run([sys.executable, *words], **settings).stdout)

        headings = ["Fresh process", "Equations", "Time", "Over that of the bare one"]
        table(*headings, *["The baseline"] * bool(baseline))
        checkouts = [HERE, baseline] if baseline else [HERE]
        for label, words in cases.items():
            for checkout in checkouts * ("again" in label):
                run(words, checkout)
            # The machine's speed drifts, so they take turns.
            turns = [[run(BARE), *(run(words, each) for each in checkouts)] for _ in range(runs)]
            bare, ours, *theirs = np.array([[one.median for one in turn] for turn in turns]).T
            size = "" if words[0] == "-m" else f"{int(turns[0][1].result.split()[-1]):,}"
            beside = [f"{duration(np.median(t))} ({np.median(t / ours):.2f}×)" for t in theirs]
            row(label, size, duration(np.median(ours)), f"{np.median(ours / bare):.2g}×", *beside)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", help="OR-Library's port1.txt")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", default="", help="a regular expression for the rows to run")
    parser.add_argument("--baseline", type=Path, help="a checkout of another commit")
    processes(given := parser.parse_args(), given.runs, given.only, given.baseline)
