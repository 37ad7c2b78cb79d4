"""One solver for all eager calls, and programs on disk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._api import assess
from snee_jax._runtime import compile, disk


def problem(centre, power=2):
    return snee.Problem(lambda x: [x**2, jnp.cosh(x - centre) + (x - centre) ** power], 0.5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "cache", None)
    return snee.enable_cache(tmp_path / "programs")


def test_eager_calls_share_a_solver_and_agree_with_jit(compilations):
    scaled = snee.normalize(problem(2.0, 6))
    knee = snee.find_knee(scaled)
    snee.solve(scaled, [1, 2]), snee.sensitivity(scaled, [1, 2]), snee.pareto_front(scaled)
    assert compilations.count("jit(_best_minimum)") == 1
    assert not {"jit(_in_lanes)", "jit(_solve)"} & set(compilations)
    assert_allclose(knee.f, jax.jit(snee.find_knee)(scaled).f, rtol=1e-13)


def test_the_payoff_table_is_solved_once_for_a_problem(monkeypatch):
    plain, solved, payoff = problem(2.0, 6), [], assess.payoff
    scaled = snee.normalize(plain)
    monkeypatch.setattr(assess, "payoff", lambda *args: solved.append(args) or payoff(*args))
    assert assess.known_table(scaled, None).f[0, 0] == 0 and not solved
    solution = snee.solve(plain, [1, 1])
    assert snee.assess(plain, solution).bend == snee.assess(plain, solution).bend
    assert len(solved) == 1


def test_programs_are_reused_for_new_data_but_not_for_new_code(folder, compilations, monkeypatch):
    monkeypatch.setattr(compile, "_program", compile._Program)  # as in a new process each time
    first = snee.solve(problem(2.0), [1, 1])
    compilations.clear()
    assert_allclose(snee.solve(problem(-2.0), [1, 1]).x, -float(first.x))
    assert not compilations

    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-10])
    assert snee.solve(problem(2.0), [1, 1]).x == first.x and compilations
    assert abs(snee.solve(problem(2.0, 4), [1, 1]).x - first.x) > 1e-3


def test_the_folder_is_bounded_and_other_files_are_left(folder):
    (folder / "notes.txt").write_bytes(bytes(5_000))
    snee.enable_cache(folder, max_bytes=3_500)
    for key in range(10):
        disk.through_cache(key, lambda: bytes(1_000))
    assert len(list(folder.iterdir())) == 4 and (folder / "notes.txt").exists()


def test_a_key_that_holds_a_function_is_not_kept(folder):
    assert disk.through_cache((np.sin, 1), lambda: 7) == 7
    assert not list(folder.iterdir())


def test_large_data_is_not_folded_under_the_callers_jit():
    data = np.random.default_rng(0).normal(size=(1_000, 3))
    large = snee.Problem(lambda x: [((data @ x - 1) ** 2).sum(), x @ x], np.zeros(3))
    assert "optimization_barrier" in str(
        jax.make_jaxpr(lambda w: snee.solve(large, w).x)(np.ones(2))
    )


def test_a_constant_problem_is_solved_at_once_under_grad_but_not_under_jit(compilations):
    constant, seen = problem(2.0, 6), []
    x = snee.solve(constant, [1, 2]).x

    def scaled(factor):
        compilations.clear()
        solution = snee.solve(constant, [1, 2])
        seen.append((isinstance(solution.x, jax.core.Tracer), len(compilations)))
        return factor * solution.x

    assert jax.grad(scaled)(1.0) == x
    jax.eval_shape(scaled, 1.0)
    assert seen == [(False, 0), (True, 0)]
