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


def knee_of(build):
    jax.config.update("jax_enable_x64", True)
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


def three_objectives(path, shown=False):
    problem = snee.normalize(long_only(*in_percent(path), 3))
    assert snee.find_knee(problem).success
    if shown:
        snee.explore(problem)
        snee.plot.overview(problem)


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
    "Portfolio, 3 objectives and 31 assets, in float32": three_objectives,
    "The portfolio, then `explore` and `plot.overview`": lambda path: three_objectives(path, True),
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
