"""Properties of J and of the knee on random convex problems, and degenerate fronts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference, convex, convex_data, points
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import snee_jax as snee

seeds = st.integers(0, 10_000)


@given(seeds, st.booleans(), st.lists(st.floats(0.05, 2), min_size=3, max_size=3))
@pytest.mark.slow
def test_jacobian_is_the_hessian_of_a_concave_homogeneous_function(seed, constrained, weights):
    problem = convex(convex_data(seed), constrained)
    result = snee.sensitivity(problem, weights)
    jacobian = np.asarray(result.jacobian)
    assert_allclose(jacobian, jacobian.T, atol=1e-10)
    assert np.linalg.eigvalsh(jacobian).max() < 1e-10
    assert_allclose(jacobian @ weights, 0, atol=1e-9)
    numeric = central_difference(lambda w: snee.sensitivity(problem, w).solution.f, weights, 1e-6)
    assert_allclose(jacobian, numeric, rtol=1e-5, atol=1e-6)
    assert result.mcf >= 1


@pytest.mark.filterwarnings("ignore:The knee is at a corner")
@given(seeds, st.booleans(), st.permutations(range(3)))
@pytest.mark.slow
def test_permuting_the_objectives_permutes_the_knee(seed, constrained, order):
    data = convex_data(seed)
    permuted = data | {key: data[key][order] for key in ("hessians", "centres", "slopes")}
    first, second = (
        snee.find_knee(convex(d, constrained).replace(scale=np.ones(3))) for d in (data, permuted)
    )
    assert_allclose(second.mcf, first.mcf, rtol=1e-6)
    assert_allclose(second.f, first.f[np.array(order)], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "constrained"), [(3, False), (3, True), (5, True)])
def test_the_search_is_no_worse_than_sampling(q, constrained):
    weights = np.random.default_rng(0).dirichlet(np.full(q, 0.5), 512)
    sample = jax.jit(jax.vmap(snee.mcf, (None, 0)))
    for seed in range(6):
        problem = convex(convex_data(seed, q), constrained).replace(scale=np.ones(q))
        knee = snee.find_knee(problem)
        assert knee.success and knee.mcf <= sample(problem, weights).min() * (1 + 1e-9)
        assert_allclose(sample(problem, np.broadcast_to(knee.weights, weights.shape))[0], knee.mcf)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_common_factor_changes_nothing(factor):
    plain, scaled = (
        snee.find_knee(convex(convex_data(1, factor=[c] * 3), True).replace(scale=np.ones(3)))
        for c in (1, factor)
    )
    assert_allclose(scaled.x, plain.x, atol=1e-7)
    assert_allclose(scaled.mcf, plain.mcf)


@pytest.mark.parametrize("seed", range(3))
def test_after_normalising_no_unit_or_shift_matters(seed):
    wild = {"factor": [1e-9, 1, 1e9], "shift": [0, 1e5, -1e11], "unit": [1e9, 1e-9, 1]}
    plain, changed = (
        snee.find_knee(snee.normalize(convex(convex_data(seed, **c), True))) for c in ({}, wild)
    )
    assert_allclose(changed.x / np.array(wild["unit"]), plain.x, atol=1e-6)


def test_new_data_compiles_nothing(compilations):
    first = points(np.eye(3, 7), bounds=(-1, 1))  # a shape that no other test has compiled for
    compilations.clear()
    snee.find_knee(first)
    assert 0 < len(compilations) <= 2  # the search and its report
    compilations.clear()
    knee = snee.find_knee(
        points(2 * np.eye(3, 7), bounds=(-3, 3)).replace(x0=np.arange(7.0)), min_weight=0.1
    )
    assert not compilations
    assert_allclose(knee.x, [2 / 3] * 3 + [0] * 4, atol=1e-12)


@pytest.mark.slow
def test_edge_knee_is_reported_and_can_be_forbidden():
    problem = snee.problems.get("VFM1")
    edge, inner = snee.find_knee(problem), snee.find_knee(problem, min_weight=0.1)
    assert edge.on_edge and "An edge knee: f3 has no weight" in repr(edge)
    assert not inner.on_edge
    assert_allclose(inner.weights, [0.45, 0.45, 0.1], atol=1e-8)
    assert_allclose(snee.find_knee(problem, min_weight=1 / 3).weights, [1 / 3] * 3)
    local = snee.find_knee(problem, starts=[0.4, 0.2, 0.4])
    assert_allclose(
        local.history.weights[np.array([0, -1])], [[0.4, 0.2, 0.4], [0.5, 0.5, 0]], atol=1e-8
    )


def test_exchange_rates_are_the_slopes_of_the_front():
    problem = snee.Problem(
        {"cost": lambda x: 50 * x[0] ** 2, "gain": lambda x: -((x[0] - 1) ** 2)},
        [0],
        maximize=["gain"],
        scale=[20, 1],
    )
    knee = snee.find_knee(problem)
    slope = 100 * knee.x[0] / (2 * (1 - knee.x[0]))
    assert_allclose(knee.exchange_rates, [[1, slope], [1 / slope, 1]])


@pytest.mark.slow
def test_ten_objectives():
    stretch = 1 + 0.02 * np.arange(10)
    knee = snee.find_knee(points(np.diag(stretch)))
    offsets = np.diag(stretch) - knee.weights * stretch
    norms = np.linalg.norm(offsets @ offsets.T, axis=0)
    assert_allclose([knee.mcf, norms.max() / norms.min()], 1, atol=1e-8)


@pytest.mark.parametrize(("centres", "x"), [([[0], [1], [1]], 0.5), ([[0], [0.2], [1]], 0.6)])
def test_repeated_objectives_and_more_objectives_than_variables(centres, x):
    # In one variable, column i of J is proportional to the distance from x to centre i.
    knee = snee.find_knee(points(centres))
    distances = np.abs(np.ravel(centres) - x)
    assert_allclose(knee.x, [x], atol=1e-8)
    assert_allclose(knee.mcf, distances.max() / distances.min())


def test_objectives_that_do_not_conflict():
    problem = points([[0.3]] * 3)
    with pytest.warns(snee.SneeWarning, match="corner"):
        knee = snee.find_knee(problem)
    assert knee.at_corner and np.isnan(knee.mcf)
    assert_allclose(knee.x, [0.3])
    with pytest.raises(ValueError, match=r"'f1' has no range.*objectives agree"):
        snee.normalize(problem)


@pytest.mark.slow
def test_linear_problem_has_only_corners():
    problem = snee.Problem(
        lambda x: x * np.array([1, 2, 3]),
        np.zeros(3),
        equalities=lambda x: x.sum() - 1,
        bounds=(0, None),
    )
    with pytest.warns(snee.SneeWarning, match="equal weights"):
        knee = snee.find_knee(problem)
    assert knee.success and knee.at_corner and np.isnan(knee.mcf) and "corner" in repr(knee)
    assert_allclose(knee.x, [1, 0, 0])
    assert_allclose(knee.weights, [1 / 3] * 3)


def test_straight_front():
    problem = snee.Problem(lambda x: [x[0], 1 - x[0]], [0.3], bounds=(0, 1))
    knee = snee.find_knee(problem)
    assert knee.success and knee.mcf == 1 and knee.f.sum() == 1
    with pytest.warns(snee.SneeWarning, match="SINGULAR"):
        assert not snee.sensitivity(problem, [0.5, 0.5]).success
    assert snee.mcf(problem, [0.2, 0.8]) == 4


def test_unbounded_at_some_weights():
    def objectives(x):
        return [
            ((x - np.array([1, 0])) ** 2).sum(),
            ((x - np.array([0, 1])) ** 2).sum(),
            2 * x.sum() - x @ x / 2,
        ]

    problem = snee.Problem(objectives, [0, 0])
    with pytest.warns(snee.SneeWarning, match="UNBOUNDED"):
        snee.solve(problem, [0.1, 0.1, 0.8])
    knee = snee.find_knee(problem)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 2000)
    weights = weights[2 * weights[:, :2].sum(1) > weights[:, 2]]
    stiffness = 2 * weights[:, :2].sum(1, keepdims=True) - weights[:, 2:]
    x = 2 * (weights[:, :2] - weights[:, 2:]) / stiffness
    gradients = np.stack([2 * (x - [1, 0]), 2 * (x - [0, 1]), 2 - x], 1)
    norms = np.linalg.norm(gradients @ gradients.transpose(0, 2, 1), axis=1)
    assert knee.success and knee.mcf <= (norms.max(1) / norms.min(1)).min()
    with pytest.raises(ValueError, match=r"'f3'.*no lower bound: x"):
        snee.normalize(problem)


def test_infeasible_problem_has_no_knee():
    problem = convex(convex_data(0, radius=0.1, normal=[-1, 0, 0]), True).replace(bounds=(0.5, 1))
    with pytest.warns(snee.SneeWarning, match="INFEASIBLE"):
        problem = snee.normalize(problem)
    with pytest.warns(snee.SneeWarning, match="INFEASIBLE"):
        knee = snee.find_knee(problem)
    assert not knee.success and "No knee found" in repr(knee)


def test_normalize_breaks_ties_and_survives_jit():
    def problem(centre):
        objectives = [
            lambda x: (x[0] - 1) ** 2,
            lambda x: x[0] ** 2 + (x[1] - centre * x[0]) ** 2 + jnp.exp(-x[2]),
        ]
        return snee.Problem(objectives, [0, 5, 0], bounds=(-10, jnp.array([10, 10, centre])))

    scale, slope = jax.jit(
        lambda c: jax.jvp(lambda c: snee.normalize(problem(c)).scale, (c,), (1.0,))
    )(2.0)
    assert_allclose(scale, [1, 1], atol=1e-9)
    assert_allclose(slope, [0, 0], atol=1e-5)


def test_nelder_mead_from_a_corner_does_not_call_the_centre_a_knee():
    problem = points([[0], [0.2], [1]], bounds=(0.3, 1))
    knee = snee.find_knee(problem, method="nelder-mead", starts=[0.98, 0.01, 0.01])
    assert_allclose(knee.x, [0.6], atol=1e-3)
