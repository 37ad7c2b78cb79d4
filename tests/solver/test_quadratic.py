"""The predictor–corrector method, on linear and quadratic programs with kinks and max terms."""

import jax
import numpy as np
import pytest
from scipy import optimize

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._solver import rounds

N, COUNT = 6, 120


def draw(seed):
    """Often degenerate, sometimes infeasible or unbounded, and every third in wild units."""
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return rng.integers(-2, 3, shape) * 1.0 if seed % 2 else rng.normal(size=shape)

    x, normals = numbers(N), numbers(8, N) * (rng.random((8, N)) < 0.6)
    room = normals @ x + abs(numbers(8)) * (rng.random(8) < 0.6)
    if seed % 11 == 0:
        normals[1], room[1] = -normals[0], -room[0] - 1
    lower, upper = (
        np.where(rng.random(N) < 0.6, x + side * abs(numbers(N)), side * np.inf) for side in (-1, 1)
    )
    return {
        "slope": numbers(N),
        "normals": normals,
        "room": room,
        "sum": x.sum(),
        "kinks": numbers(4, N),
        "weights": abs(numbers(4)) * (seed % 4 > 1),
        "max_terms": numbers(3, N) * (seed % 5 > 2),
        "lower": lower,
        "upper": upper,
        "units": 10 ** rng.uniform(-2, 2, N) if seed % 3 == 0 else np.ones(N),
    }


def linear_program(data):
    def objectives(x):
        x = x / data["units"]
        kinked = abs(data["weights"]) @ abs(data["kinks"] @ x - 1) + (data["max_terms"] @ x).max()
        return [data["slope"] @ x, kinked]

    return snee.Problem(
        objectives,
        np.zeros(N),
        inequalities=lambda x: data["normals"] @ (x / data["units"]) - data["room"],
        equalities=lambda x: (x / data["units"]).sum() - data["sum"],
        bounds=(data["lower"] * data["units"], data["upper"] * data["units"]),
    )


def by_highs(data):
    """With a variable for each kink, and one for the max term."""
    kinks, extra = data["kinks"], -np.eye(5)
    rows = [(data["normals"], np.zeros((8, 5))), (kinks, extra[:4]), (-kinks, extra[:4])]
    rows.append((data["max_terms"], extra[[4, 4, 4]]))
    return optimize.linprog(
        np.r_[data["slope"], data["weights"], 1],
        np.vstack([np.hstack(row) for row in rows]),
        np.r_[data["room"], np.ones(4), -np.ones(4), np.zeros(3)],
        [np.r_[np.ones(N), np.zeros(5)]],
        [data["sum"]],
        [*zip(data["lower"], data["upper"], strict=True), *[(None, None)] * 5],
        options={"presolve": False},
    )


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_random_linear_programs_match_highs_under_vmap(x64):
    def solve(data):
        problem = linear_program(data)
        assert traced(problem).kind.name == "QUADRATIC"
        return snee.solve(problem, [1, 1])

    rows = list(map(draw, range(COUNT)))
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(solve))(jax.tree.map(lambda *parts: np.stack(parts), *rows))
    expected = list(map(by_highs, rows))
    statuses = np.array([{0: 0, 2: 1, 3: 2}[result.status] for result in expected])
    assert set(statuses) == {0, 1, 2}
    # In float32 a solve may give up, but never with the wrong cause.
    gave_up = np.asarray(found.status) == snee.Status.NOT_CONVERGED
    assert gave_up[statuses == 0].sum() <= (0 if x64 else 1) and not (x64 and gave_up.any())
    assert list(found.status[~gave_up]) == list(statuses[~gave_up])
    solved = np.asarray(found.success)
    values = [result.fun for result, flag in zip(expected, solved, strict=True) if flag]
    error = 1e-9 if x64 else 1e-3
    assert np.asarray(found.f).sum(1)[solved] == pytest.approx(values, rel=error, abs=error)


def test_a_quadratic_program_carries_no_general_solver(monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    def knee(mean, **options):
        objectives = [lambda x: x @ x, lambda x: mean @ x, lambda x: (x[1:] ** 2).sum()]
        problem = snee.Problem(objectives, np.ones(3), bounds=(-1, 1), **options)
        return snee.find_knee(problem, starts=[1, 1, 1]).x

    monkeypatch.setattr(rounds, "minimize_in_rounds", refuse)
    assert jax.eval_shape(knee, np.ones(3)).shape == (3,)
    with pytest.raises(NotImplementedError):
        jax.eval_shape(lambda mean: knee(mean, convex=False), np.ones(3))
