"""`max_regret`, a design of the user's own, and what a printed result advises."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from families import points
from numpy.testing import assert_allclose

import snee_jax as snee


def plan(aim=2.0, price=1.0, cap=9.0, **options):
    """The front is x from 0 to `aim`, with no waste, if the cap is not in the way."""
    objectives = {
        "cost": lambda v, aim, price, cap: v["x"] ** 2 + v["waste"],
        "gain": lambda v, aim, price, cap: -price * (v["x"] - aim) ** 2 - v["waste"],
    }
    return snee.Problem(
        objectives,
        {"x": 0.5, "waste": 0.5},
        args=(aim, price, cap),
        inequalities={"cap": lambda v, aim, price, cap: v["x"] - cap},
        bounds=({"x": -9, "waste": 0}, None),
        maximize="gain",
        **options,
    )


def test_coefficients_are_loss_weights_in_the_users_units_and_signs():
    knee = snee.find_knee(snee.normalize(plan(price=10.0)))
    assert_allclose(knee.coefficients, [0.5 / 4, -0.5 / 40])
    slopes = [2 * knee.x["x"], -20 * (knee.x["x"] - 2)]
    assert_allclose(knee.coefficients @ np.array(slopes), 0, atol=1e-12)
    assert_allclose(jax.jit(lambda knee: knee.coefficients)(knee), knee.coefficients)


def test_max_regret_is_a_limit_on_every_objective_and_combines_with_limits():
    problem = plan(price=0.05)
    free = snee.find_knee(problem)
    assert "regret of gain is 0.91. `max_regret" in repr(snee.assess(problem, free))
    knee = snee.find_knee(problem, max_regret=0.36)
    assert_allclose(snee.assess(problem, knee).regret, [0.16, 0.36])
    assert knee.binding.tolist() == [False, True] and "max_regret" not in repr(knee)
    assert_allclose(snee.find_knees(problem, max_regret=0.36)[0].f, knee.f)
    for floor, x in ((-0.05, 1), (-0.15, 0.8)):
        assert_allclose(snee.find_knee(problem, max_regret=0.36, limits={1: floor}).x["x"], x)
    for impossible, max_regret in ((problem, 0.2), (plan(cap=-10.0), 0.5)):
        with pytest.warns(snee.SneeWarning, match="max_regret"):
            knee = snee.find_knee(impossible, max_regret=max_regret)
        assert knee.status == snee.Status.INFEASIBLE


@pytest.mark.slow
def test_the_derivative_of_max_regret_flows_through_best_and_worst():
    def place(aim, max_regret):
        knee = snee.find_knee(plan(aim, 0.05), max_regret=max_regret)
        return jnp.where(knee.success, knee.x["x"], 0), knee.status

    # Where it binds, x = aim × (1 − √max_regret).
    slopes = jax.jit(jax.vmap(jax.grad(place, (0, 1), has_aux=True)))
    found, status = slopes(jnp.array([2, 3, 2, np.nan]), jnp.array([0.36, 0.64, np.nan, 0.5]))
    assert_allclose(found, [[0.4, 0.2, 0, 0], [-2 / 1.2, -3 / 1.6, 0, 0]], atol=1e-8)
    assert status.tolist() == [0, 0, snee.Status.INVALID_INPUT, snee.Status.NOT_FINITE]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [({"aim": 6.0}, {}), ({"cap": 0.5}, {}), ({}, {"cap": 0.5})],
    ids=["other objectives", "held by a tighter cap", "infeasible"],
)
def test_a_result_of_other_data_is_refused(theirs, ours):
    for result in (snee.find_knee(plan(**theirs)), snee.solve(plan(**theirs), [1, 1])):
        assert snee.assess(plan(**theirs), result).feasible
        with pytest.raises(ValueError, match="other data"):
            snee.assess(plan(**ours), result)


def test_under_vmap_a_row_of_other_data_fails_alone():
    problem = snee.normalize(plan())
    rows = [snee.find_knee(plan(aim)) for aim in (2.0, 6.0)]
    knees = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    assessed = jax.vmap(lambda knee: snee.assess(problem, knee))(knees)
    assert assessed.status.tolist() == [snee.Status.SUCCESS, snee.Status.INVALID_INPUT]
    assert_allclose(assessed.regret, [[0.25, 0.25], [np.nan, np.nan]])
    with pytest.raises(ValueError, match="its own data"):
        snee.assess(problem, knees)


def test_a_design_is_set_beside_the_point_that_is_better_by_the_largest_share():
    problem = plan(price=3.0, scale=[1, 2])
    assessment = snee.assess(problem, x=pd.Series({"x": 1.0, "waste": 0.6}))
    better = assessment.better
    assert assessment.feasible and better.success
    assert_allclose(assessment.regret, [1.6 / 4, 3.6 / 12])
    shares = (assessment.f - better.f) / (assessment.worst - assessment.best)
    assert_allclose([*shares, better.x["waste"]], [0.0975, 0.0975, 0], atol=1e-9)
    assert "improves every objective by at least 9.75% of its range" in repr(assessment)

    again = snee.solve(problem, better.weights)
    assert_allclose(again.f, better.f)
    assert_allclose(again.multipliers.lower["waste"], better.multipliers.lower["waste"])
    assert "lie on the front" in snee.assess(problem, x=better.x).verdict
    frame = assessment.to_frame()
    assert list(frame) == ["value", "best", "worst", "regret", "better"]
    assert_allclose(frame.loc["gain"], [-3.6, 0, -12, 0.3, better.f[1]], atol=1e-9)


def test_an_infeasible_design_is_told_what_it_breaks():
    assessment = snee.assess(plan(cap=1.5), x={"x": 2, "waste": -0.25})
    assert not assessment.feasible and assessment.success
    assert repr(assessment).splitlines()[-2:] == [
        "  Broken inequalities: cap by 0.5.",
        "  Below the lower bound: waste by 0.25.",
    ]
    for excess, feasible in ((1e-9, True), (1e-4, False)):
        assert snee.assess(plan(cap=1.5), x={"x": 1.5 + excess, "waste": 0}).feasible == feasible


@pytest.mark.slow
def test_a_designs_assessment_has_derivatives():
    def gain(waste, aim):
        assessment = snee.assess(plan(aim), x={"x": aim / 2, "waste": waste})
        return assessment.regret[0] + assessment.better.x["x"]

    # The regret is 1/4 + waste / aim², and the better x stays at aim / 2.
    slopes = jax.jit(jax.grad(gain, (0, 1)))(0.5, 2.0)
    assert_allclose(slopes, [1 / 4, -1 / 8 + 1 / 2], atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, TypeError, "either"),
        ({"result": [1.0, 0.0]}, TypeError, "`x=`"),
        ({"x": [1.0, 0.0]}, ValueError, "shaped like `x0`"),
        ({"x": {"x": [1, 2], "waste": 0}}, ValueError, "shaped like `x0`"),
        ({"x": {"x": np.nan, "waste": 0}}, ValueError, "NaN"),
    ],
)
def test_a_wrong_design_names_its_cause(arguments, error, words):
    with pytest.raises(error, match=words):
        snee.assess(plan(), **arguments)


def test_a_printed_target_says_what_it_missed():
    text = repr(snee.solve_target(plan(), {"gain": 0}))
    assert "Targets missed: gain (0) by 1." in text and "limits=...)` makes it binding" in text
    assert "aimed at their best: cost." in text
    text = repr(snee.solve_target(plan(), [2, -2]))
    assert "Every target is met." in text and "their best" not in text and "binding" not in text


def test_a_tie_is_printed():
    knee = snee.find_knee(plan())
    assert "Another knee" not in repr(dataclasses.replace(knee, is_tied=np.False_))
    assert "Another knee" in repr(dataclasses.replace(knee, is_tied=np.True_))


def printed_steps(centres, weights):
    """The objectives at these weights, and the assessment of a knee that is put there."""
    problem = points(centres)
    found = snee.sensitivity(problem, weights)
    solution = found.solution
    fields = {"x": solution.x, "f": solution.f, "weights": solution.weights, "_point": None}
    knee = snee.find_knee(problem, method="nelder-mead")
    text = repr(snee.assess(problem, dataclasses.replace(knee, jacobian=found.jacobian, **fields)))
    return np.asarray(solution.f), text


@pytest.mark.parametrize("weights", [[0.3, 0.3, 0.4], [0.6, 0.36, 0.04]])
def test_each_printed_trade_exists_on_the_front(weights):
    centres = np.array([[0, 0], [2, 0], [0.5, 1.5]])
    f, text = printed_steps(centres, weights)
    lines = re.findall(r"Improving f(\d) by (\S+) (worsens .*)", text)
    assert len(lines) == 3
    for gainer, gain, costs in lines:
        for payer, cost in re.findall(r"f(\d) by about ([\d.e-]*\d)", costs):
            limits = f - float(gain) * (np.arange(1, 4) == int(gainer))
            i = int(payer) - 1
            there = snee.solve_epsilon(points(centres), np.delete(limits, i), objective=i)
            assert_allclose(np.delete(there.f, i), np.delete(limits, i))
            assert_allclose(there.f[i] - f[i], float(cost), rtol=0.25)


def test_a_weight_that_is_next_to_nothing_pays_for_no_step():
    _, text = printed_steps([[0, 0], [2, 0], [0.5, 1.5]], [0.5, 0.499, 0.001])
    assert "Improving f3 costs next to nothing at first: it has next to no weight." in text
    costs = re.findall(r"f3 by about ([\d.e-]*\d)", text)
    assert max(map(float, costs)) < 0.05  # at the exchange rate, a step would cost 20


def test_on_a_curve_the_other_objectives_cannot_be_held():
    _, text = printed_steps([[0, 0], [2, 0], [3, 0]], [0.6, 0.2, 0.2])
    assert ", or " not in text
    assert "Improving f1 by 0.09 worsens f2 by about 0.09 and f3 by about 0.18." in text
