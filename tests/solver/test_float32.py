"""Single precision."""

import jax
import numpy as np
import pytest
from families import REFERENCE, points
from numpy.testing import assert_allclose

import snee_jax as snee


@pytest.mark.slow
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


@pytest.mark.slow
def test_float32_start_keeps_its_dtype_with_x64_on():
    problem = points(np.eye(3), bounds=(0, 1), inequalities=lambda x, _: x.sum() - 0.9)
    knee = snee.find_knee(snee.normalize(problem.replace(x0=np.zeros(3, np.float32))))
    assert {leaf.dtype for leaf in jax.tree.leaves(knee) if leaf.dtype.kind == "f"} == {
        np.dtype("float32")
    }
    assert_allclose(knee.x, [0.3] * 3, atol=1e-4)


@pytest.mark.slow
def test_every_call_keeps_float32_where_float64_is_allowed():
    """Between solves NumPy does the arithmetic, and it promotes more readily than JAX."""
    centres = np.eye(3, dtype=np.float32)
    problem = snee.normalize(
        snee.Problem(
            lambda x: jax.numpy.log1p(((x - centres) ** 2).sum(1) / 9),
            np.zeros(3, np.float32),
            bounds=(-1, 2),
        )
    )
    knee = snee.find_knee(problem)
    results = [
        problem.scale,
        knee,
        snee.find_knee(problem, starts=knee),
        snee.find_knee(problem, starts=[1, 2, 3], min_weight=0.1),
        snee.find_knee(problem, limits={0: 0.9 * knee.f[0]}),
        snee.find_knee(problem, scalarization="epsilon"),
        snee.solve_target(problem),
        snee.solve_epsilon(problem, knee.f[1:]),
        *(snee.pareto_front(problem, 4, scalarization=form) for form in ("weighted", "target")),
    ]
    leaves = jax.tree.leaves(results)
    paths = jax.tree.leaves_with_path(results)
    assert not [path for path, leaf in paths if not isinstance(leaf, jax.Array)]
    assert {leaf.dtype.name for leaf in leaves if leaf.dtype.kind == "f"} == {"float32"}
