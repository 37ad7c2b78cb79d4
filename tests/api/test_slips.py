"""Each of the usual slips gets a message that names its cause, in the user's own words."""

import inspect
import re

import jax.numpy as jnp
import numpy as np
import pytest

import snee_jax as snee
from snee_jax._diagnosis import diagnose

SECTORS = {"energy": [0, 1], "tech": [2, 3], "banks": [4, 5]}
CAPS = {name: lambda w, rows=rows: w[np.array(rows)].sum() - 0.45 for name, rows in SECTORS.items()}


def portfolio(inequalities=CAPS, most=0.3):
    return snee.Problem(
        {"risk": lambda w: w @ w, "return": lambda w: np.arange(6.0) @ w},
        np.full(6, 1 / 6),
        inequalities=inequalities,
        equalities={"budget": lambda w: w.sum() - 1},
        bounds=(0, most),
        maximize="return",
        labels=list("ABCDEF"),
    )


def place(offset):
    """Of the line this far below the call."""
    return f"test_slips.py:{inspect.currentframe().f_back.f_lineno + offset}"


def test_a_conflict_names_its_constraints_and_no_other():
    problem = portfolio(CAPS | {"growth": lambda w: 0.5 - w[2:4].sum()})
    expected = "cannot all hold: tech, growth. .* loosen tech by 0.05, or growth by 0.05.$"
    with pytest.warns(snee.SneeWarning, match=f"INFEASIBLE: These {expected}"):
        snee.solve(problem, [1, 1])
    with pytest.warns(snee.SneeWarning, match=expected):
        snee.normalize(problem)


def test_a_conflict_includes_bounds_and_leaves_out_a_second_one():
    cause = diagnose(portfolio(None, 0.15), snee.Status.INFEASIBLE, None)
    assert cause.count("the upper bound of") == 6 + 5 and "loosen budget by 0.1," in cause

    floors = {"old": lambda w: 0.5 - w[:2].sum(), "new": lambda w: 0.47 - w[2:4].sum()}
    cause = diagnose(portfolio(CAPS | floors), snee.Status.INFEASIBLE, None)
    assert re.search(r"hold: (energy, old|tech, new)\.", cause)
    assert diagnose(portfolio(), snee.Status.INFEASIBLE, None) is None


def test_a_nonlinear_constraint_that_cannot_hold_is_named_alone():
    problem = snee.Problem(lambda x: x, np.ones(2), inequalities={"disc": lambda x: x @ x + 2})
    cause = diagnose(problem, snee.Status.INFEASIBLE, None)
    assert cause == "No point meets disc: it is missed by 2 at best."


def test_a_nan_names_its_function_operation_and_line():
    line = place(3)
    objectives = {
        "pressure": lambda x: x["p"] + x["a"],
        "leak": lambda x: x["a"] * jnp.sqrt(x["p"] - 2) + 1 / x["a"],
    }
    problem = snee.Problem(objectives, {"p": 5.0, "a": 1.0}, bounds=(0.1, 10))
    with pytest.raises(ValueError, match=f"objective 'leak' .* `sqrt` at {line}") as error:
        snee.normalize(problem)
    assert "pressure" not in str(error.value) and "scale" not in str(error.value)


def test_a_nan_in_a_branch_that_is_not_taken():
    line = place(3)

    def objectives(x):
        wear = jnp.where(x[0] > 0, jnp.sqrt(x[0]), 0) + (x[0] + 2) ** 2
        return {"size": x @ x, "wear": wear}

    problem = snee.Problem(objectives, np.array([-1.0, 0]))
    cause = diagnose(problem, snee.Status.NOT_FINITE, problem.x0)
    assert re.search(f"gradient of the objective 'wear' .* `sqrt` at {line}. A branch", cause)


def test_a_runaway_variable_is_named():
    problem = snee.Problem(
        {
            "cost": lambda x: x["wall"] + 1 / x["width"],
            "stiff": lambda x: x["wall"] * x["height"] ** 3,
        },
        {"width": 1.0, "wall": 1.0, "height": 1.0},
        bounds=(0.1, {"width": 5, "wall": 5, "height": np.inf}),
        maximize="stiff",
    )
    with pytest.raises(ValueError, match=r"no upper bound: height\. Add a bound"):
        snee.normalize(problem)


def test_a_formula_that_is_zero_over_zero_on_a_bound_is_solved():
    """The values are SciPy's."""

    def capital(duty):
        hot, cold = 100 - duty / 30, 100 - duty / 20
        return (duty * jnp.log(hot / cold) / (hot - cold)) ** 0.6

    problem = snee.normalize(
        snee.Problem([capital, lambda duty: 3000 - duty], 500.0, bounds=(0, 1900))
    )
    assert np.asarray(problem.scale) == pytest.approx([17.641, 1900], rel=1e-4)
    assert np.asarray(snee.find_knee(problem).f) == pytest.approx([8.4922, 1587.0], rel=1e-4)


def test_functions_that_share_a_loop_variable():
    caps = {name: lambda w: w[np.array(rows)].sum() - 0.45 for name, rows in SECTORS.items()}  # noqa: B023
    with pytest.warns(snee.SneeWarning, match="'energy', 'tech', 'banks' are one and the same"):
        portfolio(caps)

    def cap(rows):
        return lambda w: w[np.array(rows)].sum() - 0.45

    assert len(portfolio([cap(rows) for rows in SECTORS.values()]).inequalities) == 3


def test_a_forgotten_maximize():
    problem = snee.Problem({"mass": lambda x: x, "stiffness": lambda x: x**3}, 1.5, bounds=(1, 2))
    with pytest.raises(ValueError, match=r"objectives agree.*`maximize`"):
        snee.normalize(problem)


def test_a_bad_bound_and_a_nan_at_the_start_use_the_users_names():
    objectives = [lambda x: x["width"], lambda x: x["height"]]
    x0 = {"width": 1.0, "height": 1.0}
    with pytest.raises(ValueError, match="variable 'width' has lower 3 and upper 2"):
        snee.Problem(objectives, x0, bounds=({"width": 3, "height": 0}, 2))
    line = place(1)
    limits = {"wide": lambda x: x["width"], "tall": lambda x: jnp.log(x["height"] - 2)}
    with pytest.raises(ValueError, match=f"the inequality 'tall', from `log` at {line}"):
        snee.Problem(objectives, x0, inequalities=limits)


def test_the_log_has_a_line_for_each_iteration(capsys):
    solution = snee.solve(portfolio(), [1, 0.1], verbose=True)
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split() for line in lines if line[:4].strip().isdecimal()]
    assert len(rows) == solution.iterations > 1
    assert lines[1].split() == ["iter", "risk", "return", "violation", "excess"]
    assert np.array(rows[-1][1:3], float) == pytest.approx(np.asarray(solution.f), rel=1e-5)
    assert lines[-1] == "Ended with SUCCESS."


def test_the_log_of_a_search_ends_at_its_knee(capsys):
    knee = snee.find_knee(snee.problems.get("GRV1"), verbose=True)
    *_, last, _ = capsys.readouterr().out.splitlines()
    assert np.array(last.split()[1:], float) == pytest.approx(
        np.r_[knee.weights, knee.mcf, 0], abs=1e-4
    )
