"""Counts missed knees and wrong derivatives, on constrained problems of three to five objectives.

    python benchmarks/knees.py [--problems 40] [FAMILY ...]

A knee is missed if the search fails, or if its MCF is over 2% above what `starts=200` finds. A
derivative is wrong if it differs by over 2% from both the left and the right difference.
"""

import argparse
import collections
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from knee_models import FAMILIES
from measure import row, table

import snee_jax as snee

TOLERANCE = 0.02
STEP = 1e-5


def answer(problem):
    """Everything that has a derivative, in one vector. Large values count by their logarithms."""
    knee = snee.find_knee(problem)
    logs = jnp.log(jnp.append(knee.scale, knee.mcf))
    return jnp.concatenate([jnp.arcsinh(knee.x), knee.weights, logs])


def derivative_error(problem):
    """Its distance from the nearer one-sided difference, beside that difference's size."""
    value, slope = jax.jvp(lambda t: answer(problem(t)), (0.0,), (1.0,))
    differences = [(answer(problem(step)) - value) / step for step in (-STEP, STEP)]
    errors = [np.abs(slope - side).max() / max(np.abs(side).max(), 0.1) for side in differences]
    return np.min(errors)


def is_missed(problem):
    knee, thorough = snee.find_knee(problem), snee.find_knee(problem, starts=200)
    least = np.nan_to_num(thorough.mcf, nan=np.inf)
    return not knee.success or np.nan_to_num(knee.mcf, nan=np.inf) > least * (1 + TOLERANCE)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--problems", type=int, default=40, help="of each family")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", snee.SneeWarning)

    table("Family", "Problems", "Seeds of missed knees", "Seeds of wrong derivatives")
    total = collections.Counter()
    for name in options.families or FAMILIES:
        problems = [FAMILIES[name](np.random.default_rng(seed)) for seed in range(options.problems)]
        missed = [seed for seed, problem in enumerate(problems) if is_missed(problem(0.0))]
        errors = map(derivative_error, problems)
        wrong = [seed for seed, error in enumerate(errors) if not error <= TOLERANCE]
        row(name, len(problems), missed or "none", wrong or "none")
        total.update(problems=len(problems), missed=len(missed), wrong=len(wrong))
    row("All", total["problems"], total["missed"], total["wrong"])
    return int(total["wrong"] > 0 or 30 * total["missed"] > total["problems"])


if __name__ == "__main__":
    sys.exit(main())
