"""Is the default search global? Compares it with DIRECT and a dense lattice on random problems.

python benchmarks/random_search.py [--problems 216] [--seed 0]
"""

import argparse
import itertools
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import snee_jax as snee

TOLERANCE = 1e-4
DIVISIONS = {3: 200, 4: 48, 5: 24}  # about 20,000 weights each


def objectives(x, data):
    offsets = x - data["centres"]
    quadratic = jnp.einsum("ki,kij,kj->k", offsets, data["hessians"], offsets) / 2
    return quadratic + jax.nn.softplus(data["slopes"] @ x)


def inequalities(x, data):
    return [((x - data["middle"]) ** 2).sum() - data["radius"] ** 2, data["normals"] @ x - 0.3]


def random_problem(rng, q, n, constrained):
    """Strictly convex objectives; if constrained, a ball, two half-spaces and a box."""
    roots = rng.normal(size=(q, n, n))
    data = {
        "hessians": roots @ roots.transpose(0, 2, 1) / n + 0.3 * np.eye(n),
        "centres": rng.normal(size=(q, n)),
        "slopes": rng.normal(size=(q, n)),
        "middle": 0.2 * rng.normal(size=n),
        "radius": rng.uniform(0.5, 0.9) * n**0.5,
        "normals": rng.normal(size=(2, n)) / n**0.5,
    }
    limits = {"inequalities": inequalities, "bounds": (-1.0, 1.0)} if constrained else {}
    return snee.Problem(objectives, np.zeros(n), args=(data,), **limits)


def lattice(q):
    cuts = np.array(list(itertools.combinations(range(DIVISIONS[q] + q - 1), q - 1)))
    return (np.diff(cuts, prepend=-1, append=DIVISIONS[q] + q - 1) - 1) / DIVISIONS[q]


@jax.jit
def least_mcf(problem, weights):
    return jnp.nanmin(jax.lax.map(jax.vmap(lambda w: snee.mcf(problem, w)), weights))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=216)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", snee.SneeWarning)

    kinds = list(itertools.product((3, 4, 5), (3, 6), (False, True)))
    worse = better = 0
    for index in range(options.problems):
        q, n, constrained = kinds[index % len(kinds)]
        problem = random_problem(np.random.default_rng([options.seed, index]), q, n, constrained)
        knee = snee.find_knee(problem)
        weights = lattice(q)
        weights = np.resize(weights, (-(-len(weights) // 64), 64, q))
        rival = np.fmin(snee.find_knee(problem, method="direct").mcf, least_mcf(problem, weights))
        if not knee.success or np.nan_to_num(knee.mcf, nan=np.inf) > rival * (1 + TOLERANCE):
            worse += 1
            print(f"#{index} q={q} n={n} {knee.status.name}: {knee.mcf:.6f} against {rival:.6f}")
        better += bool(knee.mcf < rival * (1 - TOLERANCE))
    print(f"{options.problems} problems: worse on {worse}, better on {better}, by {TOLERANCE:g}")
    return 1 if worse else 0


if __name__ == "__main__":
    sys.exit(main())
