"""The ranges of `normalize`, on models whose objectives have many minimisers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import snee_jax as snee
from benchmarks import nonconvex


def wing():
    """Hoburg and Abbeel (2014). At the least stall speed most of its variables are free."""

    def inequalities(x):
        aspect, area, speed, weight, reynolds, drag, lift, friction, structure, stall = x
        bending = 8.71e-5 * 3.8 / 0.12 * aspect**1.5 * jnp.sqrt(4940 * weight * area)
        return [
            0.031 / area + 2.46 * friction + lift**2 / (0.95 * np.pi * aspect) - drag,
            45.24 * area + bending - structure,
            reynolds - 1.23 / 1.78e-5 * speed * jnp.sqrt(area / aspect),
            0.074 * reynolds**-0.2 - friction,
            weight - 0.615 * area * lift * speed**2,
            weight - 0.615 * area * 1.5 * stall**2,
            4940 + structure - weight,
        ]

    return snee.Problem(
        lambda x: [0.615 * x[1] * x[5] * x[2] ** 2, x[9]],
        [10, 10, 50, 1e4, 1e6, 0.01, 1, 0.01, 1e3, 20],
        inequalities=inequalities,
        bounds=([1e-6] * 9 + [15], [np.inf] * 9 + [30]),
    )


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-4), (False, 1e-2)])
def test_free_slack_variables_set_no_range(x64, tolerance):
    """The values are CVXPY's, for the geometric program."""
    with jax.enable_x64(x64):
        problem = snee.normalize(wing())
        assert_allclose(problem.scale, [97.888, 15], rtol=tolerance)
        assert_allclose(snee.find_knee(problem).f, [311.36, 20.562], rtol=tolerance)


@pytest.mark.slow
def test_corners_where_a_sum_of_violations_is_zero():
    """RE33 of Tanabe and Ishibuchi (2020). The values are from every order on a fine grid."""

    def objectives(x):
        inner, outer, force, count = x
        area, volume = outer**2 - inner**2, outer**3 - inner**3
        excess = [20 + inner - outer, force / (3.14 * area) - 0.4]
        excess += [2.22e-3 * force * volume / area**2 - 1]
        excess += [900 - 2.66e-2 * force * count * volume / area]
        time = 9.82e6 * area / (force * count * volume)
        return [4.9e-5 * area * (count - 1), time, jnp.array(excess).clip(min=0).sum()]

    bounds = ([55, 75, 1000, 11], [80, 110, 3000, 20])
    problem = snee.Problem(objectives, [65, 95, 2000, 15], bounds=bounds)
    assert_allclose(snee.normalize(problem).scale, [6.0282, 1.8891, 25], rtol=1e-4)


def test_a_restart_beyond_a_pole_sets_no_range():
    """The variance of x ← (a − k) x + noise, and of k x. Past the pole the formula is negative."""

    def objectives(gain):
        variance = 1 / (1 - (0.9 - gain) ** 2)
        return [variance, gain**2 * variance]

    problem = snee.normalize(snee.Problem(objectives, 0.1, bounds=(-0.5, 2.5)))
    assert_allclose(problem.scale, [1 / 0.19 - 1, 0.81], rtol=1e-6)
    assert 0 < snee.find_knee(problem).x < 0.9


@pytest.mark.slow
def test_every_order_of_a_linear_program_with_ties():
    def corner(prices, order):
        rows, limits = [np.ones(6)], [4]
        for i in order:
            least = optimize.linprog(prices[i], rows, limits, bounds=(0, 1))
            rows, limits = [*rows, prices[i]], [*limits, least.fun + 1e-10]
        return prices @ least.x

    rng = np.random.default_rng(0)
    for _ in range(6):
        prices = rng.permuted(np.tile([-2.0, -1, -1, 0, 0, 1], (4, 1)), axis=1)
        problem = snee.Problem(
            lambda x, prices: prices @ x,
            np.full(6, 0.5),
            args=(prices,),
            inequalities=lambda x, _: x.sum() - 4,
            bounds=(0, 1),
        )
        corners = [corner(prices, order) for order in itertools.permutations(range(4))]
        assert_allclose(snee.normalize(problem).scale, np.ptp(corners, axis=0), rtol=1e-6)


def test_a_tie_that_is_not_broken_warns():
    """Where the first objective is least, the second has its minimum on a kink in a `cond`."""

    def objectives(x):
        kink = jax.lax.cond(x[0] < 2, jnp.abs, jnp.square, x[1])
        return [x[0] ** 2, (x[0] - 1) ** 2 * (1 + 3 * kink) + (x[1] - 1) ** 2]

    with pytest.warns(snee.SneeWarning, match="'f1' has many optima.*too wide or too narrow"):
        snee.normalize(snee.Problem(objectives, [0.9, 0.1]))


@pytest.mark.slow
def test_too_many_local_minima_warn():
    problem = nonconvex.dtlz(3)
    with pytest.warns(snee.SneeWarning, match="`normalize`"):
        snee.normalize(problem.replace(x0=np.random.default_rng(0).uniform(*problem.bounds)))
