"""A problem is what its functions computed when it was built."""

import copy
import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import distances, points
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._runtime import compile

CENTRE = 2.0


def f(x, a):
    """Its knee is a / 2."""
    return [x[0] ** 2, (x[0] - a) ** 2]


def reads_a_global(x):
    return f(x, CENTRE)


class Model:
    a = 2.0

    def f(self, x):
        return f(x, self.a)


def middle(problem):
    solution = snee.solve(problem, [0.5, 0.5])
    return jnp.where(solution.success, solution.x[0], jnp.nan)


def test_a_new_problem_reads_globals_and_attributes_again(monkeypatch):
    model = Model()
    old = [snee.Problem(function, [0]) for function in (reads_a_global, model.f)]
    jitted = jax.jit(middle)
    assert_allclose([jitted(problem) for problem in old], 1)
    model.a = 10.0
    monkeypatch.setitem(globals(), "CENTRE", 10.0)
    new = [snee.Problem(function, [0]) for function in (reads_a_global, model.f)]
    for run in (middle, jitted):
        assert_allclose([run(problem) for problem in new], 5)
        assert_allclose([run(problem.replace(x0=[3])) for problem in old], 1)


def test_an_attribute_set_inside_a_loss():
    model = Model()

    def loss(a):
        model.a = a
        return snee.find_knee(snee.Problem(model.f, [0])).x[0]

    assert_allclose(loss(2.0), 1)
    assert_allclose([jax.grad(loss)(a) for a in (2.0, 10.0)], 0.5)


def in_a_loop(buffer):
    centre = jax.jit(lambda: (buffer * jnp.ones(64)).mean())
    return lambda x: f(x, jax.lax.scan(lambda *_: (centre(), None), x[0], None, 1)[0])


def with_a_rule(a):
    @jax.custom_jvp
    def far(x):
        return jnp.mean((x - a) ** 2)

    far.defjvp(
        lambda primals, tangents: (far(*primals), 2 * jnp.mean(primals[0] - a) * tangents[0])
    )
    return lambda x: [x[0] ** 2, far(x[0])]


BORROWERS = {
    "args": lambda b: snee.Problem(lambda x, a: f(x, a.mean()), [0], args=(b,)),
    "closure": lambda b: snee.Problem(lambda x: [x[0] ** 2, ((x - b) ** 2).mean()], [0]),
    "jit": lambda b: snee.Problem(jax.jit(lambda x: [x[0] ** 2, ((x - b) ** 2).mean()]), [0]),
    "loop": lambda b: snee.Problem(in_a_loop(b), [0]),
    "rule": lambda b: snee.Problem(with_a_rule(b), [0]),
}


def aligned(size):
    """A buffer whose memory JAX is able to share."""
    spare = np.zeros(size + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:size]


@pytest.mark.parametrize("name", BORROWERS)
def test_problems_keep_the_values_of_a_refilled_buffer(name):
    buffer, problems = aligned(64), []
    for buffer[:] in (2, 10):
        problems.append(BORROWERS[name](buffer))
    buffer[:] = -1
    assert_allclose([middle(problem) for problem in problems], [1, 5])


def test_start_bounds_and_scale_are_copied():
    buffer = aligned(2)
    buffer[:] = 1
    problem = points(np.eye(2), bounds=(None, buffer), scale=buffer).replace(x0=buffer)
    buffer[:] = 7
    assert_allclose([problem.x0, problem.bounds[1], problem.scale], 1)


def test_a_new_function_of_the_same_structure_compiles_nothing_and_is_released(compilations):
    def run(a):
        def objectives(x):
            return [jnp.where(x[0] > -9, *f(x, a)[::-1]), jax.nn.relu(x[0] + a) * 0 + x[0] ** 2]

        assert_allclose(middle(snee.Problem(objectives, [0.3], bounds=(-5, 50))), a / 2, atol=1e-9)
        return weakref.ref(objectives)

    references = [run(3.5)]
    compilations.clear()
    references += [run(a) for a in (0.0, 1.0, 2, 7)]
    gc.collect()
    assert not compilations
    assert not any(reference() for reference in references)


@pytest.mark.slow
def test_programs_are_freed_when_the_store_is_full():
    def executables():
        gc.unfreeze()
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    def build(sizes):
        for size in sizes:
            snee.Problem(lambda x: x[:2], np.zeros(size))

    most = compile.MAX_PROGRAMS
    build(range(2, 2 + most))
    full = executables()
    build(range(2 + most, 12 + most))
    assert executables() <= full


def test_large_integers_do_not_wrap():
    with jax.enable_x64(False):
        assert_allclose(middle(snee.Problem(f, [0], args=(210_000_000_000,))), 1.05e11, rtol=1e-5)
        squared = snee.Problem(lambda x, a: f(x, a**2), [0], args=(1.0,))
        rows = ([100_000, 200_000],)
        assert_allclose(snee.find_knee_batch(squared, rows).x[:, 0], [5e9, 2e10], rtol=1e-5)
        with pytest.raises(ValueError, match=r"overflows.*float"):
            squared.replace(args=(100_000,))
        with pytest.raises(ValueError, match=r"overflows.*float"):
            snee.find_knee_batch(squared.replace(args=(1,)), rows)


def test_a_pinned_variable_in_the_epsilon_form():
    def solve(b):
        objectives = [lambda x: x[0] ** 2 + 3 * x[1], lambda x: (x[0] - 2) ** 2 + x[1]]
        problem = snee.Problem(objectives, [0, 1], bounds=([-np.inf, b], [np.inf, b]))
        solution = snee.solve_epsilon(problem, [2.0])
        return solution.f[0], solution.residual

    _, slope, residual = jax.jit(lambda b: jax.jvp(solve, (b,), (1.0,), has_aux=True))(1.0)
    assert_allclose([slope, residual], [4, 0], atol=1e-9)


def with_a_pullback(a):
    @jax.custom_vjp
    def far(x):
        return (x - a) ** 2

    far.defvjp(lambda x: (far(x), x), lambda x, cotangent: (2 * (x - a) * cotangent,))
    return lambda x: [x[0] ** 2, far(x[0])]


@pytest.mark.slow
@pytest.mark.parametrize("make", [with_a_rule, with_a_pullback])
def test_a_custom_rule_that_closes_over_args(make):
    if make is with_a_pullback and jax.__version_info__ >= (0, 12):
        pytest.skip("JAX itself refuses a forward rule that closes over a tracer")

    def summary(a):
        knee = snee.find_knee(snee.Problem(lambda x, a: make(2 * a)(x), [0], args=(a,)))
        return jnp.stack([knee.x[0], knee.f[1]]), knee.success

    slopes, success = jax.jit(jax.jacrev(summary, has_aux=True))(3.0)
    assert success
    assert_allclose(slopes, [1, 6])  # x = a and f₂ = a²


@pytest.mark.parametrize("looped", [False, True])
@pytest.mark.parametrize("kind", ["jvp", "vjp", "jvp of one of JAX's functions"])
def test_a_custom_rule_keeps_the_global_that_it_read(kind, looped, monkeypatch):
    if kind == "vjp":
        wave = jax.custom_vjp(lambda x: jnp.sin(x))
        wave.defvjp(lambda x: (wave(x), x), lambda x, cotangent: (CENTRE * x * cotangent,))
    else:
        wave = jax.custom_jvp((lambda x: jnp.sin(x)) if kind == "jvp" else jnp.sin)
        wave.defjvps(lambda change, _, x: CENTRE * x * change)
    problem = snee.Problem(lambda x: jax.lax.map(wave, x) if looped else wave(x), [1, 1])
    monkeypatch.setitem(globals(), "CENTRE", 10.0)
    program = flatten(traced(problem))
    slope = jax.grad(lambda x: program(x)[0])
    first, second = jax.jit(lambda x: jax.jvp(slope, (x,), (x,)))(np.ones(2))
    assert_allclose([first[0], second[0]], 2)


def test_a_corrected_rule_is_a_new_structure():
    def problem(slope):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda p, t: (square(*p), slope(p[0]) * t[0]))
        return snee.Problem(lambda x: [square(x[0]), (x[0] - 2) ** 2], [0])

    right, wrong = problem(lambda x: x + x), problem(lambda x: x)
    assert jax.tree.structure(right) != jax.tree.structure(wrong)
    assert jax.tree.structure(right) == jax.tree.structure(problem(lambda x: x + x))


def test_leaves_of_other_shapes_and_stacked_problems():
    problem = points(np.eye(2))
    longer = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf], -1), problem)
    assert_allclose(snee.solve(longer, [1, 3]).x, [0.25, 0.75] * 2)
    stacked = jax.tree.map(lambda *rows: jnp.stack(rows), problem, points(3 * np.eye(2)))
    assert_allclose(jax.vmap(middle)(stacked), [0.5, 1.5])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_copies(clone):
    problem = clone(points(np.eye(2)))
    assert problem.objectives is distances
    assert_allclose(middle(problem), 0.5)


def test_released_module_names_unpickle():
    assert pickle.loads(b"csnee_jax._status\nStatus\n(I1\ntR.") is snee.Status.INFEASIBLE
    assert pickle.loads(b"csnee_jax._problem\nProblem\n.") is snee.Problem
    assert pickle.loads(b"csnee_jax._results\nKnee\n.") is snee.Knee
