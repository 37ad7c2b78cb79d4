"""Our solver and SciPy's SLSQP on 82 Hock–Schittkowski problems, from their standard starts.

    python benchmarks/hock_schittkowski.py [HS71 ...]

They are those of `sif2jax` 0.0.8 whose listed optimum SLSQP confirms from some start. Each is
solved with weights (1, 0) and ‖x‖² as the second objective. Values must match to 1e-5.
"""

import functools
import importlib
import importlib.util
import sys
import types
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import optimize

import snee_jax as snee

NUMBERS = """
1 2 3 4 6 7 8 9 10 11 12 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31 32 33 35 36 37 38 39
40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 56 57 60 61 62 63 65 66 68 69 71 72 73 77 78 79 80 81
95 96 97 98 100 107 110 111 113 114 116 117 119
"""
KINDS = ("_constrained_minimisation", "_bounded_minimisation", "_quadratic_problems")


def load(name):
    """Imports one problem's module alone. The package's own `__init__` takes minutes."""
    if "sif2jax" not in sys.modules:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent
        for parts in ([], ["cutest"], *(["cutest", kind] for kind in KINDS)):
            package = types.ModuleType(".".join(["sif2jax", *parts]))
            package.__path__ = [str(root.joinpath(*parts))]
            sys.modules[package.__name__] = package
    modules = (f"sif2jax.cutest.{kind}.{name.lower()}" for kind in KINDS)
    return getattr(importlib.import_module(next(filter(importlib.util.find_spec, modules))), name)()


def to_problem(source):
    constraints = {}
    if hasattr(source, "constraint"):
        equalities, inequalities = source.constraint(source.y0)
        if equalities is not None:
            constraints["equalities"] = lambda x: source.constraint(x)[0]
        if inequalities is not None:
            constraints["inequalities"] = lambda x: -source.constraint(x)[1]
    objectives = [lambda x: source.objective(x, source.args), lambda x: x @ x]
    return snee.Problem(
        objectives, np.asarray(source.y0, float), bounds=source.bounds, **constraints
    )


def slsqp(problem):
    def with_slope(function):
        return {"fun": jax.jit(function), "jac": jax.jit(jax.jacrev(function))}

    constraints = [
        {"type": kind, **with_slope(lambda x, function=function: -function(x))}
        for kind, function in (("eq", problem.equalities), ("ineq", problem.inequalities))
        if function is not None
    ]
    result = optimize.minimize(
        x0=problem.x0,
        method="SLSQP",
        bounds=problem.bounds and optimize.Bounds(*map(np.asarray, problem.bounds)),
        constraints=constraints,
        options={"maxiter": 1000, "ftol": 1e-10},
        **with_slope(problem.objectives[0]),
    )
    return float(result.fun), "SUCCESS" if result.success else result.message


def outcome(name):
    """For the record."""
    solution = snee.solve(to_problem(load(name)), [1, 0])
    return {"faults": {"failed": int(not solution.success)}, "least": float(solution.f[0])}


def cases():
    for number in NUMBERS.split():
        yield f"HS{number}", "start", functools.partial(outcome, f"HS{number}")


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    names = sys.argv[1:] or [f"HS{number}" for number in NUMBERS.split()]
    reached = {"snee_jax": 0, "SLSQP": 0}
    for name in names:
        source = load(name)
        problem, listed = to_problem(source), float(source.expected_objective_value)
        solution = snee.solve(problem, [1, 0])
        results = {
            "snee_jax": (float(solution.f[0]), solution.status.name),
            "SLSQP": slsqp(problem),
        }
        for solver, (value, status) in results.items():
            matches = abs(value - listed) <= 1e-5 * max(abs(listed), 1)
            if matches and (status == "SUCCESS" or solver == "SLSQP"):
                reached[solver] += 1
            else:
                print(f"{name} {solver}: {value:.8g} against {listed:.8g} ({status})", flush=True)
    print(
        ", ".join(f"{solver} reaches {count} of {len(names)}" for solver, count in reached.items())
    )


if __name__ == "__main__":
    main()
