"""`starts=knee`: a local search that stays on a knee as the data drifts."""

import dataclasses

import jax
import jax.numpy as jnp
import layers
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee


def scaled(forecast=layers.MEAN):
    return snee.normalize(layers.portfolio(forecast, 3))


@pytest.mark.slow
def test_each_knee_of_a_portfolio_is_followed_through_noise():
    knees = snee.find_knees(scaled())[:4]
    assert len(knees) > 1
    for noise in 3e-3 * np.random.default_rng(0).normal(size=(10, 31)):
        problem = scaled(layers.MEAN * (1 + noise))
        for knee in knees:
            followed = snee.find_knee(problem, starts=knee)
            assert (abs(followed.f - knee.f) < 0.03 * knee.scale).all()
            # Each is a local knee: the search from its weights finds nothing better.
            assert followed.mcf <= snee.find_knee(problem, starts=followed).mcf * (1 + 1e-6)


def lens(radius_squared=0.8):
    return snee.problems.get("VFM1constr").replace(args=(radius_squared,))


@pytest.mark.slow
def test_a_knee_on_a_wall_is_followed_both_ways_as_the_carry_of_a_scan():
    def day(knee, radius_squared):
        knee = snee.find_knee(lens(radius_squared), starts=knee)
        return knee, knee

    radii = 0.4 + np.array([0.004, -0.006, 0.008, np.nan, 0.0])
    _, knees = jax.jit(lambda knee: jax.lax.scan(day, knee, radii))(snee.find_knee(lens(0.4)))
    assert list(knees.success) == [True, True, True, False, True]  # and a failure is recovered from
    assert len(set(np.sign(knees.x[:3, 1]).tolist())) == 1
    for row in (0, 1, 2, 4):
        expected = snee.find_knee(lens(radii[row]))
        assert_allclose(knees.x[row] ** 2, expected.x**2, atol=1e-5)  # it has a mirror image
        assert_allclose(knees.mcf[row], expected.mcf, rtol=1e-5)


def wells(tilt):
    objectives = [lambda x, t: (x**2 - 1) ** 2 + t * x, lambda x, _: 0.1 * x**2]
    return snee.Problem(objectives, 1.0, args=(tilt,), bounds=(-2, 2), scale=[1, 1])


@pytest.mark.filterwarnings("ignore:.*(Starts in x|an end of the front)")
def test_two_objectives_stay_on_their_branch_with_its_derivative():
    left = snee.find_knee(wells(0.1))
    assert left.x < 0 < snee.find_knee(wells(-0.1)).x
    followed = snee.find_knee(wells(-0.1), starts=left)
    x = np.sort(np.roots([4, 0, -3.8, -0.1]))[0]
    assert followed.x == pytest.approx(x) and followed.starts_disagree
    slope = jax.grad(lambda tilt: snee.find_knee(wells(tilt), starts=left).x)(-0.1)
    assert slope == pytest.approx(-1 / (12 * x**2 - 3.8))

    stored_long_ago = dataclasses.replace(left, _point=None)
    assert snee.find_knee(wells(-0.1), starts=stored_long_ago).x == pytest.approx(x)
    failed = dataclasses.replace(left, success=jnp.array(False))
    assert snee.find_knee(wells(-0.1), starts=failed).x > 0


@pytest.mark.slow
def test_a_knee_of_another_shape_is_refused():
    knee = snee.find_knee(lens())
    with pytest.raises(ValueError, match="other variables, objectives or constraints"):
        snee.find_knee(lens().replace(inequalities=None), starts=knee)
    with pytest.raises(ValueError, match="cannot start from a `Knee`"):
        snee.find_knee(lens(), starts=knee, method="nelder-mead")
