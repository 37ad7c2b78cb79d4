"""Is the default search global? Compares it with DIRECT and a dense lattice on random problems.

    python benchmarks/random_search.py [--problems 216] [--seed 0] [FAMILY ...]

The search's constants were tuned on the family `bowls`. None was tuned on `blends`: keep it so.
"""

import argparse
import functools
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


def blend_objectives(shares, data):
    """A variance, and then for each recipe a cost and a smooth penalty for straying from it."""
    misses = jnp.einsum("kij,kj->ki", data["features"], shares - data["recipes"])
    costs = data["prices"] @ shares + jnp.log(jnp.cosh(misses)).sum(1)
    return jnp.append(shares @ data["covariance"] @ shares, costs)


def random_blend(rng, q, n, capped):
    """Shares of a whole; if `capped`, with a limit on each and on two groups of them."""
    factors = rng.normal(size=(n, 2))
    data = {
        "covariance": factors @ factors.T + np.diag(rng.uniform(0.2, 2, n)),
        "features": rng.normal(size=(q - 1, n, n)),
        "recipes": rng.dirichlet(np.full(n, 0.5), q - 1),
        "prices": rng.uniform(0, 1, (q - 1, n)),
        "groups": np.eye(2)[rng.permutation(n) % 2].T,
    }
    return snee.Problem(
        blend_objectives,
        np.full(n, 1 / n),
        args=(data,),
        equalities=lambda shares, _: shares.sum() - 1,
        inequalities=(lambda shares, data: data["groups"] @ shares - 0.65) if capped else None,
        bounds=(0, 2.5 / n if capped else 1),
    )


FAMILIES = {"bowls": (random_problem, (3, 6)), "blends": (random_blend, (7,))}


def problems(family, count=216, seed=0):
    """The name of each one's structure, its number, and a function that builds it."""
    build, sizes = FAMILIES[family]
    kinds = list(itertools.product((3, 4, 5), sizes, (False, True)))
    for index in range(count):
        q, n, constrained = kind = kinds[index % len(kinds)]
        rng = np.random.default_rng([seed, index])
        name = f"{family}_{q}_{n}" + "_constrained" * constrained
        yield name, index, functools.partial(build, rng, *kind)


def outcome(build):
    """For the record."""
    knee = snee.find_knee(build())
    faults = {"failed": not knee.success}
    return {"faults": faults, "least": float(knee.mcf), "answer": knee.f.tolist()}


def cases():
    for family in FAMILIES:
        for name, index, build in problems(family):
            yield name, index, functools.partial(outcome, build)


def lattice(q):
    cuts = np.array(list(itertools.combinations(range(DIVISIONS[q] + q - 1), q - 1)))
    return (np.diff(cuts, prepend=-1, append=DIVISIONS[q] + q - 1) - 1) / DIVISIONS[q]


@jax.jit
def least_mcf(problem, weights):
    return jnp.nanmin(jax.lax.map(jax.vmap(lambda w: snee.mcf(problem, w)), weights))


def compare(family, count, seed):
    """Prints the problems on which the search is beaten, and returns their number."""
    worse = better = 0
    for name, index, build in problems(family, count, seed):
        problem = build()
        knee, q = snee.find_knee(problem), len(problem.names)
        weights = lattice(q)
        weights = np.resize(weights, (-(-len(weights) // 64), 64, q))
        rival = np.fmin(snee.find_knee(problem, method="direct").mcf, least_mcf(problem, weights))
        if not knee.success or np.nan_to_num(knee.mcf, nan=np.inf) > rival * (1 + TOLERANCE):
            worse += 1
            print(f"#{index} {name} {knee.status.name}: {knee.mcf:.6f} against {rival:.6f}")
        better += bool(knee.mcf < rival * (1 - TOLERANCE))
    print(f"{count} {family}: worse on {worse}, better on {better}, by {TOLERANCE:g}", flush=True)
    return worse


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--problems", type=int, default=216, help="of each family")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", snee.SneeWarning)
    families = options.families or FAMILIES
    return int(sum(compare(family, options.problems, options.seed) for family in families) > 0)


if __name__ == "__main__":
    sys.exit(main())
