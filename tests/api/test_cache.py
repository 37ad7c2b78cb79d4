"""One solver for all eager calls, and programs on disk."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._api import extremes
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
    assert compilations.count("jit(_solve)") == 1
    assert_allclose(knee.f, jax.jit(snee.find_knee)(scaled).f, rtol=1e-13)


@pytest.mark.slow
def test_a_sitting_compiles_two_solvers_and_the_second_only_for_a_limit_that_binds(compilations):
    def objectives(x):
        return jnp.log(1 + ((x - np.eye(3)) ** 2).sum(1)) + x[0] ** 7 / 99

    scaled = snee.normalize(snee.Problem(objectives, np.zeros(3), bounds=(-1, 2)))
    knee = snee.find_knee(scaled)
    first = float(np.asarray(knee.f)[0])
    compilations.clear()
    loose = snee.find_knee(scaled, limits={0: 1.5 * first})
    snee.find_knee(scaled, restarts=30), snee.find_knees(scaled)
    assert not compilations and np.array_equal(loose.x, knee.x)

    for limits in ({0: 0.9 * first}, {0: 0.8 * first, 2: 9}):
        assert np.asarray(snee.find_knee(scaled, limits=limits).f)[0] <= limits[0] + 1e-9
    snee.solve_target(scaled), snee.solve_epsilon(scaled, [first, first], objective=2)
    snee.pareto_front(scaled, 4, scalarization="target"), snee.pareto_front(scaled, 5)
    snee.find_knee(scaled, starts=knee), snee.sensitivity(scaled, [1, 1, 1])
    assert compilations.count("jit(_solve)") == 1 and "jit(_step)" not in compilations


@pytest.mark.slow
def test_a_search_is_one_program_only_if_it_comes_first_and_the_answer_is_the_same(compilations):
    def model(kept):
        centres = np.array([[0, 0], [3, 0], [1, 2.0]])
        return snee.Problem(
            lambda x: ((x - centres) ** 4).sum(1) + ((x - centres) ** 2).sum(1),
            np.zeros(2),
            inequalities=lambda x: (x - 1.2)[kept],  # another structure, but the same function
        )

    fused = snee.find_knee(model(0))
    assert "jit(_in_one_program)" in compilations and "jit(_solve)" not in compilations
    snee.solve(model(slice(1)), [1, 1, 1])
    compilations.clear()
    in_steps = snee.find_knee(model(slice(1)))
    assert not {"jit(_in_one_program)", "jit(_solve)"} & set(compilations)
    assert_allclose(in_steps.x, fused.x, atol=1e-10)
    assert_allclose(in_steps.mcf, fused.mcf, rtol=1e-10)


def test_the_payoff_table_is_solved_once_for_a_problem(monkeypatch):
    plain, solved, payoff = problem(2.0, 6), [], extremes.payoff
    scaled = snee.normalize(plain)
    monkeypatch.setattr(extremes, "payoff", lambda *args: solved.append(args) or payoff(*args))
    assert extremes.known_table(scaled, None).f[0, 0] == 0 and not solved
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


KNOTS = np.arange(4.0)
LOOPS_AND_TABLES = {
    "scan": lambda x: jax.lax.scan(lambda total, a: (total * a + x[0], total), x[1], KNOTS)[0],
    "fori_loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total * x[0], x[1]),
    "map": lambda x: jax.lax.map(jnp.sin, x).sum(),
    "interp": lambda x: jnp.interp(x[0], KNOTS, KNOTS**2),
    "left": lambda x: x[0] * jnp.searchsorted(KNOTS, x[1]),
    "right": lambda x: x[0] * jnp.searchsorted(KNOTS, x[1], side="right"),
    "expm": lambda x: jax.scipy.linalg.expm(jnp.outer(x, x)).sum(),
    "random": lambda x: x @ jax.random.normal(jax.random.key(0), (2,)),
}


def test_programs_with_loops_and_tables_are_kept_and_told_apart(folder, compilations, monkeypatch):
    monkeypatch.setattr(compile, "_program", compile._Program)
    for name, function in LOOPS_AND_TABLES.items():
        for is_first in (True, False):
            compilations.clear()
            snee.Problem([function, lambda x: x @ x], np.ones(2))  # which evaluates it at x0
            assert ("jit(_at_start)" in compilations) == is_first, name


STORED = """
import sys, jax, snee_jax as snee

snee.enable_cache(sys.argv[1])
x = snee.find_knee(snee.Problem(lambda x: [x @ x, (x - 1) @ (x - 1)], jax.numpy.zeros(2))).x
print(*jax.grad(lambda x: x @ x)(x))
"""


@pytest.mark.slow
def test_later_processes_can_use_what_was_stored_beside_jaxs_own_cache(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    # The third finds its programs only in JAX's cache, and the fourth whatever the third stored.
    for name in ("first", "first", "second", "second"):
        command = [sys.executable, "-c", STORED, str(tmp_path / name)]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert_allclose(list(map(float, done.stdout.split())), [1, 1], rtol=1e-5)
    assert list((tmp_path / "first").iterdir())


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
