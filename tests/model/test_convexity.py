"""Which problems are proved convex, and that no other is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten

A = np.random.default_rng(0).normal(size=(5, 3))
SADDLE = np.diag([1.0, 1, -1e-3])


def kind(objective, **options):
    return traced(snee.Problem([objective, lambda x, *_: x[0]], np.ones(3), **options)).kind.name


def states(x):
    return jax.lax.scan(lambda state, u: (0.9 * state + u, state), 1.0, x)[1]


KINDS = {
    "QUADRATIC": [
        lambda x: x @ (A.T @ A) @ x,
        lambda x: x @ (A[:1].T @ A[:1]) @ x,
        lambda x: x[0] ** 2 + x[1] ** 2 - x[0] * x[1] + abs(x).sum(),
        lambda x: jnp.var(A @ x),
        lambda x: abs(A @ x - 1).max() - jnp.minimum(x, 2).sum(),
        lambda x: (jax.lax.cummax(A @ x) - A @ x).max(),
        lambda x: jax.nn.relu(1 - A @ x).mean() / 0.05,
        lambda x: (states(x) ** 2).sum(),
    ],
    "CONVEX": [
        lambda x: jnp.linalg.norm(A @ x) + jnp.std(x),
        lambda x: jax.nn.softplus(A @ x).sum() - jax.nn.log_sigmoid(x).sum(),
        lambda x: jnp.log(jnp.exp(A @ x).sum()) - jnp.log(x).sum(),
        lambda x: (jnp.maximum(A @ x, 0) ** 2).sum() + (x**4).sum(),
        lambda x: jnp.maximum(abs(x) - 1, 0).sum(),
        lambda x: jnp.mean((A @ x) ** 8) ** (1 / 8) + jnp.linalg.norm(x, 1.5),
    ],
    "UNKNOWN": [
        lambda x: x @ SADDLE @ x,
        lambda x: x[0] * x[1] + 1e-9 * x[1] ** 2,
        lambda x: x @ x - 3 * abs(x).sum(),
        lambda x: jnp.sqrt(abs(x)).sum(),
        lambda x: ((x**2 - 1) ** 2).sum(),
        lambda x: (x**3).sum(),
        lambda x: (x**8 + x**2).sum() ** (1 / 8),
        lambda x: (1 / x).sum(),
        lambda x: jnp.clip(x, 0, 2).sum(),
        lambda x: (x * jax.lax.stop_gradient(-x)).sum(),
        lambda x: (states(x**2 - 1) ** 2).sum(),
        lambda x: x @ x - 9 * jnp.exp(-1e4 * ((x - 0.3) ** 2).sum()),  # a well that samples miss
    ],
}


@pytest.mark.parametrize("expected", KINDS)
def test_kinds_of_objectives(expected):
    assert [kind(objective) for objective in KINDS[expected]] == [expected] * len(KINDS[expected])


def test_senses_bounds_and_constraints_count():
    assert kind(lambda x: x @ x, maximize=0) == "UNKNOWN"
    assert kind(lambda x: x.sum() - x @ (A.T @ A) @ x, maximize=0) == "QUADRATIC"
    assert kind(lambda x: (x**3 + 1 / x).sum(), bounds=(0.1, None)) == "CONVEX"
    assert kind(jnp.sum, inequalities=lambda x: x @ x - 4) == "CONVEX"
    assert kind(jnp.sum, inequalities=lambda x: abs(x).sum() - 4) == "CONVEX"
    assert kind(jnp.sum, inequalities=lambda x: 1 - x @ x) == "UNKNOWN"
    assert kind(jnp.sum, equalities=lambda x: x @ x - 3) == "UNKNOWN"
    assert kind(jnp.sum, equalities=lambda x: abs(x).sum() - 3) == "UNKNOWN"


def risk(matrix, **options):
    objectives = [lambda x, m: x @ m @ x, lambda x, _: x[0]]
    return snee.Problem(objectives, np.zeros(3), args=(matrix,), bounds=(-1, 2), **options)


def test_the_kind_follows_new_data():
    problem = risk(np.eye(3))
    assert traced(problem).kind.name == "QUADRATIC"
    assert traced(problem.replace(args=(SADDLE,))).kind.name == "UNKNOWN"
    assert traced(jax.tree.map(jnp.negative, problem)).kind.name == "UNKNOWN"
    assert traced(problem.replace(convex=False)).kind.name == "UNKNOWN"


def test_traced_data_is_promised_or_judged_as_the_program_runs():
    kinds = []

    @jax.jit
    def proved(matrix):
        kinds.extend(traced(risk(matrix, convex=flag)).kind.name for flag in (None, True))
        return flatten(traced(risk(matrix))).proved

    assert proved(np.eye(3)) and not proved(SADDLE)
    assert kinds == ["UNDECIDED", "QUADRATIC"]


def test_a_batch_is_not_judged_by_its_first_row():
    knees = snee.find_knee_batch(risk(np.eye(3)), (np.stack([np.eye(3), SADDLE]),))
    assert knees.starts_disagree.tolist() == [False, True]
    assert_allclose(knees.x, [[-0.5, 0, 0], [-0.5, 0, 2]], atol=1e-9)


def test_a_false_promise_does_not_make_a_saddle_a_success():
    problem = risk(SADDLE, convex=True)
    assert problem.convex and problem.replace(scale=[1, 2]).convex
    solution = jax.jit(snee.solve)(problem, np.ones(2))
    assert not solution.success or abs(solution.x[2]) >= 1
    with pytest.raises(TypeError, match="`convex` must be True, False or None"):
        risk(SADDLE, convex="yes")


def test_is_convex_and_what_printing_says():
    def said(problem):
        first, second = str(problem).splitlines()
        assert first == repr(problem)
        return problem.is_convex, second

    def stopped(function, operation, shape="convex"):
        needs = f"the {function} has to be {shape}"
        return False, f"Not proved convex: {needs}, and the proof stops at `{operation}`."

    good = snee.Problem({"size": lambda x: x @ x, "gain": jnp.sum}, np.ones(3))
    wavy = good.replace(objectives={"size": jnp.sum, "wave": lambda x: (2 * jnp.sin(x) ** 2).sum()})
    assert said(good) == (True, "Convex, by proof.")
    assert said(wavy) == stopped("objective 'wave'", "sin")
    assert said(wavy.replace(convex=True)) == (True, "Convex, as promised by `convex=True`.")
    assert said(good.replace(convex=False)) == (False, "Not taken to be convex, by `convex=False`.")
    assert said(good.replace(maximize="size")) == stopped("objective 'size'", "@", "concave")
    limits = {"cap": lambda x: x - 2, "floor": lambda x: jnp.exp(x[0]) - 3 * abs(x[1])}
    assert said(good.replace(inequalities=limits)) == stopped("inequality 'floor'", "abs")
    ring = {"ring": lambda x: jnp.linalg.norm(x) - 1}
    assert said(good.replace(equalities=ring)) == stopped("equality 'ring'", "sqrt", "affine")
    assert "\n" not in str(jax.tree.map(lambda _: "leaf", good))

    seen = []
    jax.eval_shape(lambda matrix: seen.append(said(risk(matrix))), np.eye(3))
    assert seen == [(None, "Convex or not, depending on data that is traced.")]


def test_traced_exponents_tables_and_bounds_are_judged_as_the_program_runs():
    def objective(x, power, heights, matrix, _):
        table = jnp.interp(x, np.array([0.0, 1, 5]), heights)
        return (x**power + table + 1 / x).sum() + jnp.sqrt(x @ matrix @ x)

    @jax.jit
    def proved(*args):
        objectives = [objective, lambda x, *_: x[0]]
        problem = snee.Problem(objectives, np.ones(3), args=args, bounds=(args[-1], 5))
        assert problem.is_convex is None
        return flatten(traced(problem)).proved

    good = (1.5, np.array([0.0, 1, 9]), np.eye(3), 0.1)
    bad = (0.5, np.array([0.0, 1, 2]), SADDLE, -0.1)
    assert proved(*good)
    assert not any(proved(*good[:i], bad[i], *good[i + 1 :]) for i in range(4))


@pytest.mark.parametrize(
    ("dtype", "weights"), [("float32", (1e3, 1e6, 1e9)), ("float64", (1e6, 1e13, 1e18))]
)
def test_a_penalty_hides_no_negative_eigenvalue(dtype, weights):
    def is_convex(matrix, weight):
        def penalised(x, matrix, weight):
            return weight * (x.sum() - 1) ** 2 + x @ matrix @ x

        objectives = [penalised, lambda x, *_: x[0]]
        return snee.Problem(objectives, np.ones(3, dtype), args=(matrix, weight)).is_convex

    with jax.enable_x64(dtype == "float64"):
        singular = [np.outer(row, row).astype(dtype) for row in A]
        assert not any(is_convex(-np.eye(3), weight) for weight in weights)
        assert all(is_convex(matrix, weight) for matrix in singular for weight in weights)
        assert is_convex(np.eye(3) - 2 / 3, 1.0)  # where the penalty does help


def test_one_quadratic_cannot_be_both_convex_and_concave():
    both = snee.Problem(lambda x: [x @ (GRAM := A.T @ A) @ x, x @ GRAM @ x], np.ones(3))
    assert both.is_convex
    assert not both.replace(maximize=0).is_convex and not both.replace(maximize=1).is_convex


def test_a_parameter_without_a_rule_stops_the_proof():
    scaled = Primitive("exp")
    scaled.def_abstract_eval(lambda z, **_: z)
    mlir.register_lowering(scaled, mlir.lower_fun(lambda z, by: by * jnp.exp(z), False))
    assert kind(lambda x: scaled.bind(x, by=-1.0).sum()) == "UNKNOWN"


def test_building_a_problem_compiles_nothing_for_the_rules(compilations):
    def objective(x, data):
        residual = A @ x - jnp.log(2 * data)
        huber = jnp.where(abs(residual) < 1, residual**2 / 2, abs(residual) - 0.5)
        return (huber / data).mean() + x[1] ** 2 / x[0] + x @ jnp.log(x)

    assert kind(objective, args=(np.arange(1.0, 6),), bounds=(0, 9)) == "CONVEX"
    assert compilations == ["jit(_at_start)"]


def test_random_keys_and_integers_may_be_among_the_data():
    def objective(x, key, count):
        weights = jax.random.uniform(jax.random.fold_in(key, count), (3,))
        return (weights * jnp.exp(x) + jax.random.uniform(jax.random.key(1)) / (count + x)).sum()

    def kind_at(key):
        return kind(objective, args=(key, 2), bounds=(0, 2))

    kinds = [kind_at(jax.random.key(0))]
    jax.eval_shape(lambda key: kinds.append(kind_at(key)), jax.random.key(0))
    assert kinds == ["CONVEX", "UNDECIDED"]
