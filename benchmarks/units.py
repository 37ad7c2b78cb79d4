"""Does `success` mean the same in float32, in any units?

    python benchmarks/units.py [--problems 200] [FAMILY ...]

Each convex problem is solved in plain units in float64, where its variables are about 1. Then it is
restated in float32: each variable and constraint is rescaled by up to 1e±6, the variables and the
objectives may be shifted, and the start is zero, close, or far away. A success is wrong if a
variable differs by over 0.02 in plain units.
"""

import argparse
import collections
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from measure import row, table

import snee_jax as snee

TOLERANCE = 0.02


def _bowls(rng, n):
    mix = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / n**0.5
    near, far = 2 * rng.normal(size=(2, n))
    return lambda z: [((mix @ (z - near)) ** 2).sum(), ((z - far) ** 2).sum()]


def quadratic(rng):
    sides = rng.normal(size=(3, 6))
    return 6, _bowls(rng, 6), lambda z: sides @ z - 1, lambda z: z.sum(keepdims=True) - 1


def kinked(rng):
    aim = 3 * rng.normal(size=5)

    def objectives(z):
        return [((z - aim) ** 2).sum(), jnp.abs(z).sum()]

    return 5, objectives, None, lambda z: z.sum(keepdims=True) - 1


def lasso(rng):
    """No constraint links its variables, so only the objectives say how large they are."""
    bowls = _bowls(rng, 5)
    return 5, lambda z: [bowls(z)[0], jnp.abs(z).sum()], None, None


def curved(rng):
    slopes, aim = rng.normal(size=(4, 5)), 2 * rng.normal(size=5)

    def objectives(z):
        return [3 * jax.nn.logsumexp(slopes @ z), jnp.sqrt(1 + (z - aim) ** 2).sum() + z @ z / 10]

    return 5, objectives, lambda z: (z**2).sum(keepdims=True) - 4, None


def sparse(rng):
    """A signal of 120 samples that changes slowly."""
    signal, prices = 2 * rng.normal(size=(2, 120))

    def objectives(z):
        return [((z - signal) ** 2).sum(), prices @ z]

    return 120, objectives, lambda z: jnp.diff(z) - 0.5, None


def matrix_free(rng):
    return 300, _bowls(rng, 300), None, None


FAMILIES = {
    family.__name__: family for family in (quadratic, kinked, lasso, curved, sparse, matrix_free)
}


def _few(rng, n):
    return rng.choice([-1, 1]) * (rng.permutation(n) <= n // 50)


def restated(model, rng, is_bounded, is_plain):
    """The problem in y = units · (z + shift), and the way back to z."""
    n, objectives, inequalities, equalities = model
    dtype, spread = (np.float64, 0) if is_plain else (np.float32, rng.choice([2, 4, 6]))
    # Either all units differ, or a few stand out from the rest.
    units = 10.0 ** (
        rng.uniform(-spread, spread, n) if rng.random() < 0.5 else _few(rng, n) * spread
    )
    shift = rng.normal(size=n) * (0 if is_plain else rng.choice([0, 0, 3, 30]))
    offset = 0.0 if is_plain else rng.choice([0.0, 1e3])
    start = [np.zeros(n), *(units * (shift + size * rng.normal(size=n)) for size in (1, 30))]

    def plain(y):
        return y / units - shift

    def rescaled(function):
        if function is None:
            return None
        sizes = 10.0 ** rng.uniform(-spread, spread, jax.eval_shape(function, shift).shape)
        return lambda y: sizes * function(plain(y))

    problem = snee.Problem(
        lambda y: jnp.stack(objectives(plain(y))) + np.full(2, offset),
        start[0 if is_plain else rng.integers(3)].astype(dtype),
        inequalities=rescaled(inequalities),
        equalities=rescaled(equalities),
        bounds=(units * (shift - 3), units * (shift + 3)) if is_bounded else None,
        scale=[1, 1],
        convex=True,
    )
    return problem, plain


def outcome(family, seed):
    """One of "right", "wrong" and "failed"."""
    rng = np.random.default_rng(seed)
    model, answers = family(rng), []
    for is_plain in (True, False):
        with jax.enable_x64(is_plain):
            problem, plain = restated(model, rng, seed % 2, is_plain)
            knee = snee.find_knee(problem)
            answers.append(plain(np.asarray(knee.x)))
        if not knee.success:
            return "failed"
    return "right" if np.abs(answers[0] - answers[1]).max() <= TOLERANCE else "wrong"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--problems", type=int, default=200, help="of each family")
    options = parser.parse_args()
    warnings.simplefilter("ignore", snee.SneeWarning)

    table("Family", "Problems", "Seeds that fail", "Seeds of wrong successes")
    total = collections.Counter()
    for name in options.families or FAMILIES:
        seeds = collections.defaultdict(list)
        for seed in range(options.problems):
            seeds[word := outcome(FAMILIES[name], seed)].append(seed)
            total[word] += 1
        row(name, options.problems, seeds["failed"] or "none", seeds["wrong"] or "none")
    row("All", total.total(), total["failed"], total["wrong"])
    return int(total["wrong"] > 0 or 100 * total["failed"] >= total.total())


if __name__ == "__main__":
    sys.exit(main())
