"""How the time and the memory of `snee-jax batch` grow with the rows of its table.

    python benchmarks/tables.py

It runs from the file to the file, after a run that compiles. Memory is the peak of what Python and
NumPy allocate. Growth is linear if a row of the larger table costs what one of the smaller does.
"""

import contextlib
import io
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from measure import duration, row, table

from snee_jax._cli import main

SIZES = (10_000, 100_000)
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
    """The seconds for a table with semicolons, decimal commas, and a blank in one row of 100."""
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


def _peak_megabytes(count):
    tracemalloc.start()
    _batch(count)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def tables(_):
    _batch(SIZES[0])
    table("Rows of a table", "Time", "Peak memory")
    per_row = []
    for count in SIZES:
        seconds = _batch(count)
        megabytes = _peak_megabytes(count)
        row(f"{count:,}", duration(seconds), f"{megabytes:.0f} MB")
        per_row.append(np.array([seconds, megabytes]) / count)
    row("Ratio of the costs for each row", *(f"{ratio:.2f}" for ratio in per_row[1] / per_row[0]))


if __name__ == "__main__":
    tables(None)
