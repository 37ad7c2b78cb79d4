"""Sorts, tables, tariffs, loops and p-norms, against closed forms and other spellings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import snee_jax as snee

RETURNS = np.random.default_rng(0).normal([0.01, 0.02, 0.04], [0.02, 0.05, 0.1], (40, 3))


def sorted_cvar(returns):
    return snee.Problem(
        lambda w: [-jnp.sort(returns @ w)[:4].mean(), (returns @ w).mean()],
        np.full(3, 1 / 3),
        equalities=lambda w: w.sum() - 1,
        bounds=(0, 1),
        maximize=1,
    )


def by_linear_program(returns, weights):
    """Its variables are w, the level, and each day's loss beyond that."""
    days = len(returns)
    prices = np.r_[-weights[1] * returns.mean(0), weights[0], np.full(days, weights[0] / 4)]
    beyond = np.c_[-returns, -np.ones(days), -np.eye(days)]
    bounds = [(0, 1)] * 3 + [(None, None)] + [(0, None)] * days
    w = optimize.linprog(prices, beyond, np.zeros(days), [np.arange(days + 4) < 3], [1], bounds).x
    return np.array([-np.sort(returns @ w[:3])[:4].mean(), (returns @ w[:3]).mean()])


@pytest.mark.slow
@pytest.mark.parametrize("weights", [[0.2, 0.8], [0.0, 1.0]])
def test_a_sorted_cvar_and_its_derivative(weights):
    """With no weight on it, the level is arbitrary."""
    move = np.random.default_rng(1).normal(size=RETURNS.shape) / 100
    f, change = jax.jvp(lambda r: snee.solve(sorted_cvar(r), weights).f, (RETURNS,), (move,))
    assert_allclose(f, by_linear_program(RETURNS, weights))
    expected = central_difference(
        lambda h: by_linear_program(RETURNS + h * move, weights), np.zeros(1)
    )
    assert_allclose(change, expected.ravel(), rtol=1e-5)


def penalties(x):
    return (
        jnp.interp(x[0], np.array([-9.0, 0, 1, 9]), np.array([9.0, 0, 1, 25]))
        + jnp.where(x[1] > 0, 2, 0.5) * x[1]
        + jax.lax.scan(lambda total, v: (total + jnp.abs(v - 1), None), 0.0, x[2:4])[0]
        + jnp.mean(x[4:6] ** 4) ** 0.25
        + jnp.abs(x[6]) ** 0.8
    )


def nearest(target):
    """The proximal point."""
    problem = snee.Problem([lambda x: ((x - target) ** 2).sum() / 2, penalties], np.full(7, 0.1))
    solution = snee.solve(problem, [1, 1])
    return jnp.where(solution.success, solution.x, jnp.nan)


TIP = 2**-0.25 * np.array([1, -2]) / np.linalg.norm([1, -2], 4 / 3)  # on the dual norm's sphere


@pytest.mark.slow
def test_each_kink_holds_up_to_its_weight():
    x = nearest(np.r_[3.9, 1.9, 0.1, 1.9, 0.999 * TIP, 0.2])
    assert_allclose(x, [1, 0, 1, 1, 0, 0, 0], rtol=1e-14)
    x = nearest(np.r_[4.5, 0.4, -0.5, 2.5, 1.001 * TIP, 0])
    assert_allclose(x[:4], [1.5, -0.1, 0.5, 1.5])
    assert_array_equal(np.sign(x[4:]), [1, -1, 0])


@pytest.mark.slow
def test_their_derivatives_agree_with_differences():
    target = np.r_[3.0, 3.0, 0.5, 4.0, 3 * TIP, 0.1]
    assert_allclose(jax.jacfwd(nearest)(target), central_difference(nearest, target), atol=1e-7)
