"""What a user sees during a wait, and calls from other threads."""

import io
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import snee_jax as snee
from snee_jax._model.networks import is_free_network
from snee_jax._model.problem import traced
from snee_jax._runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_only_a_long_wait_on_a_terminal_says_that_it_is_compiling(monkeypatch):
    def shown(stream, patience, power):
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(progress, "_PATIENCE", patience)
        snee.Problem(lambda x: [x**power, x], 1.0)
        with progress.compiling():
            time.sleep(0.05)
        return stream.getvalue()

    assert shown(io.StringIO(), 0, 31) == shown(Terminal(), 600, 32) == ""
    text = shown(Terminal(), 0, 33)
    assert "is compiling" in text and text.endswith(" \r")


LATE = """
import threading, snee_jax as snee

def work():
    threading.main_thread().join()
    problem = snee.Problem(lambda x, a: [x**2, (x - a) ** 2], 0.0, args=(2.0,))
    knees = snee.find_knee_batch(problem, ([2.0, 4.0],))
    print(snee.find_knee(problem).x, *knees.x)

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one():
    done = subprocess.run([sys.executable, "-c", LATE], capture_output=True, text=True)
    assert [round(float(word), 4) for word in done.stdout.split()] == [1, 1, 2], done.stderr


def test_normalize_warns_of_a_network_before_it_solves(compilations):
    inputs = np.linspace(-1, 1, 20)[:, None]

    def problem(activation, **options):
        def objectives(x):
            error = activation(inputs * x[0]) @ x[1] - inputs[:, 0]
            return [error @ error, (x**2).sum()]

        return snee.Problem(objectives, np.ones((2, 16)), **options)

    network = problem(jax.nn.gelu)
    compilations.clear()
    with pytest.raises(snee.SneeWarning, match=r"network.*may never end.*`scale=`"):
        snee.normalize(network)
    assert not compilations
    for other in (problem(jax.nn.tanh, bounds=(-1, 1)), problem(lambda z: z)):
        assert not is_free_network(traced(other))
