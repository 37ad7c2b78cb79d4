"""Batches and devices."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from families import distances
from numpy.testing import assert_allclose

import snee_jax as snee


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


@pytest.mark.slow
def test_a_proof_for_shared_data_is_not_reused_once_that_data_varies():
    def objectives(x, curvature, aim):
        return [curvature * x**2, 0.1 * (x - aim) ** 2]

    problem = snee.Problem(objectives, 0.5, args=(1.0, 0.0), bounds=(-2, 1))
    convex = snee.find_knee_batch(problem, (None, np.array([1.1, 0])))
    assert_allclose(convex.x, [0.1, 0], atol=1e-9)
    # From its start, the concave row descends to the nearer bound, which is the worse.
    with pytest.warns(snee.SneeWarning, match="1 of 2 knees: This is an end"):
        mixed = snee.find_knee_batch(problem, (np.array([1.0, -1]), None))
    assert_allclose(mixed.x, [0, -2], atol=1e-9)


def run_workers(*argument_lists, script="device_worker.py"):
    here = Path(__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": str(here.parent)}
    environment = {key: value for key, value in environment.items() if "proxy" not in key.lower()}
    workers = [
        subprocess.Popen([sys.executable, here / script, *map(str, arguments)], env=environment)
        for arguments in argument_lists
    ]
    try:
        assert [worker.wait(timeout=300) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()


@pytest.mark.slow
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


@pytest.mark.slow
def test_meshes_and_sharded_arrays():
    run_workers([], script="mesh_worker.py")
