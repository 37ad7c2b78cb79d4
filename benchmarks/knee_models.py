"""Seeded, constrained models of three to five objectives, with made-up data.

Each function takes a random generator and returns `problem(t)`, whose data moves along a line as t
does. The data is in `args`, so all the problems of one function share their compiled programs.
"""

import jax
import jax.numpy as jnp
import numpy as np

import snee_jax as snee

SECTORS = np.eye(6)[np.repeat(range(6), [2, 3, 2, 2, 2, 1])].T
ESG = np.array([38, 41, 72, 85, 74, 58, 61, 70, 63, 67, 71, 80.0])
YIELD = np.array([3.4, 4.1, 0.5, 0.8, 0.03, 2.3, 2.6, 3.0, 5.5, 3.1, 2.4, 2.9]) / 100


def along(data, direction, t):
    return jax.tree.map(lambda start, step: start + t * step, data, direction)


def rebalancing(rng):
    """Risk, return and turnover of five assets. Its MCF has flat stretches and tied norms."""
    root = rng.normal(size=(5, 5))
    cov = root @ root.T / 5 + 0.05 * np.eye(5)
    data = (rng.uniform(0, 1, 5), rng.dirichlet(np.ones(5)))
    drift, trade = rng.normal(size=5), 0.3 * rng.normal(size=5)

    def problem(t):
        return snee.Problem(
            lambda x, mean, held: [x @ cov @ x, -mean @ x, jnp.abs(x - held).sum()],
            np.full(5, 0.2),
            args=along(data, (drift, trade - trade.mean()), t),
            equalities=lambda x, *_: x.sum() - 1,
            bounds=(0, 0.4),
        )

    return problem


def daily_returns(rng, days=755):
    """Of twelve stocks in six sectors."""
    beta = np.array([0.9, 0.9, 1.2, 1.1, 1.7, 1.1, 1.3, 0.5, 0.6, 0.5, 0.5, 0.6])
    mean = np.array([9, 8, 18, 17, 35, 12, 9, 6, 3, 6, 7, 8]) / 25_200
    own = np.array([15, 15, 15, 13, 35, 12, 16, 12, 18, 10, 11, 18]) / 100 / 252**0.5
    market = 0.007 * rng.standard_t(5, (days, 1))
    sectors = 0.006 * rng.normal(size=(days, 6)) @ SECTORS
    return mean + beta * market + sectors + own * rng.normal(size=(days, 12))


def stocks(rng, q=3):
    """Risk, return and two scores, with caps on stocks and sectors. Its local knees are many."""
    returns = daily_returns(rng)
    cov = 252 * np.cov(returns.T)
    data = (252 * returns.mean(0), np.full(6, 0.35))
    direction = (0.1 * rng.normal(size=12), 0.1 * rng.normal(size=6))

    def problem(t):
        model = snee.Problem(
            lambda w, mean, _: [jnp.sqrt(w @ cov @ w), -mean @ w, -ESG @ w, -YIELD @ w][:q],
            np.full(12, 1 / 12),
            args=along(data, direction, t),
            inequalities=lambda w, _, caps: SECTORS @ w - caps,
            equalities=lambda w, *_: w.sum() - 1,
            bounds=(0, 0.25),
        )
        return snee.normalize(model)

    return problem


def stocks_with_yield(rng):
    return stocks(rng, 4)


def district(gas_price, power_price, grid_co2, demand, biomass_cap, nox_cap):
    """Heat from gas, a heat pump, biomass and the sun: its cost, its CO₂ and its land."""

    def objectives(x, prices, grid_co2, _):
        gas, pump, biomass, solar = x
        fuel = prices[0] / 0.9 * gas + prices[1] / 3 * pump + 38 * biomass + 30 * solar
        cost = fuel + np.array([0.05, 0.45, 0.3, 1.5]) @ x**2
        co2 = 0.22 * gas + 0.0004 * gas**2 + grid_co2 / 3 * pump + 0.03 * biomass + 0.01 * solar
        land = 2 * biomass + 0.02 * biomass**2 + 1.5 * solar + 0.05 * solar**2 + 0.1 * pump
        return [cost, co2, land]

    return snee.Problem(
        objectives,
        np.full(4, 25.0),
        args=((gas_price, power_price), grid_co2, (demand, biomass_cap, nox_cap)),
        equalities=lambda x, *data: x.sum() - data[2][0],
        inequalities=lambda x, *data: [x[2] - data[2][1], 0.2 * x[0] + 0.4 * x[2] - data[2][2]],
        bounds=(0, [90, 60, 70, 30]),
    )


def heat(rng):
    """In round numbers. The clean sources can just meet the demand: a degenerate corner."""
    biomass = 4.0 * rng.integers(5, 9)
    data = (rng.uniform(40, 70), rng.uniform(70, 160), rng.uniform(0.2, 0.5), 90 + biomass, biomass)
    direction = (*rng.normal(size=2), 0.0, 0.0, 10.0)
    nox_cap = float(rng.integers(14, 24))
    return lambda t: snee.normalize(district(*along(data, direction, t), nox_cap))


def redundant(rng):
    """Five distances in a polytope. Each side is stated twice, and one more follows from two."""
    sides = rng.integers(-2, 3, (3, 6)).astype(float)
    data = (rng.normal(size=(5, 6)), rng.integers(1, 3, 3) / 2)
    direction = (rng.normal(size=(5, 6)), rng.normal(size=3))
    stretch = rng.uniform(0.3, 2, (5, 6))

    def inequalities(x, _, limits):
        excess = sides @ x - limits
        return [excess, 2 * excess, excess[0] + excess[1]]

    def problem(t):
        return snee.Problem(
            lambda x, aims, _: (stretch * (x - aims) ** 2).sum(1),
            np.zeros(6),
            args=along(data, direction, t),
            inequalities=inequalities,
            bounds=(-1, 1),
        )

    return problem


FAMILIES = {
    family.__name__: family for family in (rebalancing, stocks, stocks_with_yield, heat, redundant)
}
