"""float32, large models, other solvers, batches and devices."""

import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from families import REFERENCE, distances, points
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._solver.base import jaxopt


@pytest.mark.parametrize(
    "name", ["GRV1", "DAS1", "DO2DK", "DO2DK_tight", "VFM1constr", "VFM1constr_0.4"]
)
def test_float32_agrees_with_float64(name):
    expected = REFERENCE["paper"][name]["knee"]
    with jax.enable_x64(False):
        knee = snee.find_knee(snee.problems.get(name))
    assert knee.success and knee.x.dtype == np.float32
    assert_allclose(knee.mcf, expected["mcf"], atol=2e-3)
    choices = expected.get("x_either") or [expected["x"]]
    assert min(np.abs(np.asarray(knee.x) - x).max() for x in choices) < 2e-3


def test_float32_start_keeps_its_dtype_with_x64_on():
    problem = points(np.eye(3), bounds=(0, 1), inequalities=lambda x, _: x.sum() - 0.9)
    knee = snee.find_knee(snee.normalize(problem.replace(x0=np.zeros(3, np.float32))))
    assert {leaf.dtype for leaf in jax.tree.leaves(knee) if leaf.dtype.kind == "f"} == {
        np.dtype("float32")
    }
    assert_allclose(knee.x, [0.3] * 3, atol=1e-4)


def wide(params, centres, stiffness):
    x = jnp.concatenate([params["a"], params["b"].ravel()])
    return (stiffness * (x - centres) ** 2).sum(1)


def large_problem(centres, n=20_000, **options):
    x0 = {"a": np.zeros(n // 2), "b": np.zeros((n // 20, 10))}
    return snee.Problem(wide, x0, args=(centres, np.geomspace(1, 100, n)), **options)


def test_large_model_forms_no_matrix_and_has_the_right_jacobian():
    centres, weights = np.random.default_rng(0).normal(size=(3, 20_000)), np.array([0.2, 0.3, 0.5])
    problem = large_problem(centres, bounds=(-1, None))
    program = jax.jit(snee.sensitivity).lower(problem, weights).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100e6
    result, x = program(problem, weights), np.maximum(weights @ centres, -1)
    offsets = (x - centres) * (x > -1)
    assert result.success
    assert_allclose(result.solution.x["a"], x[:10_000], atol=1e-9)
    assert_allclose(result.jacobian, -2 * (offsets * problem.args[1]) @ offsets.T, rtol=1e-8)


def test_large_knee_and_its_derivative():
    centres = np.random.default_rng(0).normal(size=(3, 400))

    def knee(stretch):
        found = snee.find_knee(large_problem(centres * jnp.array([[stretch], [1], [1]]), 400))
        return found.weights, found.mcf

    run = jax.jit(lambda stretch: jax.jvp(knee, (stretch,), (1.0,)))
    (_, mcf), (slope, _) = run(1.0)
    assert_allclose(mcf, 1, atol=1e-8)
    assert_allclose(slope, (run(1.0001)[0][0] - run(0.9999)[0][0]) / 2e-4, rtol=1e-4)


def test_large_saddle_is_not_a_success():
    def objectives(x):
        return [(x[1:] ** 2).sum() - x[0] ** 2 + x[0] ** 4 / 2, ((x[1:] - 1) ** 2).sum()]

    solution = snee.solve(snee.Problem(objectives, np.zeros(500)), [0.5, 0.5])
    assert_allclose(np.abs(solution.x[:2]), [1, 0.5])


@pytest.mark.parametrize(
    ("solver", "bounds"),
    [
        (jaxopt.GradientDescent, None),
        (jaxopt.LBFGSB(fun=distances, maxiter=20), (0.3, 1)),
        (functools.partial(jaxopt.OptaxSolver, opt=optax.sgd(0.1)), None),
        (optax.adam(0.05), None),
    ],
)
def test_other_solvers(solver, bounds):
    solution = snee.solve(points(np.eye(2), bounds=bounds), [0.25, 0.75], solver=solver)
    assert_allclose(solution.x, [0.3 if bounds else 0.25, 0.75], atol=1e-12)


def test_solvers_that_cannot_respect_constraints_are_refused():
    with pytest.raises(ValueError, match="LBFGSB"):
        snee.solve(points(np.eye(2), bounds=(0, 1)), [1, 1], solver=jaxopt.LBFGS)
    with pytest.raises(ValueError, match="inequalities"):
        snee.solve(snee.problems.get("DAS1"), [1, 1], solver=jaxopt.LBFGS)


def test_batch_of_any_size_with_a_failure_and_shared_data(capsys):
    centres = np.random.default_rng(0).normal(size=(11, 2, 3))
    centres[4] = np.nan
    problem = snee.Problem(lambda x, c, k: k * distances(x, c), np.zeros(3), args=(centres[0], 2.0))
    with pytest.warns(snee.SneeWarning, match="1 of 11"):
        knees = snee.find_knee_batch(problem, (centres, None), chunk_size=4, progress=True)
    assert knees.status[4] == snee.Status.NOT_FINITE
    assert_allclose(knees.x[knees.success], np.delete(centres.mean(1), 4, 0))
    assert "/11" in capsys.readouterr().err
    with pytest.raises(ValueError, match="rows of shape"):
        snee.find_knee_batch(problem, (centres[0], None))


def run_workers(*argument_lists):
    here = Path(__file__).parent
    environment = os.environ | {"PYTHONPATH": str(here.parent)}
    environment = {key: value for key, value in environment.items() if "proxy" not in key.lower()}
    workers = [
        subprocess.Popen(
            [sys.executable, here / "device_worker.py", *map(str, arguments)], env=environment
        )
        for arguments in argument_lists
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()


def test_two_devices_and_two_processes_equal_one_device(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_workers([tmp_path / "devices"])
    run_workers([tmp_path / "first", port, 0], [tmp_path / "second", port, 1])

    from device_worker import search

    alone = search()
    assert alone.success.all()
    for name in ("devices", "first", "second"):
        assert_allclose(np.load(tmp_path / f"{name}.npy"), alone.x, atol=1e-9)
