"""Other libraries' solvers."""

import functools

import numpy as np
import optax
import pytest
from families import distances, points
from numpy.testing import assert_allclose

import snee_jax as snee
from snee_jax._solver.base import jaxopt


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "bounds"),
    [
        (jaxopt.GradientDescent, None),
        (jaxopt.LBFGSB(fun=distances, maxiter=20), (0.3, 1)),
        (functools.partial(jaxopt.OptaxSolver, opt=optax.sgd(0.1)), None),
        (optax.adam(0.05), None),
        (optax.lbfgs(), None),
        (optax.polyak_sgd(0.1), None),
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
