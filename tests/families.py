"""Problems that take their numbers as `args`, so that many tests share one compiled program."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import snee_jax as snee

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())


def objectives(x, data):
    offsets = x / data["unit"] - data["centres"]
    quadratic = jnp.einsum("ki,kij,kj->k", offsets, data["hessians"], offsets) / 2
    values = quadratic + data["soft"] * jax.nn.softplus(data["slopes"] @ (x / data["unit"]))
    return data["factor"] * values + data["shift"]


def inequalities(x, data):
    z = x / data["unit"]
    return data["strength"] * jnp.stack(
        [(z**2).sum() - data["radius"] ** 2, data["normal"] @ z - 0.3]
    )


def convex_data(seed, q=3, n=3, **changes):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(q, n, n))
    data = {
        "hessians": roots @ roots.transpose(0, 2, 1) / n + 0.3 * np.eye(n),
        "centres": rng.normal(size=(q, n)),
        "slopes": rng.normal(size=(q, n)),
        "radius": rng.uniform(0.5, 0.9) * n**0.5,
        "normal": rng.normal(size=n) / n**0.5,
        "soft": 1.0,
        "unit": np.ones(n),
        "factor": np.ones(q),
        "shift": np.zeros(q),
        "strength": np.ones(2),
    }
    return {key: np.asarray(value, float) for key, value in (data | changes).items()}


def convex(data, constrained=False, x0=None):
    """Strictly convex objectives; if constrained, in a ball, a half-space and a box."""
    limits = {"inequalities": inequalities, "bounds": (-data["unit"], data["unit"])}
    x0 = np.zeros(data["centres"].shape[1]) if x0 is None else x0
    return snee.Problem(objectives, x0, args=(data,), **(limits if constrained else {}))


def distances(x, centres):
    return ((x - centres) ** 2).sum(1)


def points(centres, **options):
    """fᵢ = ‖x − centreᵢ‖². Without constraints x(λ) = λ @ centres."""
    centres = np.asarray(centres, float)
    return snee.Problem(distances, np.zeros(centres.shape[1]), args=(centres,), **options)


def central_difference(function, value, step=1e-5):
    value = np.asarray(value, float)
    steps = step * np.eye(value.size).reshape(value.size, *value.shape)
    columns = [(np.asarray(function(value + h)) - function(value - h)) / (2 * step) for h in steps]
    return np.moveaxis(np.array(columns), 0, -1).reshape(columns[0].shape + value.shape)
