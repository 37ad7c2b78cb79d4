"""How the time and the memory of `snee-jax batch` grow with the rows of its table.

    python benchmarks/tables.py

Each size has a process of its own. A ratio is the cost of a further row between two sizes, over
that between the two before, so linear growth gives 1 whatever the fixed cost of compiling.
"""

import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import alone, duration, row, table

from snee_jax._cli import main

SIZES = (1_000, 30_000, 100_000)
MODEL = """
import snee_jax as snee

problem = snee.Problem(
    {
        "cost": lambda x, s: s["price"] * x[0] + 60 * x[1] + 0.3 * x @ x,
        "co2": lambda x, s: 0.2 * x[0] + 0.03 * x[1] + 0.0004 * x[0] ** 2,
    },
    [50.0, 50.0],
    args=({"demand": 100.0, "price": 45.0},),
    equalities=lambda x, s: x.sum() - s["demand"],
    bounds=(0, None),
)
"""


def _batch(count):
    """From the file to the file, with semicolons, decimal commas and a blank cell in a hundred."""
    values = np.random.default_rng(0).uniform([70, 30], [140, 55], (count, 2))
    lines = [
        f"Case {i};{demand:.2f};{f'{price:.2f}' if i % 100 else ''}".replace(".", ",")
        for i, (demand, price) in enumerate(values)
    ]
    with tempfile.TemporaryDirectory() as folder:
        model, scenarios, knees = (Path(folder, name) for name in ("m.py", "in.csv", "out.csv"))
        model.write_text(MODEL)
        scenarios.write_text("\n".join(["case;demand;price", *lines]))
        words = ["batch", model, scenarios, "--normalize", "--no-cache", "--csv", knees]
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            main(list(map(str, words)))
        seconds = time.perf_counter() - start
        if knees.read_text().count("SUCCESS") != count - count // 100:
            raise SystemExit(f"{count} rows: the wrong number succeeded.")
    return seconds


def tables(_):
    table("Rows of a table", "Time", "Peak memory")
    costs = []
    for count in SIZES:
        seconds, peak = alone(_batch, count)
        row(f"{count:,}", duration(seconds), peak)
        costs.append([seconds, float(peak.removesuffix(" MB").replace(",", ""))])
    earlier, later = np.diff(costs, axis=0) / np.diff(SIZES)[:, None]
    row("Ratio of the costs of a further row", *(f"{ratio:.2f}" for ratio in later / earlier))


if __name__ == "__main__":
    tables(None)
