"""Sorts, tables, tariffs and p-norms, each as its users write it for us and for CVXPY."""

import jax
import jax.numpy as jnp
import numpy as np
from kinked import _compare
from measure import table

import snee_jax as snee


def tail_risk(cp, spelling):
    rng = np.random.default_rng(0)
    shocks = 0.5 * rng.standard_normal((240, 1)) + 0.85 * rng.standard_t(5, (240, 8)) / 1.29
    returns = np.linspace(1e-4, 1.2e-3, 8) + np.linspace(0.004, 0.02, 8) * shocks

    def objectives(x):
        gains = returns @ x[0]
        if spelling == "sort":
            return [-jnp.sort(gains)[:12].mean(), -gains.mean()]
        return [x[1] + jnp.maximum(-gains - x[1], 0).sum() / 12, -gains.mean()]

    start, bounds = (np.full(8, 1 / 8), 0.0), ((0, None), None)
    if spelling == "sort":
        start, bounds = start[:1], (0, None)
    ours = snee.Problem(objectives, start, equalities=lambda x: x[0].sum() - 1, bounds=bounds)
    w = cp.Variable(8, nonneg=True)
    return ours, [cp.sum_largest(-returns @ w, 12) / 12, -returns.mean(0) @ w], [cp.sum(w) == 1]


def dispatch(cp):
    output = np.array([0.0, 30, 60, 100])
    fuel = np.array([[0.0, 36, 84, 170], [0, 54, 117, 215], [0, 75, 156, 280]])
    linear, square = np.array([0.9, 0.5, 0.2]), np.array([0.002, 0.002, 0.001])
    ours = snee.Problem(
        [
            lambda p: sum(jnp.interp(p[i], output, fuel[i]) for i in range(3)),
            lambda p: linear @ p + square @ p**2,
        ],
        np.full(3, 50.0),
        equalities=lambda p: p.sum() - 150,
        bounds=(0, 100),
    )
    assert ours.is_convex
    p, slopes = cp.Variable(3, nonneg=True), np.diff(fuel) / np.diff(output)
    burnt = sum(cp.max(fuel[i, :3] + cp.multiply(slopes[i], p[i] - output[:3])) for i in range(3))
    return ours, [burnt, linear @ p + square @ p**2], [cp.sum(p) == 150, p <= 100]


def battery(cp, looped=False, exact_cap=False):
    """Losses make the level concave in the power, so a cap on the level is not convex.

    The convex model caps an affine bound on the level, and CVXPY gets the same model. With the
    exact cap CVXPY gets a relaxation, which may charge and discharge at once. At the knee it does
    not.
    """
    hour = np.arange(24.0)
    load = 0.5 + 0.9 * np.exp(-((hour - 7.5) ** 2) / 3) + 2 * np.exp(-((hour - 19) ** 2) / 6)
    load -= 3.2 * np.clip(np.sin((hour - 6) * np.pi / 12), 0, None) ** 2
    buy, sell = np.where((hour >= 16) & (hour < 21), 0.42, np.where(hour < 6, 0.12, 0.25)), 0.05

    def stored(power):
        return jnp.where(power > 0, 0.95 * power, power / 0.95)

    def level(power):
        if looped:
            return jax.lax.scan(lambda level, p: (level + stored(p),) * 2, 2.0, power)[1]
        return 2 + jnp.cumsum(stored(power))

    def highest(power):
        return level(power) if exact_cap else 2 + jnp.cumsum(0.95 * power)

    ours = snee.Problem(
        [lambda p: (jnp.where(load + p > 0, buy, sell) * (load + p)).sum(), lambda p: p @ p],
        np.zeros(24),
        inequalities=[lambda p: -level(p), lambda p: highest(p) - 8, lambda p: 2 - level(p)[-1]],
        bounds=(-3, 3),
        scale=[2.7977, 28.846],
    )
    assert ours.is_convex != exact_cap
    if exact_cap:
        charge, discharge = cp.Variable(24, nonneg=True), cp.Variable(24, nonneg=True)
        p = charge - discharge
        held = top = 2 + cp.cumsum(0.95 * charge - discharge / 0.95)
    else:
        p = cp.Variable(24)
        held = 2 + cp.cumsum(cp.minimum(0.95 * p, p / 0.95))
        top = 2 + cp.cumsum(0.95 * p)
    bill = cp.sum(cp.maximum(cp.multiply(buy, load + p), sell * (load + p)))
    return ours, [bill, cp.sum_squares(p)], [held >= 0, top <= 8, held[-1] >= 2, cp.abs(p) <= 3]


def radiotherapy(cp):
    x, y = (v.ravel() for v in np.meshgrid(*[np.linspace(-1, 1, 20)] * 2))
    angles, offsets = np.arange(5) * 2 * np.pi / 5, np.linspace(-0.35, 0.35, 6)
    beams = [(np.cos(angle), np.sin(angle), offset) for angle in angles for offset in offsets]
    decay = [((c * y - s * x - o) / 0.1) ** 2 + 0.4 * (c * x + s * y + 1) for c, s, o in beams]
    dose = np.exp(-np.stack(decay, 1))
    dose[dose < 1e-3] = 0
    target, organ = dose[x**2 + y**2 < 0.12], dose[(x - 0.5) ** 2 + y**2 < 0.05]
    ours = snee.Problem(
        lambda w: [jnp.mean((target @ w - 60) ** 2), jnp.mean((organ @ w) ** 8) ** (1 / 8)],
        np.full(30, 10.0),
        bounds=(0, None),
        scale=[1180.1, 55.610],
    )
    w = cp.Variable(30, nonneg=True)
    misfit = cp.sum_squares(target @ w - 60) / len(target)
    return ours, [misfit, cp.pnorm(organ @ w, 8) / len(organ) ** (1 / 8)], []


def spellings(_):
    """Where a corner has ties, which one solve by CVXPY cannot break, the ranges are given."""
    import cvxpy as cp

    table("Normalised knee", "Compile", "Ours", "CVXPY with Clarabel")
    _compare(cp, "Worst 12 of 240 days, by `sort`", *tail_risk(cp, "sort"))
    _compare(cp, "The same, by `maximum`", *tail_risk(cp, "maximum"))
    _compare(cp, "Dispatch, by `interp`", *dispatch(cp))
    _compare(cp, "Battery, price times amount, scaled by hand", *battery(cp))
    _compare(cp, "The same, with a `scan`", *battery(cp, looped=True))
    _compare(cp, "The same, with a cap that is not convex", *battery(cp, exact_cap=True))
    _compare(cp, "Radiotherapy, an 8-norm, scaled by hand", *radiotherapy(cp))
