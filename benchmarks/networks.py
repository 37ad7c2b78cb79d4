"""A classifier of scikit-learn's digits, beside SciPy's trust-region Newton–CG."""

import time

import jax
import numpy as np
from applications import classifier
from jax.flatten_util import ravel_pytree
from measure import duration, peak_megabytes, row, table, timed, versus
from scipy import optimize

import snee_jax as snee


def _digits(hidden, dtype):
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return classifier(images / 16, labels, hidden, dtype=dtype)


def _trust_ncg(problem):
    """It stops at a gradient of 1e-10, or where round-off leaves it no progress."""
    x0, unravel = ravel_pytree(problem.x0)

    def mean(x):
        return sum(problem.objectives(unravel(x.astype(x0.dtype)), *problem.args)) / 3

    slope = jax.jit(jax.value_and_grad(mean))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(mean), (x,), (v,))[1])
    return lambda: (
        optimize.minimize(
            lambda x: jax.device_get(slope(x)),
            np.asarray(x0),
            jac=True,
            hessp=lambda x, v: np.asarray(product(x, v.astype(x.dtype))),
            method="trust-ncg",
            options={"gtol": 1e-10},
        ).fun
    )


def networks(_):
    table(
        "Network",
        "`solve`",
        "`trust-ncg`",
        "Their minimum over ours",
        "Knee",
        "Its time, in `trust-ncg` solves",
        "Compile",
    )
    for hidden, dtype in ((16, "float64"), (16, "float32"), (32, "float32")):
        problem = _digits(hidden, dtype)
        ours = timed(lambda p=problem: snee.solve(p, np.ones(3) / 3), least=2)
        peer = timed(_trust_ncg(problem), least=2)
        knee = timed(lambda p=problem: snee.find_knee(p, min_weight=0.05), least=1)
        if not (ours.result.success and knee.result.success):
            raise SystemExit(f"{hidden} units in {dtype}: no success.")
        row(
            f"{75 * hidden + 10:,} parameters, {dtype}",
            ours,
            versus(peer, ours),
            f"{peer.result / ours.result.f.mean():.3f}",
            knee,
            f"{knee.median / peer.median:.1f}",
            duration(knee.first - knee.median),
        )


def wide_network(_):
    problem, start = _digits(667, "float32"), time.perf_counter()
    knee = snee.find_knee(problem, min_weight=0.05)
    table("Network", "Status", "MCF", "Knee, with compiling", "Peak of the process")
    seconds = duration(time.perf_counter() - start)
    row(
        "50,035 parameters, float32",
        knee.status.name,
        f"{knee.mcf:.4f}",
        seconds,
        f"{peak_megabytes():.0f} MB",
    )
