"""Linear and quadratic programs with kinks and max terms."""

import jax
import numpy as np
import programs
import pytest

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._solver import rounds


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_random_linear_programs_match_highs_under_vmap(x64):
    rows = [programs.draw(seed, 6) for seed in range(120)]
    assert traced(programs.problem(rows[0], is_linear=True)).kind.name == "QUADRATIC"
    with jax.enable_x64(x64):
        found = programs.solve_all(rows, is_linear=True)
    statuses, values = np.array(list(map(programs.by_highs, rows)), float).T
    assert set(statuses) == {0, 1, 2}
    # In float32 a solve may give up, but never with the wrong cause.
    gave_up = np.asarray(found.status) == snee.Status.NOT_CONVERGED
    assert gave_up[statuses == 0].sum() <= (0 if x64 else 1) and not (x64 and gave_up.any())
    assert list(found.status[~gave_up]) == list(statuses[~gave_up])
    solved = np.asarray(found.success)
    error = 1e-9 if x64 else 1e-3
    assert np.asarray(found.f).sum(1)[solved] == pytest.approx(values[solved], rel=error, abs=error)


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
