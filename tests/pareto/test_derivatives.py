"""Derivatives of solutions and knees, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import central_difference, convex, convex_data
from numpy.testing import assert_allclose

import snee_jax as snee


@pytest.mark.slow
def test_jacfwd_and_jacrev_of_a_solve_are_the_jacobian():
    problem, weights = snee.problems.get("DAS1"), np.array([0.8, 1.2])

    def f(weights):
        return snee.solve(problem, weights).f

    forward, reverse = jax.jit(lambda w: (jax.jacfwd(f)(w), jax.jacrev(f)(w)))(weights)
    assert_allclose(forward, snee.sensitivity(problem, weights).jacobian, atol=1e-10)
    assert_allclose(reverse, forward, atol=1e-10)


def test_third_derivative_of_a_closed_over_value():
    def x(a):  # x = log a
        return snee.solve(snee.Problem([jnp.exp, lambda x: -a * x], 0.0), [1, 1]).x

    assert_allclose(jax.grad(jax.jacfwd(jax.grad(x)))(2.0), 2 / 2**3)


def test_gradient_of_the_mcf():
    problem = convex(convex_data(0), True)
    value_and_grad = jax.jit(jax.value_and_grad(lambda w: snee.mcf(problem, w)))
    weights = np.array([0.2, 0.3, 0.5])
    expected = central_difference(lambda w: value_and_grad(w)[0], weights)
    assert_allclose(value_and_grad(weights)[1], expected, rtol=1e-6)


def summary(knee):
    return jnp.concatenate([knee.x, knee.f, knee.weights, knee.mcf[None]])


def moved(data, t):
    """The problem with its centres, its ball and its bounds moved by t."""
    centres = data["centres"] + t[0] * np.arange(9).reshape(3, 3) / 9
    problem = convex(data | {"centres": centres, "radius": data["radius"] + t[1]}, True)
    return problem.replace(bounds=(-1 + t[2], 1 + t[2]))


@pytest.mark.slow
def test_knee_derivatives_at_interior_edge_and_boundary_knees():
    @jax.jit
    def knee_and_slopes(data, t):
        def run(t):
            knee = snee.find_knee(moved(data, t))
            return summary(knee), knee

        return jax.jacfwd(run, has_aux=True)(t)

    kinds = set()
    for seed in range(14):
        for spread in (0.25, 1):
            data = convex_data(seed)
            data["centres"] = spread * data["centres"]
            slopes, knee = knee_and_slopes(data, np.zeros(3))
            if not np.isfinite(knee.mcf):
                continue
            numeric = central_difference(
                lambda t, d=data: summary(knee_and_slopes(d, t)[1]), np.zeros(3)
            )
            # Where a segment of weights gives one x, the weights have no derivative of their own.
            rows = np.r_[:10] if np.linalg.matrix_rank(knee.jacobian, 1e-8) == 2 else np.r_[:6, 9]
            assert_allclose(
                slopes[rows], numeric[rows], rtol=1e-4, atol=2e-5, err_msg=f"{seed} {spread}"
            )
            kinds.add((bool(knee.on_edge), bool(np.abs(slopes[:, 1:]).max() > 1e-6)))
    assert len(kinds) == 4


@pytest.mark.slow
def test_hessian_of_an_edge_knee():
    data = convex_data(0, n=2)

    def x(t):
        centres = data["centres"].copy() + t * np.eye(3, 2)
        knee = snee.find_knee(convex(data | {"centres": centres}))
        return knee.x[0] + knee.weights[0] + knee.mcf

    both = jax.jit(lambda t: jax.jvp(jax.grad(x), (t,), (1.0,)))
    assert_allclose(
        both(0.0)[1], central_difference(lambda t: both(float(t))[0], 0.0, 1e-4), rtol=1e-4
    )


@pytest.mark.slow
def test_masked_failure_leaves_the_gradient_right_through_normalize():
    data = convex_data(3, q=2)

    def loss(shared, radii):
        def one(radius):
            problem = convex(data | {"centres": shared * data["centres"], "radius": radius}, True)
            knee = snee.find_knee(snee.normalize(problem))
            return jnp.where(knee.success, (knee.f**2).sum(), 0), knee.success

        values, success = jax.vmap(one)(radii)
        return values.sum(), success

    run, radii = jax.jit(jax.value_and_grad(loss, has_aux=True)), np.array([0.8, np.nan, 1.1])
    (_, success), gradient = run(1.0, radii)
    assert list(success) == [True, False, True]
    assert_allclose(
        gradient, central_difference(lambda s: run(float(s), radii)[0][0], 1.0), rtol=1e-6
    )


@pytest.mark.slow
def test_grad_without_jit_compiles_once_and_matches_differences(compilations):
    def loss(centres):
        problem = snee.Problem(lambda x: ((x - centres) ** 2).sum(1), np.zeros(2))
        return summary(snee.find_knee(problem)) @ np.arange(9.0)

    centres, direction = np.array([[0, 0], [2, 0], [1, 1.5]]), np.arange(6.0).reshape(3, 2) ** 2
    gradient = jax.grad(loss)(centres)
    compilations.clear()
    expected = central_difference(
        lambda t: jax.value_and_grad(loss)(centres + t * direction)[0], 0.0
    )
    assert not compilations
    assert_allclose((gradient * direction).sum(), expected, rtol=1e-5)
    assert_allclose(jax.jvp(loss, (centres,), (direction,))[1], expected, rtol=1e-5)
    pull = jax.vjp(loss, centres)[1]
    assert_allclose(jax.jit(lambda cotangent: pull(cotangent))(1.0)[0], gradient)


def test_grad_without_jit_keeps_nan_out_of_other_entries():
    def x(a):  # x = (√a₀ + a₁) / 2
        def objectives(x, a):
            return [(x - jnp.sqrt(a[0])) ** 2, (x - a[1]) ** 2]

        solution = snee.solve(snee.Problem(objectives, 0.5, args=(a,)), [1, 1])
        return jnp.where(solution.success, solution.x, 0)

    assert_allclose(jax.grad(x)(np.array([4.0, 1])), [1 / 8, 1 / 2])
    assert_allclose(jax.grad(x)(np.array([0.0, 1])), [np.inf, 1 / 2])
    with pytest.warns(snee.SneeWarning, match="NOT_FINITE"):
        assert_allclose(jax.grad(x)(np.array([-1.0, 1])), [0, 0])


def test_normalize_leaks_no_tracer_and_takes_a_closed_over_float():
    def scale(shift):
        problem = snee.Problem(lambda x: [(x - shift) ** 2, (x + 1) ** 2, x**2], 0.0)
        return snee.normalize(problem).scale

    with jax.checking_leaks():
        assert jax.eval_shape(jax.jacrev(scale), 1.0).shape == (3,)
    assert_allclose(jax.jacfwd(scale)(2.0), [6, 6, 4])
