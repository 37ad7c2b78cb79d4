"""Simulations, and other functions that JAX differentiates in one mode only."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import snee_jax as snee

CENTRES = np.array([[0.0, 0], [2, 0], [0.7, 1.5]])


def pendulum(integrate):
    """Two feedback gains, judged by the integrals of the angle's and the torque's squares."""

    def objectives(gains):
        def slope(state):
            angle, speed = state[:2]
            torque = -gains[0] * angle - gains[1] * speed
            return jnp.array([speed, torque - jnp.sin(angle), angle**2, torque**2])

        return integrate(slope, jnp.eye(4)[0])[2:]

    return snee.Problem(objectives, [1, 1], bounds=(0, 10), scale=[1, 1])


def by_odeint(slope, start):
    return odeint(lambda state, _: slope(state), start, jnp.array([0.0, 4]))[1]


def by_diffrax(slope, start, **options):
    term = diffrax.ODETerm(lambda _, state, __: slope(state))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.1, start, **options).ys[0]


def by_coarse_diffrax(slope, start):
    control = diffrax.PIDController(rtol=1e-3, atol=1e-5)
    return by_diffrax(slope, start, adjoint=diffrax.ForwardMode(), stepsize_controller=control)


@pytest.mark.slow
@pytest.mark.parametrize(("integrate", "tolerance"), [(by_odeint, 1e-6), (by_coarse_diffrax, 5e-3)])
def test_pendulum(integrate, tolerance):
    solution = snee.solve(pendulum(integrate), [0.5, 0.5])
    assert_allclose(solution.x, [0.36792268, 0.77915982], atol=tolerance)
    assert_allclose(solution.f, [0.93702865, 0.31420696], atol=tolerance)


@pytest.mark.slow
def test_no_second_derivative_names_the_way_on():
    with pytest.raises(TypeError, match=r"diffrax\.ForwardMode\(\)"):
        pendulum(by_diffrax)


def counted(x, centres, count):
    return jax.lax.fori_loop(
        0, count, lambda _, total: total + ((x - centres) ** 2).sum(1) / count, jnp.zeros(3)
    )


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (square(x), x), lambda x, cotangent: (2 * x * cotangent,))


def pulled(x, centres, _):
    return jax.lax.map(lambda centre: square(x - centre).sum(), centres)


@jax.custom_vjp
def opaque_square(x):
    return x**2


# A pullback that cannot be transposed, as one that integrates cannot.
opaque_square.defvjp(
    lambda x: (opaque_square(x), x),
    lambda x, cotangent: (2 * x * jnp.log(jnp.exp(cotangent)),),
)


def opaque(x, centres, _):
    return opaque_square(x - centres).sum(1)


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [counted, pulled, opaque])
def test_a_search_with_three_objectives(objectives):
    knee = snee.find_knee(snee.Problem(objectives, [0, 0], args=(CENTRES, 3)), starts=[1, 1, 1])
    offsets = CENTRES - knee.weights @ CENTRES
    assert_allclose(knee.jacobian, -2 * offsets @ offsets.T, atol=1e-9)
    assert_allclose(knee.mcf, 1, atol=1e-8)


def test_a_gradient_through_a_while_loop():
    def root(a):
        return jax.lax.while_loop(
            lambda r: jnp.abs(r * r - a) > 1e-14, lambda r: (r + a / r) / 2, a
        )

    def middle(a):
        problem = snee.Problem(lambda x: [root(1 + x**2), root(1 + (x - a) ** 2)], 0.3)
        return snee.solve(problem, [1, 1]).x

    assert_allclose(jax.jit(jax.value_and_grad(middle))(1.0), [0.5, 0.5], rtol=1e-6)
