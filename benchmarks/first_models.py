"""The first models that users write. As a script, it runs one of them, as a fresh process would,
and prints the number of equations that were compiled.

    python benchmarks/first_models.py CASE [port1.txt]
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import portfolio
from jax.extend.core import jaxprs_in_params

import snee_jax as snee
from snee_jax._runtime import compile

equations = []


def count(jaxpr):
    inner = (body for step in jaxpr.eqns for body in jaxprs_in_params(step.params))
    return len(jaxpr.eqns) + sum(map(count, inner))


def first_call(function, *arguments):
    traced = jax.jit(function).trace(*arguments)
    equations.append(count(traced.jaxpr))
    return jax.block_until_ready(traced.lower().compile()(*arguments))


def in_percent(path):
    mean, cov = portfolio.read(path)
    return 100 * mean, 10_000 * cov


def long_only(forecast, cov, q=2):
    """Risk against return, and against concentration as a third."""
    objectives = [lambda w, _: w @ cov @ w, lambda w, m: m @ w, lambda w, _: w @ w]
    return snee.Problem(
        objectives[:q],
        jnp.full(len(cov), 1 / len(cov)),
        args=(forecast,),
        equalities=lambda w, _: w.sum() - 1,
        bounds=(0, None),
        maximize=1,
    )


def forecasts(mean, size):
    return jnp.asarray(mean + 0.3 * np.random.RandomState(0).standard_normal((size, mean.size)))


def knee_layer(cov, q=2):
    return lambda forecast: snee.find_knee(snee.normalize(long_only(forecast, cov, q))).x


def training_step(layer, mean, cov):
    def loss(forecasts):
        w = jax.vmap(layer)(forecasts)
        return jnp.mean(0.01 * ((w @ cov) * w).sum(1) - w @ mean)

    return jax.value_and_grad(loss)


def battery():
    """A home battery for a day. It loses 5% each way, so its capacity is not a convex limit."""
    hour = np.arange(24.0)
    sun = 3.2 * np.maximum(np.sin(np.pi * (hour - 6) / 12), 0) ** 2
    demand = 0.5 + 0.9 * np.exp(-((hour - 7.5) ** 2) / 3) + 2 * np.exp(-((hour - 19) ** 2) / 6)
    tariff = np.select([hour < 6, (hour >= 16) & (hour < 21)], [0.12, 0.42], 0.25)

    def bill(power):
        bought = demand - sun + power
        return jnp.where(bought > 0, tariff * bought, 0.05 * bought).sum()

    def charge(power):
        return 2 + jnp.where(power > 0, 0.95 * power, power / 0.95).cumsum()

    limits = [lambda p: -charge(p), lambda p: charge(p) - 8, lambda p: 2 - charge(p)[-1]]
    return snee.Problem([bill, lambda p: p @ p], np.zeros(24), inequalities=limits, bounds=(-3, 3))


def drawdown():
    rng = np.random.default_rng(0)
    market, own = rng.standard_normal((120, 1)), rng.standard_t(5, (120, 8)) / 1.29
    returns = np.linspace(1e-4, 1.2e-3, 8) + np.linspace(0.004, 0.02, 8) * (market / 2 + 0.85 * own)

    def deepest(w):
        wealth = (1 + returns @ w).cumprod()
        return (1 - wealth / jax.lax.cummax(wealth)).max()

    return snee.Problem(
        [deepest, lambda w: (returns @ w).mean()],
        np.full(8, 1 / 8),
        equalities=lambda w: w.sum() - 1,
        bounds=(0, 1),
        maximize=1,
    )


def spectrum():
    """A symmetric low-pass filter, whose gain comes from an FFT."""
    frequencies = np.linspace(0, 1, 129)

    def errors(taps):
        gain = abs(jnp.fft.rfft(jnp.append(taps[:0:-1], taps), 256))
        return jnp.stack(
            [abs(gain[frequencies <= 0.12] - 1).max(), gain[frequencies >= 0.24].max()]
        )

    start = 0.18 * np.sinc(0.18 * np.arange(11))
    return snee.Problem(errors, start, inequalities=lambda taps: errors(taps) - 0.2)


def spring():
    """A helical spring: its mass, its rate and its stress. It is not convex."""

    def stress(x):
        index = x["D"] / x["d"]
        wahl = (4 * index - 1) / (4 * index - 4) + 0.615 / index
        return wahl * 3200 * x["D"] / (np.pi * x["d"] ** 3)

    return snee.Problem(
        {
            "mass": lambda x: 7.85e-3 * np.pi**2 / 4 * x["d"] ** 2 * x["D"] * (x["n"] + 2),
            "rate": lambda x: 79e3 * x["d"] ** 4 / (8 * x["D"] ** 3 * x["n"]),
            "stress": stress,
        },
        x0={"d": 5.0, "D": 35.0, "n": 8.0},
        inequalities={
            "stress": lambda x: stress(x) - 700,
            "tight": lambda x: 4 - x["D"] / x["d"],
            "loose": lambda x: x["D"] / x["d"] - 12,
            "length": lambda x: (x["n"] + 2) * x["d"] - 90,
        },
        bounds=({"d": 2, "D": 15, "n": 3}, {"d": 8, "D": 60, "n": 20}),
    )


def sitting(model):
    """What a user tries with one model: its knee, two limits, a target, the page and the plot."""
    problem = snee.normalize(model)
    knee = snee.find_knee(problem)
    results = [snee.find_knee(problem, limits={0: s * float(knee.f[0])}) for s in (1.5, 0.97)]
    results += [knee, snee.find_knees(problem)[0], snee.solve_target(problem)]
    snee.explore(problem, knee=knee)
    snee.plot.overview(problem, knee)
    assert all(result.success for result in results)


def knee_of(build, x64=True):
    jax.config.update("jax_enable_x64", x64)
    assert snee.find_knee(snee.normalize(build())).success


def beam(more=False, cached=False):
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    if cached:
        snee.enable_cache()
    exec(readme.split("```python")[1].split("```")[0], names := {})
    if more:
        snee.plot.overview(problem := snee.normalize(names["beam"]))
        snee.find_knee(problem, scalarization="epsilon")
        snee.pareto_front(problem, scalarization="epsilon")


def three_objectives(path):
    return long_only(*in_percent(path), 3)


def first_step(path, q, size):
    jax.config.update("jax_enable_x64", True)
    mean, cov = in_percent(path)
    first_call(training_step(knee_layer(cov, q), mean, cov), forecasts(mean, size))


def gradient(jitted):
    def loss(centres):
        problem = snee.Problem(lambda x: ((x - centres) ** 2).sum(1), jnp.zeros(2))
        return snee.find_knee(problem).x.sum()

    call = functools.partial(first_call, jax.grad(loss)) if jitted else jax.grad(loss)
    jax.block_until_ready(call(jnp.array([[0, 0], [2, 0], [1, 1.5]])))


CASES = {
    "The README's beam": lambda _: beam(),
    "The same, then `plot.overview`, an ε-knee and an ε-front": lambda _: beam(more=True),
    "The beam again, after `enable_cache()`": lambda _: beam(cached=True),
    "Spring, 3 objectives and not convex, in float32": lambda _: knee_of(spring, False),
    "A sitting with the spring": lambda _: sitting(spring()),
    "Portfolio, 3 objectives and 31 assets, in float32": lambda path: knee_of(
        functools.partial(three_objectives, path), False
    ),
    "A sitting with the portfolio": lambda path: sitting(three_objectives(path)),
    "Battery, 24 variables with kinks": lambda _: knee_of(battery),
    "Drawdown": lambda _: knee_of(drawdown),
    "Filter judged by its FFT": lambda _: knee_of(spectrum),
    "Portfolio's training step under `jit`, 2 objectives": lambda path: first_step(path, 2, 256),
    "Portfolio's training step under `jit`, 3 objectives": lambda path: first_step(path, 3, 8),
    "`jax.grad` through a knee of three distances": lambda _: gradient(False),
    "The same under `jit`": lambda _: gradient(True),
}

if __name__ == "__main__":
    build = compile._Program._build

    def counting(program, leaves):
        executable = build(program, leaves)
        equations.append(count(program.nested.trace(*leaves).jaxpr))
        return executable

    compile._Program._build = counting
    CASES[sys.argv[1]](sys.argv[-1])
    print(sum(equations))
