"""One rule for restarts, one tally, and one test of the evidence, whichever call asks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._solver.tally import Tally


def tally_of(sums, places=4_000):
    tally = Tally.empty(places, float)
    for part in np.array_split(np.asarray(sums, float), 7):
        tally = tally.with_starts(part, np.full(len(part), 1e-9))
    return tally


def test_a_new_least_minimum_is_lone_however_many_came_before():
    earlier = np.repeat(np.arange(1, 41), 90)
    assert not tally_of(earlier).is_thin
    tally = tally_of([*earlier, 0.5])
    assert tally.is_lone and tally.is_thin


@given(st.lists(st.integers(0, 3) | st.just(np.inf), min_size=1, max_size=80))
def test_the_tally_follows_the_rule_of_boender_and_rinnooy_kan(sums):
    values, hits = np.unique([0, *filter(np.isfinite, sums)], return_counts=True)
    tally = tally_of(np.array([0, *sums]) + np.linspace(0, 1e-9, len(sums) + 1))
    assert tally.is_lone == (hits[0] == 1)
    is_enough = hits.sum() > 2 * len(values) ** 2 + 3 * len(values) + 2
    assert tally.is_thin == (hits[0] == 1 or not is_enough)


@pytest.mark.slow
def test_hidden_variables_cost_a_small_problem_no_restarts():
    def drawdown(x):
        wealth = jnp.cumsum(np.sin(0.7 * np.arange(70)) * x[1])
        return (jax.lax.cummax(wealth) - wealth).max()

    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.5 * x[0] + (x[1] - 1) ** 2

    problem = snee.Problem(
        [wells, lambda x: 0.1 * drawdown(x) + x[1] ** 2], np.ones(2), bounds=(-2, 2), scale=[1, 1]
    )
    assert_allclose(snee.find_knee(problem).x[0], np.roots([4, 0, -4, 0.5]).min(), atol=1e-8)


def heat_sink():
    """Fins under a fan, in mm. With whole fins the least mass is 43.13 g, by enumeration."""

    def temperature(x):
        height, thickness, gap, length, base = x[:5] / 1e3
        reynolds = x[5] * gap**2 / (1.6e-5 * length)
        developing = 0.664 * 0.7 ** (1 / 3) * jnp.sqrt(reynolds + 3.65 * jnp.sqrt(reynolds))
        film = ((0.35 * reynolds) ** -3 + developing**-3) ** (-1 / 3) * 0.026 / gap
        m = jnp.sqrt(film / (100 * thickness))
        area = 0.08 / (thickness + gap) * (2 * jnp.tanh(m * height) / m + gap) * length
        spreading = jnp.log(jnp.sqrt(0.08 * length) / 0.03) / (1256.64 * base)
        return 30 + 100 * (1 / (film * area) + base / (16 * length) + spreading)

    def mass(x):
        height, thickness, gap, length, base, _ = x
        return (
            2.7e-3 * length * (80 * base + jnp.floor(80 / (thickness + gap)) * thickness * height)
        )

    def inequalities(x):
        height, _, gap, length, _, speed = x
        drop = 0.222 * speed * length / gap**2 + 0.72 * speed**2
        return [height - 15 * gap, drop - 60, temperature(x) - 95]

    bounds = ([10, 0.5, 1, 40, 2, 0.5], [60, 3, 8, 150, 12, 8])
    return snee.Problem(
        [temperature, mass], [30, 1.2, 3, 80, 5, 3], inequalities=inequalities, bounds=bounds
    )


@pytest.mark.slow
def test_ranges_warn_of_a_lower_point_on_a_jump():
    with pytest.warns(snee.SneeWarning, match=r"feasible point that is better.*`floor`.*ranges"):
        snee.normalize(heat_sink())


CALLS = {
    "knee": snee.find_knee,
    "front": lambda problem: snee.pareto_front(problem, 4),
    "epsilon": lambda problem: snee.solve_epsilon(problem, [9]),
    "target": lambda problem: snee.solve_target(problem, [-9, 9]),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(failed|end of the front)")
@pytest.mark.parametrize("call", CALLS)
def test_every_call_warns_of_a_lower_point_on_a_jump(call):
    """From x0 the minimum is smooth. The other well is lower, and is cut off by a step."""

    def objectives(x):
        wells = (x**2 - 1) ** 2 + 0.5 * x - 3 * x * jnp.floor(-x / 0.9).clip(0, 1)
        return [wells, 0.01 * (x - 1) ** 2]

    problem = snee.Problem(objectives, 1.0, bounds=(-1.5, 1.5), scale=[1, 1])
    with pytest.warns(snee.SneeWarning, match=r"feasible point that is better.*`floor`"):
        CALLS[call](problem)


def rippled(x):
    return [(x**2 - 10 * jnp.cos(2 * np.pi * x)).sum(), x.sum()]


def test_solve_epsilon_warns_of_thin_evidence():
    problem = snee.Problem(rippled, np.full(3, 2.9), bounds=(-5, 5))
    with pytest.warns(snee.SneeWarning, match="only the best found"):
        snee.solve_epsilon(problem, [20])


def test_solve_epsilon_spares_an_integrator_the_far_starts_unless_asked():
    def wells(x):
        value = (x**2 - 1) ** 2 + x / 4
        return jax.lax.while_loop(
            lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] + value), (0, 0 * x)
        )[1]

    problem = snee.Problem([wells, lambda x: x**2], 1.0, bounds=(-2, 2))
    assert snee.solve_epsilon(problem, [9]).x > 0
    assert snee.solve_epsilon(problem, [9], starts=20).x < 0
