"""Networks, and an inverse problem."""

import _thread
import signal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import snee_jax as snee
from benchmarks.applications import classifier

RNG = np.random.default_rng(0)
IMAGES = RNG.normal(size=(200, 30))
LABELS = (IMAGES[:, :4] ** 2 + IMAGES[:, 4:8]).argmax(1)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 2e-2)])
def test_the_knee_of_a_network_is_a_minimum_with_its_jacobian(dtype, tolerance, capsys):
    problem = classifier(IMAGES, LABELS, 8, dtype=dtype)
    knee = snee.find_knee(problem, min_weight=0.05, progress=True)
    assert knee.success and knee.f.dtype == dtype and "steps" in capsys.readouterr().err

    x, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(float), knee.x))

    def f(x):
        return jnp.stack(problem.objectives(unravel(x), IMAGES, LABELS))

    gradients = jax.jit(jax.jacrev(f))(x)
    hessian = jax.jit(jax.hessian(lambda x: knee.weights @ f(x)))(x)
    jacobian = -gradients @ np.linalg.solve(hessian, gradients.T)
    assert np.linalg.eigvalsh(hessian).min() > 0
    assert np.abs(knee.weights @ gradients).max() < tolerance * np.abs(gradients).max()
    assert_allclose(knee.jacobian, jacobian, atol=tolerance * np.abs(jacobian).max())


def test_ctrl_c_stops_a_long_solve(monkeypatch):
    def objectives(x, slopes):
        return [(slopes * jnp.diff(x) ** 2).sum() + x[0] ** 2, (x[-1] - 1) ** 2]

    steps = []

    def interrupt_at_the_first(_, count):
        if not steps:
            _thread.interrupt_main()
        steps.append(count)

    problem = snee.Problem(objectives, np.zeros(100_000), args=(np.geomspace(1, 1e8, 99_999),))
    monkeypatch.setattr(tqdm.tqdm, "update", interrupt_at_the_first)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a CI job may ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            snee.solve(problem, [1, 1])
    finally:
        signal.signal(signal.SIGINT, handler)
    assert sum(steps) < 200  # of thousands


@pytest.mark.parametrize(
    "activation", [jax.nn.relu, jax.nn.leaky_relu, lambda z: jnp.maximum(z, 0)]
)
def test_relu_is_named(activation):
    with pytest.raises(ValueError, match=r"ReLU.*gelu"):
        snee.find_knee(classifier(IMAGES, LABELS, 8, activation))


@pytest.mark.parametrize("activation", [jax.nn.elu, jax.nn.softplus, lambda z: jax.nn.relu(z) ** 3])
def test_smooth_activations_pass(activation):
    solution = jax.eval_shape(
        lambda: snee.solve(classifier(IMAGES, LABELS, 8, activation), [1, 1, 1])
    )
    assert solution.f.shape == (3,)


def with_equinox():
    model = eqx.nn.MLP(30, 1, 4, 0, jnp.tanh, key=jax.random.key(0))
    x0, static = eqx.partition(model, eqx.is_inexact_array)
    return model, x0, lambda x: jax.vmap(eqx.combine(x, static))(IMAGES)


def with_flax():
    # Flax uses JAX's internals, so it cannot always be imported with the newest JAX.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(30, 1, param_dtype=float, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
    )
    model.eval()
    graphdef, x0, rest = nnx.split(model, nnx.Param, ...)
    return model, x0, lambda x: nnx.merge(graphdef, x, rest)(IMAGES)


@pytest.mark.parametrize("build", [with_equinox, with_flax])
def test_models_by_their_libraries_idiom(build):
    model, x0, predict = build()
    objectives = {
        "error": lambda x: ((predict(x)[:, 0] - LABELS) ** 2).sum(),
        "size": lambda x: sum((leaf**2).sum() for leaf in jax.tree.leaves(x)),
    }
    solution = snee.solve(snee.Problem(objectives, x0), [1, 1])
    design = np.column_stack([IMAGES, np.ones(len(IMAGES))])
    ridge = np.linalg.solve(design.T @ design + np.eye(31), design.T @ LABELS)
    assert_allclose(predict(solution.x)[:, 0], design @ ridge, atol=1e-8)
    assert "31 variables" in repr(solution)
    with pytest.raises(TypeError, match=r"eqx\.partition.*nnx\.split"):
        snee.Problem(objectives, model)


@pytest.mark.slow
def test_the_l_curve():
    """Gravity surveying, a first-kind integral equation, with 1% noise."""
    places = np.linspace(0, 1, 129)[1::2]
    kernel = (1 + 16 * (places - places[:, None]) ** 2) ** -1.5 / 4
    truth = np.sin(np.pi * places) * (1 + np.cos(np.pi * places))
    data = kernel @ truth
    data += np.linalg.norm(data) / 800 * np.random.RandomState(0).standard_normal(64)

    def objectives(x):
        return jnp.array([((kernel @ x - data) ** 2).sum(), (x**2).sum()])

    with pytest.raises(ValueError, match=r"'f1'.*ill-conditioned.*logarithms"):
        snee.normalize(snee.Problem(objectives, np.zeros(64)))
    knee = snee.find_knee(snee.Problem(lambda x: jnp.log(objectives(x)), np.ones(64)))
    assert_allclose(np.linalg.norm(knee.x - truth) / np.linalg.norm(truth), 0.13, atol=5e-4)
