"""Our solver and IPOPT on large constrained CUTEst problems, from their standard starts.

    python benchmarks/cutest.py [--jobs 1] [NAME ...]

The rule for the set: of the constrained and quadratic problems that `sif2jax` 0.0.8 exports, take
from each family (the name's leading letters, at most six) the first in alphabetical order that has
constraints and at least 1,000 variables. Each is solved with weights (1, 0), and ‖x‖² as the
second objective. Both solvers get the same JAX derivatives.

A solver reaches the optimum if it reports success within the time limit, with a value no more than
1e-5 (relative, or absolute below 1) above the lower of the two that succeeded.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from hock_schittkowski import load, to_problem
from measure import row, table

import snee_jax as snee
from snee_jax._model.problem import traced
from snee_jax._model.program import flatten
from snee_jax._solver import linearize

NAMES = """A0ENDNDL ALJAZZAF CLEUVEN2 CMPC1 COSHFUN CVXQP1 DTOC1L EIGENB2 EIGENC2 GOULDQP2 HAGER1
HYDROELL JUNKTURN LIPPERT2 LISWET1 LUKVLE1 LUKVLI1 NCVXQP1 OPTCDEG2 OPTCTRL3 OPTMASS ORTHRDS2C
ORTHREGC ORTHRGDM QPBAND QPNBAND READING1 ROSEPETAL TABLE1 TRAINF TRO41X9 YAO"""
LIMIT = 60  # seconds for each process, compilation included
SOLVERS = ("snee_jax", "IPOPT")


def ours(problem):
    solution = snee.solve(problem, [1, 0])
    return solution.status.name, float(solution.f[0])


def ipopt(problem):
    import ipyopt

    program = flatten(traced(problem))

    @jax.jit
    def derivatives(program, x, y, factor):
        model = linearize(program, jnp.array([factor, 0.0]), x, y)
        return model.gradients[0], model.jacobian.entries.ravel(), model.hessian.entries.ravel()

    n, m, pattern = program.n, program.m, program.sparsity
    places = [np.divmod(np.arange(count * n * (pattern is None)), n) for count in (m, n)]
    if pattern is not None:
        places = (
            np.array([pattern.rows, pattern.columns]),
            np.array([pattern.hessian_rows, pattern.hessian_columns]),
        )
    lower = places[1][0] >= places[1][1]
    rows = jax.jit(lambda program, x: program(x))
    gradient, jacobian, hessian = (
        jax.jit(lambda *inputs, part=part: derivatives(*inputs)[part]) for part in range(3)
    )
    y = np.zeros(m)

    def filling(function):
        def fill(*inputs):
            inputs[-1][:] = function(*inputs[:-1])
            return inputs[-1]

        return fill

    nlp = ipyopt.Problem(
        n,
        np.array(program.lower),
        np.array(program.upper),
        m,
        np.where(program.is_equality, 0, -np.inf),
        y,
        tuple(map(np.array, places[0])),
        tuple(np.array(part)[lower] for part in places[1]),
        lambda x: float(rows(program, x)[0]),
        filling(lambda x: gradient(program, x, y, 1.0)),
        filling(lambda x: np.asarray(rows(program, x))[2:]),
        filling(lambda x: jacobian(program, x, y, 1.0)),
        filling(lambda x, y, factor: np.asarray(hessian(program, x, y, factor))[lower]),
        ipopt_options={"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0},
    )
    _, value, status = nlp.solve(np.array(program.x0))
    return "SUCCESS" if status in (0, 1) else f"status {status}", value


def attempt(name, solver):
    start = time.perf_counter()
    try:
        command = [sys.executable, __file__, "--child", solver, name]
        done = subprocess.run(command, capture_output=True, text=True, timeout=LIMIT, check=True)
        status, value = json.loads(done.stdout.splitlines()[-1])
    except subprocess.TimeoutExpired:
        status, value = "time limit", np.nan
    except subprocess.CalledProcessError as error:
        status, value = error.stderr.strip().splitlines()[-1][:60], np.nan
    return status, value, time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES.split())
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--child", choices=SOLVERS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        jax.config.update("jax_enable_x64", True)
        warnings.simplefilter("ignore")
        solve = ours if options.child == "snee_jax" else ipopt
        print(json.dumps(solve(to_problem(load(options.names[0])))))
        return

    table("Problem", *SOLVERS)
    reached = np.zeros(len(SOLVERS), int)
    with ThreadPoolExecutor(options.jobs) as pool:
        jobs = {
            name: [pool.submit(attempt, name, solver) for solver in SOLVERS]
            for name in options.names
        }
        for name, pair in jobs.items():
            results = [job.result() for job in pair]
            values = np.array(
                [value if status == "SUCCESS" else np.inf for status, value, _ in results]
            )
            reached += (values < np.inf) & (
                values <= values.min() + 1e-5 * max(abs(values.min()), 1)
            )
            row(
                name,
                *(f"{status}, {value:.8g}, {seconds:.0f} s" for status, value, seconds in results),
            )
    row(f"Reached, of {len(jobs)}", *reached)


if __name__ == "__main__":
    main()
