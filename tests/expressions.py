"""Random expressions in the operations that are restated, on data with zeros, ties and gaps."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

N = 6
KNOTS = np.array([-2.1, -0.9, 0, 0.4, 1.1, 2.6], np.float32)


@jax.custom_jvp
def bisected(y):
    """The root of r³ + r = y. Its body has no derivative."""

    def halve(_, ends):
        middle = sum(ends) / 2
        low = middle**3 + middle < y
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    return lax.fori_loop(0, 4, halve, (jnp.full_like(y, -3), jnp.full_like(y, 3)))[0]


bisected.defjvps(lambda change, root, _: change / (3 * root**2 + 1))


@jax.custom_vjp
def pulled(a, b):
    return lax.stop_gradient(a * jnp.roll(b, 1))


pulled.defvjp(
    lambda a, b: (pulled(a, b), (a, b)),
    lambda saved, c: (c * jnp.roll(saved[1], 1), jnp.roll(c * saved[0], -1)),
)


def spread(values):
    return jnp.resize(values, N)


def rows(values):
    return values.reshape(2, -1)


def finite(values, other):
    return jnp.where(jnp.isfinite(values), values, other)


def kinked_pass(state, inputs):
    a, b, weight = inputs
    state = jnp.where(state > 0, weight * state / 3, state / 2) + jnp.stack([a, b, state / 2]).max()
    return state, jnp.hypot(state, b) + jnp.maximum(weight, 1)


def tails(a, b):
    least = spread(jnp.sort(rows(b), descending=True)[:, 1:].mean(1))
    return lax.top_k(a, 3)[0].sum() * least + b[jnp.argsort(-b)[:2]].sum() + jnp.sort(b)[0]


# Each takes two vectors that depend on x, and the data, and gives a third.
OPERATIONS = {
    "product": lambda a, b, d: a * jnp.roll(b, 1) + d["shift"],
    "curve": lambda a, b, d: jnp.sin(a) + jax.nn.softplus(b),
    "scale": lambda a, b, d: d["weight"] * a - b / 2,
    "mask": lambda a, b, d: jnp.where(d["mask"], a, b),
    "gather": lambda a, b, d: a[d["index"]] * b,
    "scatter": lambda a, b, d: b.at[d["index"]].add(a * a).at[::4].set(a[:2]),
    "segments": lambda a, b, d: jax.ops.segment_sum(a * b, d["index"], N),
    "abs": lambda a, b, d: jnp.abs(a - d["shift"]) * b,
    "missing": lambda a, b, d: finite(jnp.abs(a - d["gaps"]), b),
    "maximum": lambda a, b, d: jnp.maximum(a, b) + jnp.minimum(a, d["weight"] * b),
    "tie": lambda a, b, d: jnp.maximum(a, a) + jnp.abs(0 * b),
    "clip": lambda a, b, d: jnp.clip(a, -d["limit"], d["limit"]),
    "clamp": lambda a, b, d: lax.clamp(a, b / 2, a + 1 + d["weight"]),
    "activations": lambda a, b, d: jax.nn.leaky_relu(a) + jax.checkpoint(jax.nn.relu6)(b),
    "max": lambda a, b, d: spread(rows(a).max(1)) + spread(rows(b).min(0)),
    "largest size": lambda a, b, d: spread(jnp.abs(rows(a)).max(1)) + jnp.linalg.norm(b, np.inf),
    "masked min": lambda a, b, d: spread(rows(a).min(1, where=rows(d["mask"]), initial=10.0)),
    "open max": lambda a, b, d: finite(spread(rows(a - d["limit"]).max(1)), b),
    "max of gaps": lambda a, b, d: finite(spread(rows(a + d["gaps"]).max(1)), b),
    "running": lambda a, b, d: lax.cummax(a) - lax.cummin(b, reverse=True),
    "masked running": lambda a, b, d: finite(lax.cummax(jnp.where(d["mask"], a, -np.inf)), b),
    "norm": lambda a, b, d: spread(jnp.linalg.norm(rows(a), axis=1)) + jnp.hypot(a, b),
    "weighted norm": lambda a, b, d: b * jnp.sqrt((d["weight"] * a**2).sum() + b[0] ** 2),
    "masked norm": lambda a, b, d: jnp.sqrt(jnp.where(d["mask"], a**2, d["weight"]) + b * b),
    "norm of a part": lambda a, b, d: (jnp.where(a > 0, a**2, 0).sum() + b**2) ** 0.5,
    "norm of gaps": lambda a, b, d: finite(jnp.hypot(a - lax.stop_gradient(d["gaps"]), b), b),
    "nested norms": lambda a, b, d: jnp.sqrt(jnp.linalg.norm(a) ** 2 + jnp.abs(b) ** 2),
    "std": lambda a, b, d: spread(rows(a).std(1)) * b,
    "complex": lambda a, b, d: jnp.abs(a + 1j * jnp.roll(b, 1)),
    "spectrum": lambda a, b, d: jnp.abs(jnp.fft.fft(a)) ** 2 / N + jnp.sign(a + 1j * b).real,
    "mapped complex": lambda a, b, d: lax.map(jnp.abs, lax.complex(a, b[::-1])),
    "two lines": lambda a, b, d: jnp.where(a > 0, d["weight"] * a + d["shift"], -a / 2),
    "steep line": lambda a, b, d: jnp.where(a > 0.1, jnp.where(a > 0, a, 1e9 * a), b),
    "open line": lambda a, b, d: 1 / jnp.where(a > 0, a + 1, np.inf),
    "swap": lambda a, b, d: jnp.where(a < b, a, b) + jnp.where(a > d["limit"], d["limit"], a),
    "bisection": lambda a, b, d: bisected(a * b),
    "pullback": lambda a, b, d: pulled(a, b),
    "loop": lambda a, b, d: lax.scan(lambda s, v: (jnp.abs(s / 2 + v), s * v), b[0], a)[1],
    "kinked loop": lambda a, b, d: lax.scan(kinked_pass, 0.5, (a, b, d["weight"]), reverse=True)[1],
    "nested loops": lambda a, b, d: spread(lax.map(partial(lax.map, jax.nn.relu), rows(a - b))),
    "accumulate": lambda a, b, d: jnp.maximum.accumulate(a) * jnp.minimum.accumulate(b),
    "table": lambda a, b, d: jnp.interp(a, KNOTS, d["shift"]) + jnp.interp(KNOTS, KNOTS / 2, b),
    "table with steps": lambda a, b, d: jnp.interp(a, KNOTS[[0, 1, 1, 2, 4, 5]], b),
    "table's ends": lambda a, b, d: jnp.interp(a, KNOTS / 4, d["weight"], "extrapolate", 2.0),
    "other ends": lambda a, b, d: jnp.interp(a, KNOTS / 4, d["weight"], b[0], "extrapolate"),
    "tables": lambda a, b, d: jax.vmap(jnp.interp, (0, None, 0))(a, KNOTS, jnp.outer(b, KNOTS**2)),
    "tariff": lambda a, b, d: jnp.where(a > d["shift"], d["weight"], 0.5) * a,
    "tariff's sum": lambda a, b, d: b * (jnp.where(2 * a < 0, d["weight"], 2) @ a),
    "pinball": lambda a, b, d: (d["weight"] - (a < 0)) * a + b / jnp.where(b >= 0, 2, 0.5),
    "priced size": lambda a, b, d: jnp.where(a < d["shift"], d["weight"], 3) * jnp.abs(a),
    "p-norm": lambda a, b, d: spread(jnp.linalg.norm(rows(a), 3, axis=1)) + jnp.linalg.norm(b, 1.5),
    "power mean": lambda a, b, d: jnp.mean(d["weight"] * a**8 + b**8) ** (1 / 8) + b,
    "odd powers": lambda a, b, d: jnp.cbrt(d["weight"] @ a**3 + b**3),
    "cusp": lambda a, b, d: jnp.abs(a) ** 0.8 + jnp.sqrt(jnp.hypot(a, b)),
    "tails": lambda a, b, d: tails(jnp.where(d["mask"] | (np.arange(N) < 4), a, -np.inf), b),
    "branch": lambda a, b, d: lax.cond(d["mask"][0], jnp.multiply, jnp.maximum, a, b),
}


# JAX cannot run a pullback forwards.
REFERENCES = OPERATIONS | {"pullback": lambda a, b, d: a * jnp.roll(b, 1)}


def expression(names, seed, operations=OPERATIONS):
    """A function of x and the data, in which each operation takes earlier results."""
    rng = np.random.default_rng(seed)
    choices = [(count + 1, rng.integers(count + 2)) for count in range(len(names))]

    def function(x, data):
        values = [x[N:], x[:N]]
        for name, (a, b) in zip(names, choices, strict=True):
            values.append(operations[name](values[a], values[b], data) + values[0] / 4)
        return values[-1]

    return function


def draw(rng, dtype):
    def sometimes(values, *specials):
        chosen = rng.random(N) < rng.choice([0, 0.4, 0.9])
        return np.where(chosen, rng.choice(specials, N), values).astype(dtype)

    return {
        "shift": sometimes(rng.normal(size=N), 0),
        "weight": sometimes(rng.uniform(0.2, 2, N), 0, 1),
        "limit": sometimes(rng.uniform(0.2, 2, N), np.inf),
        "gaps": sometimes(rng.normal(size=N), np.nan, np.inf, -np.inf),
        "mask": rng.random(N) < rng.choice([0.1, 0.5, 0.9]),
        "index": rng.integers(N, size=N, dtype=np.int32),
    }
