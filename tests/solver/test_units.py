"""In float32, `success` means the same in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee
from benchmarks import units


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    "family",
    [
        name if name == "kinked" else pytest.param(name, marks=pytest.mark.slow)
        for name in units.FAMILIES
    ],
)
def test_rescaled_problems_have_the_plain_answer(family):
    assert {units.outcome(units.FAMILIES[family], seed) for seed in range(1, 24, 2)} == {"right"}


def test_a_variable_in_large_units_leaves_its_kink_at_zero(single):
    size = np.array([1, 1, 1e5])
    problem = snee.Problem(
        lambda y: [((y / size - np.array([3, -4, -3])) ** 2).sum(), jnp.abs(y / size).sum()],
        np.zeros(3),
        equalities=lambda y: (y / size).sum() - 1,
        bounds=(-3 * size, 3 * size),
        scale=[1, 1],
    )
    assert_allclose(snee.find_knee(problem).x / size, [3, -1.5, -0.5], atol=1e-4)


def test_a_matrix_free_quadratic_in_mixed_units(single):
    rng = np.random.default_rng(0)
    size = np.resize([1e-6, 1, 1e6], 300)
    mix = np.eye(300) + 0.02 * rng.normal(size=(300, 300))
    near, far = rng.normal(size=(2, 300))
    problem = snee.Problem(
        lambda y: [((mix @ (y / size - near)) ** 2).sum(), ((y / size - far) ** 2).sum()], size
    )
    exact = np.linalg.solve(mix.T @ mix + np.eye(300), mix.T @ mix @ near + far)
    assert_allclose(snee.solve(problem, [1, 1]).x / size, exact, atol=1e-3)


@pytest.mark.slow
def test_a_limit_on_a_shifted_objective_is_met_or_infeasible(single):
    problem = snee.normalize(
        snee.Problem(
            lambda x: [1e4 * x[1] + x[0] ** 2, (x[0] - 2) ** 2],
            np.array([0.0, 1]),
            bounds=([-np.inf, 1], None),
        )
    )
    for limit in (10000.7, 10000.95):
        knee = snee.find_knee(problem, limits={0: limit})
        assert knee.binding[0] and knee.f[0] == pytest.approx(limit, abs=5e-3)
    with pytest.warns(snee.SneeWarning, match="INFEASIBLE"):
        assert not snee.find_knee(problem, limits={0: 9999.9}).success


@pytest.mark.filterwarnings("ignore:.*INFEASIBLE")
@pytest.mark.slow
def test_a_limit_just_beyond_the_best_is_infeasible(single):
    for seed in range(10):
        aims = np.random.default_rng(seed).normal(size=(2, 3))
        problem = snee.Problem(
            lambda x, aims: ((x - aims) ** 2).sum(1) + 1, np.zeros(3), args=(aims,), scale=[1, 1]
        )
        assert snee.find_knee(problem, limits={1: 0.999}).status == snee.Status.INFEASIBLE
        assert snee.solve_epsilon(problem, [0.999]).status == snee.Status.INFEASIBLE


@pytest.mark.parametrize(("x64", "gap"), [(False, 2.0**-17), (True, 2.0**-40)])
def test_regularisation_does_not_bias_an_ill_conditioned_derivative(x64, gap):
    """Two assets that are nearly one. The knee is inv(2 cov) @ mean."""
    cov = np.array([[1, 1 - gap], [1 - gap, 1]])

    def first(mean):
        objectives = [lambda x, _: x @ cov @ x, lambda x, mean: -mean @ x]
        return snee.solve(snee.Problem(objectives, np.zeros(2), args=(mean,)), [1, 1]).x[0]

    with jax.enable_x64(x64):
        assert_allclose(jax.grad(first)(jnp.ones(2)), np.array([1, -1]) / (4 * gap), rtol=1e-2)


def test_a_derivative_beyond_the_precision_warns_and_names_equalities(single):
    def knee(demand):
        prices, emissions = np.array([3.0, 5, 2, 6]), np.array([0.02, 0.01, 0.05, 0.004])
        problem = snee.Problem(
            lambda x: [prices @ x + 0.002 * x @ x, emissions @ x**2],
            np.full(4, 100.0),
            inequalities=lambda x: (x.sum() - demand) ** 2 - 1e-4,
            bounds=(0, 300),
            scale=[1360.9, 4704.8],
        )
        return snee.find_knee(problem).x

    with pytest.warns(snee.SneeWarning, match="cannot be trusted.*`equalities`"):
        jax.jacfwd(knee)(500.0)


@pytest.mark.slow
def test_an_overflow_names_float64(single):
    """The sum is about 1e-30, so the second derivative of its power is about 1e59."""
    problem = snee.Problem(
        lambda x: [-((x**-30).sum() ** (-1 / 30)), (x @ x) / 40], np.array([10.0, 10.2])
    )
    with pytest.warns(snee.SneeWarning, match="overflow.*float64"):
        snee.solve(problem, [1, 1])
