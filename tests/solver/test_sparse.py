"""Every call on the sparse path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference
from numpy.testing import assert_allclose
from scipy import optimize, sparse

import snee_jax as snee
from benchmarks.applications import oscillator, tail_risk
from snee_jax._model.problem import traced


def test_oscillator():
    assert_allclose(snee.find_knee(oscillator(2_000)).f, [1.31906471, 1.55697233], rtol=1e-5)


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        solution = snee.solve(oscillator(200), [1, 1])
    assert solution.f.dtype == np.float32
    assert_allclose(solution.f, [1.3458237, 1.5564204], rtol=1e-4)


def test_a_linear_program_with_a_tied_end():
    returns = np.linspace(0, 0.01, 8) + np.linspace(0.01, 0.05, 8) * np.random.default_rng(
        0
    ).normal(size=(200, 8))
    costs = np.array([[*np.zeros(8), 1, *np.full(200, 0.1)], [*-returns.mean(0), *np.zeros(201)]])

    def least(weights):
        below = -np.column_stack([returns, np.ones(200), np.eye(200)])
        bounds = [(0, None)] * 8 + [(None, None)] + [(0, None)] * 200
        return (
            costs
            @ optimize.linprog(
                weights @ costs, below, np.zeros(200), [np.arange(209) < 8], [1], bounds
            ).x
        )

    ranges = np.ptp([least(np.array(weights)) for weights in ([1, 0], [1e-4, 1])], axis=0)
    problem = snee.normalize(tail_risk(returns))
    assert_allclose(problem.scale, ranges, rtol=1e-7)
    assert_allclose(snee.find_knee(problem).f * np.array([1, -1]), least(1 / ranges), rtol=1e-7)


SIDE = 10
LINE = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
LAPLACIAN = sparse.kronsum(LINE, LINE).toarray()
TARGETS = np.random.default_rng(0).normal(size=(3, SIDE**2))


def plate(targets):
    """A two-dimensional grid, with every equation stated twice, and a budget that never binds."""

    def objectives(x, targets):
        return ((x["heat"] - targets) ** 2).sum(1) + x["source"] @ x["source"]

    def equalities(x, _):
        return [LAPLACIAN @ x["heat"] - x["source"]] * 2

    x0 = dict.fromkeys(("heat", "source"), np.zeros(SIDE**2))
    return snee.Problem(
        objectives,
        x0,
        args=(targets,),
        equalities=equalities,
        inequalities=lambda x, _: x["source"].sum() - 1e3,
    )


def heat(weights, targets=TARGETS):
    return np.linalg.solve(np.eye(SIDE**2) + LAPLACIAN @ LAPLACIAN, targets.T @ weights.T).T


@pytest.mark.slow
def test_a_search_and_its_derivative_with_dependent_rows():
    def weights(stretch):
        knee = snee.find_knee(plate(TARGETS * jnp.array([[stretch], [1], [1]])), starts=[1, 1, 1])
        return knee.weights, knee

    run = jax.jit(lambda stretch: jax.jvp(weights, (stretch,), (1.0,), has_aux=True))
    _, slope, knee = run(np.float64(1))
    assert knee.success and traced(plate(TARGETS)).sparsity is not None
    assert_allclose(knee.x["heat"], heat(np.asarray(knee.weights)), atol=1e-9)
    assert_allclose(knee.mcf, 1, atol=1e-8)
    assert_allclose(
        slope, central_difference(lambda stretch: run(stretch)[0], 1.0, 1e-3), rtol=1e-4
    )


@pytest.mark.slow
def test_a_front_and_the_epsilon_form():
    problem = plate(TARGETS)
    front = snee.pareto_front(problem, 3)
    assert_allclose(front.x["heat"], heat(np.asarray(front.weights)), atol=1e-9)
    inner = np.argmax(np.asarray(front.weights).min(1))
    assert_allclose(snee.solve_epsilon(problem, front.f[inner, 1:]).weights, [1 / 3] * 3, atol=1e-7)


@pytest.mark.slow
def test_vmap_and_grad():
    def final(start):
        return snee.solve(oscillator(40, start), [1, 1]).f.sum()

    starts = 0.5 + np.array([0, -1e-4, 1e-4])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(starts)
    assert_allclose(slopes[0], (values[2] - values[1]) / 2e-4, rtol=1e-6)


def test_a_saddle_is_left_and_infeasibility_is_named():
    def problem(radius):
        return snee.Problem(
            lambda x, _: [-(x[:, 0] ** 2).sum(), (x[:, 1] ** 2).sum()],
            np.zeros((100, 2)),
            args=(radius,),
            inequalities=lambda x, radius: (x**2).sum(1) - radius,
        )

    assert_allclose(np.abs(snee.solve(problem(4.0), [1, 1]).x), [[2, 0]] * 100, atol=1e-9)
    with pytest.warns(snee.SneeWarning, match="INFEASIBLE"):
        snee.solve(problem(-1.0), [1, 1])
