"""Compares today's results with the stored ones, problem by problem.

    python benchmarks/record.py            a quick, seeded part
    python benchmarks/record.py --all      every problem
    python benchmarks/record.py --only dominance/zdt --write

The record is `record/BENCHMARK.jsonl`, with a line for each problem of four benchmarks. A result is

    worse       if it has more of some fault, or a higher value of what was minimised;
    better      if the reverse holds;
    different   if neither does, but the answer has moved.

The command fails if any is worse. `--write` stores today's results in place of the old ones.
"""

import argparse
import collections
import importlib
import json
import random
import re
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

FOLDER = Path(__file__).with_name("record")
# How many groups of each the quick part takes. The problems of a group share compiled programs.
QUICK = {"hock_schittkowski": 4, "ranges": 2, "dominance": 3, "random_search": 2}
TOLERANCE = 1e-4  # relative to a value, or to 1 if that is more


def read(benchmark):
    path = FOLDER / f"{benchmark}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    return {entry.pop("problem"): entry for entry in map(json.loads, lines)}


def write(benchmark, results):
    lines = (json.dumps({"problem": name} | result) for name, result in results.items())
    (FOLDER / f"{benchmark}.jsonl").write_text("\n".join(lines) + "\n")


def tidied(result):
    """With only the faults that it has, eight digits, and None for a value that is not finite."""

    def rounded(value):
        return float(f"{value:.8g}") if np.isfinite(value) else None

    return {
        "faults": {fault: int(count) for fault, count in result["faults"].items() if count},
        "least": rounded(result.get("least", np.nan)),
        "answer": list(map(rounded, result.get("answer", []))),
    }


def is_worse(new, old):
    if "refused" in new["faults"] or "refused" in old["faults"]:
        return "refused" not in old["faults"]
    if any(count > old["faults"].get(fault, 0) for fault, count in new["faults"].items()):
        return True
    if old["least"] is None or "failed" in old["faults"]:
        return False
    return new["least"] is None or new["least"] > old["least"] + TOLERANCE * max(
        abs(old["least"]), 1
    )


def verdict(new, old):
    if old is None:
        return "new"
    if is_worse(new, old):
        return "worse"
    if is_worse(old, new):
        return "better"
    now, then = (np.array(result["answer"], float) for result in (new, old))
    return "same" if np.allclose(now, then, TOLERANCE, TOLERANCE, equal_nan=True) else "different"


def chosen_cases(benchmark, options):
    """The name of each problem that is to run, and a function that gives its result."""
    cases = list(importlib.import_module(benchmark).cases())
    groups = sorted({group for group, *_ in cases})
    if options.only:
        groups = [group for group in groups if re.search(options.only, f"{benchmark}/{group}")]
    elif not options.all:
        groups = random.Random(options.seed).sample(groups, QUICK[benchmark])
    return [(f"{group}/{number}", run) for group, number, run in cases if group in groups]


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--only", help="a regular expression for BENCHMARK/GROUP")
    parser.add_argument("--seed", type=int, default=0, help="that picks the quick part")
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")

    counts = collections.Counter()
    for benchmark in QUICK:
        stored, results = read(benchmark), {}
        for name, run in chosen_cases(benchmark, options):
            if (result := run()) is None:
                continue
            results[name] = new = tidied(result)
            counts[word := verdict(new, stored.get(name))] += 1
            if word not in ("same", "new"):
                print(
                    f"{benchmark}/{name} is {word}\n  was {stored[name]}\n  now {new}", flush=True
                )
        if options.write and results:
            write(benchmark, read(benchmark) | results)
    print(", ".join(f"{count} {word}" for word, count in counts.most_common()))
    return int(counts["worse"] > 0)


if __name__ == "__main__":
    sys.exit(main())
