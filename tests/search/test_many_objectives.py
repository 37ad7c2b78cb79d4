"""Knees of three or more objectives under constraints: ties, slivers and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee
from benchmarks import knee_models
from snee_jax._search.ranking import has_tie


def summary(problem):
    knee = snee.find_knee(problem)
    return jnp.concatenate([knee.x, knee.weights, knee.mcf[None]])


def one_sided(function, step=1e-4):
    """A flat knee is known to about 1e-7, which would show in the quotient of a shorter step."""
    return [(function(side) - function(0.0)) / side for side in (-step, step)]


def is_one_sided_derivative(function):
    _, slope = jax.jvp(function, (0.0,), (1.0,))
    return any(np.allclose(slope, side, rtol=1e-2, atol=2e-3) for side in one_sided(function))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seeds"),
    [
        ("rebalancing", [*range(12), 19, 46]),
        ("heat", range(6)),
        ("redundant", range(6)),
    ],
)
def test_the_derivative_of_a_knee_is_a_one_sided_one(family, seeds):
    for seed in seeds:
        problem = knee_models.FAMILIES[family](np.random.default_rng(seed))
        assert is_one_sided_derivative(lambda t, problem=problem: summary(problem(t))), seed


def test_a_degenerate_vertex_has_a_one_sided_derivative():
    """Cheap and dear supplies just meet the demand, and a third is dearer still."""

    def cost(cap):
        problem = snee.Problem(
            lambda x, _: [np.array([1.0, 2, 5]) @ x, x[2]],
            np.ones(3),
            args=(cap,),
            equalities=lambda x, _: x.sum() - 5,
            inequalities=lambda x, cap: x[0] - cap,
            bounds=(0, [9, 2, 9]),
        )
        return snee.solve(problem, [1, 0]).f[0]

    assert np.isclose(jax.grad(cost)(3.0), [-1, -4]).any()


def test_a_kink_that_repeats_an_equality_has_a_one_sided_derivative():
    def cost(demand):
        problem = snee.Problem(
            lambda x, _: [jnp.abs(x - 1) @ np.array([2.0, 3]), x @ x],
            np.zeros(2),
            args=(demand,),
            equalities=lambda x, demand: x.sum() - demand,
        )
        return snee.solve(problem, [1, 0]).x

    assert_allclose(jax.jacfwd(cost)(2.0), [1, 0], atol=1e-8)


def line(shift):
    """Its MCF is 3 wherever |2x| lies between 1 and 3, and x = (λ₂ − 3λ₃) / 2λ₁ + shift."""
    objectives = lambda x, shift: [(x - shift) ** 2 + shift * x, -x, 3 * x]  # noqa: E731
    return snee.Problem(objectives, 1.0, args=(shift,), bounds=(-9, 9))


@pytest.mark.slow
def test_on_a_flat_stretch_the_weights_are_the_nearest_to_equal():
    knee = snee.find_knee(line(0.0))
    assert_allclose(knee.weights, 1 / 3, atol=1e-7)
    assert_allclose([knee.mcf, knee.x], [3, -1], atol=1e-6)
    assert_allclose(jax.grad(lambda shift: snee.find_knee(line(shift)).x)(0.0), 0.5, atol=1e-6)


def test_a_flat_stretch_that_misses_equal_weights_ends_at_its_nearest_point():
    """The MCF is 3/2 while 2 <= |2x| <= 3, where 2x = (2λ₂ − 3λ₃) / λ₁. So 2λ₁ + 2λ₂ = 3λ₃."""
    knee = snee.find_knee(snee.Problem(lambda x: [x**2, -2 * x, 3 * x], 1.0, bounds=(-9, 9)))
    assert_allclose(knee.mcf, 1.5)
    assert_allclose(knee.weights, [0.3, 0.3, 0.4], atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The knee is at a corner")
def test_round_off_gives_a_sparse_linear_program_no_knee():
    rng = np.random.default_rng(0)
    prices = rng.uniform(-1, 1, (3, 100)) * np.array([[1e3], [1], [30]])
    problem = snee.Problem(
        lambda x: prices @ x,
        np.zeros(100),
        inequalities=lambda x: [jnp.diff(x) - 0.3, x[1:] + x[:-1] - 1.1],
        bounds=(0, None),
        scale=np.abs(prices).sum(1),
    )
    knee = snee.find_knee(problem)
    assert knee.success and knee.at_corner and np.isnan(knee.mcf)
    assert_allclose(knee.weights, 1 / 3)


@pytest.mark.slow
def test_knees_in_slivers_are_found():
    """No row of the grid lies in these knees' critical regions."""
    for seed, least in [(18, 1.1554), (21, 1.0360)]:
        problem = knee_models.stocks(np.random.default_rng(seed))(0.0)
        assert snee.find_knee(problem).mcf < least * 1.001


@pytest.mark.slow
def test_a_descent_ends_once_its_steps_are_round_off():
    """This knee lies in a flat valley, where such steps are accepted and lead nowhere."""
    problem = knee_models.stocks_with_yield(np.random.default_rng(39))
    for shift in (0.0, 1e-9, 2e-9):
        knee = snee.find_knee(problem(shift))
        assert knee.success and len(knee.history.mcf) < 50
        assert knee.mcf == pytest.approx(1.164637, abs=1e-6)


@pytest.mark.slow
def test_round_off_does_not_stop_a_tie_break_along_a_steep_boundary():
    problem = knee_models.rebalancing(np.random.default_rng(31))
    weights = [snee.find_knee(problem(shift)).weights for shift in 1e-8 * np.arange(60)]
    assert np.ptp(weights, axis=0).max() < 2e-5


def test_knees_are_tied_if_they_are_as_good_and_far_apart():
    f = np.array([[0.0, 0], [0.04, 0], [0, 0.06], [1, 1]])
    value = np.log([1.02, 1.02, 1.029, 1.04])
    assert has_tie(value, f, np.ones(2)).tolist() == [True, True, True, False]
    assert not has_tie(value[:2], f[:2], np.ones(2)).any()


@pytest.mark.slow
def test_a_near_tie_is_reported_and_a_lone_knee_is_not():
    knee = snee.find_knee(
        snee.normalize(knee_models.district(63.0, 140.3, 0.42, 120.0, 55.0, 25.0))
    )
    assert knee.is_tied and knee.mcf == pytest.approx(1.024, abs=1e-3)
    assert not snee.find_knee(snee.problems.get("GRV1")).is_tied


@pytest.mark.parametrize("q", [4, pytest.param(12, marks=pytest.mark.slow)])
def test_every_range_of_a_simplex_is_one(q):
    problem = snee.Problem(
        lambda x: x, np.full(q, 1 / q), equalities=lambda x: x.sum() - 1, bounds=(0, None)
    )
    assert_allclose(snee.normalize(problem).scale, 1)
