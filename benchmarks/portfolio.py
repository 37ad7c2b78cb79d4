"""The knee of an OR-Library portfolio, with solved points checked against the published frontier.

    python benchmarks/portfolio.py port1.txt [portef1.txt]

The data is that of Chang, Meade, Beasley and Sharaiha, Computers & Operations Research 27 (2000).
"""

import argparse
from pathlib import Path

import jax
import numpy as np

import snee_jax as snee

# The published variances have ten decimals, and are interpolated here between 2,000 points.
TOLERANCE = 1e-4


def read(path):
    """n; then n lines of mean and deviation; then lines of i, j and their correlation."""
    numbers = np.array(Path(path).read_text(encoding="utf-8-sig").split(), float)
    n = int(numbers[0])
    if numbers.size != 1 + 2 * n + 3 * n * (n + 1) // 2:
        raise ValueError(f"it does not hold the means and correlations of {n} assets")
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, value = numbers[1 + 2 * n :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    correlation[i.astype(int) - 1, j.astype(int) - 1] = value
    correlation[j.astype(int) - 1, i.astype(int) - 1] = value
    return mean, correlation * np.outer(deviation, deviation)


def scenarios(mean, cov, count):
    """Returns with fat tails."""
    shocks = np.random.RandomState(0).standard_t(5, (count, mean.size))
    return mean + shocks @ np.linalg.cholesky(cov).T


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("portfolio", type=Path)
    parser.add_argument("frontier", type=Path, nargs="?", help="by default portef*.txt beside it")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    beside = options.portfolio.with_name(options.portfolio.name.replace("port", "portef", 1))
    try:
        mean, cov = read(options.portfolio)
        returns, variances = np.loadtxt(options.frontier or beside, encoding="utf-8-sig")[::-1].T
    except (OSError, ValueError, IndexError) as error:
        parser.exit(2, f"Cannot read {options.portfolio} and its frontier: {error}\n")

    problem = snee.normalize(snee.problems.get("portfolio", mean=mean, cov=cov))
    knee, front = snee.find_knee(problem), snee.pareto_front(problem)
    print(knee, f"  ranges {problem.scale}, {(knee.x > 0).sum()} assets held", sep="\n")
    risk, gain = np.vstack([front.f, knee.f]).T
    error = np.abs(risk / np.interp(gain, returns, variances) - 1).max()
    print(f"{len(risk)} points differ from the published frontier by at most {error:.1e}")
    return 0 if knee.success and front.success.all() and error < TOLERANCE else 1


if __name__ == "__main__":
    raise SystemExit(main())
