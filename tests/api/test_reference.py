"""The paper's problems and two engineering ones, against independently computed answers."""

import numpy as np
import pytest
from families import REFERENCE
from numpy.testing import assert_allclose

import snee_jax as snee


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE["paper"])
def test_sensitivity_at_the_start_weights(name):
    expected = REFERENCE["paper"][name]["at_start"]
    result = snee.sensitivity(snee.problems.get(name), snee.problems.start_weights(name))
    assert_allclose(result.solution.x, expected["x"], atol=1e-8)
    assert_allclose(result.solution.f, expected["f"], atol=1e-8)
    assert_allclose(result.jacobian, expected["jacobian"], rtol=0, atol=1e-7)
    assert_allclose(result.mcf, expected["mcf"], rtol=1e-8)


@pytest.mark.parametrize("name", REFERENCE["paper"])
def test_knee(name):
    expected = REFERENCE["paper"][name]["knee"]
    knee = snee.find_knee(snee.problems.get(name))
    assert knee.status is snee.Status.SUCCESS
    assert_allclose(knee.mcf, expected["mcf"], atol=1e-7)
    choices = expected.get("x_either") or [expected["x"]]
    assert min(np.abs(knee.x - np.array(x)).max() for x in choices) < 1e-6
    if "weights" in expected:
        assert knee.on_edge == (0 in expected["weights"])


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE["engineering"])
def test_normalised_engineering_knee(name):
    expected = REFERENCE["engineering"][name]
    problem = snee.normalize(snee.problems.get(name))
    knee = snee.find_knee(problem)
    assert_allclose(problem.scale, np.subtract(expected["nadir"], expected["ideal"]), rtol=1e-6)
    assert_allclose(knee.x, expected["x"], rtol=1e-6)
    assert_allclose(knee.f, expected["f"], rtol=1e-6)


@pytest.mark.parametrize("row", REFERENCE["table1"], ids=lambda row: row["problem"] + row["shape"])
def test_table_1(row):
    options = {key: row[key] for key in ("shape", "size", "divisions")}
    part = snee.subfront(snee.problems.get(row["problem"]), row["center"], **options)
    assert len(part.f) == row["inside"]
    assert part.fraction == row["inside"] / row["lattice"]
    assert_allclose(part.mcm, row["mcm"], atol=1e-6)


@pytest.mark.slow
def test_nelder_mead_stops_at_the_local_knee_and_direct_does_not():
    problem = snee.problems.get("VFM1constr", radius_squared=0.4)
    local = snee.find_knee(problem, method="nelder-mead", starts=[0.4, 0.2, 0.4])
    best = snee.find_knee(problem, method="direct")
    assert_allclose([local.mcf, best.mcf], [2**0.5, 1], atol=1e-4)
    assert_allclose(local.history.weights[0], [0.4, 0.2, 0.4])
    for knee in (local, best):
        assert (np.diff(knee.history.mcf) <= 0).all()
        assert knee.history.mcf[-1] == knee.mcf
    change = snee.mcm(problem, local, size=0.1)
    assert len(change) == len(local.history.mcf)
    assert change[0] == snee.subfront(problem, [0.4, 0.2, 0.4], size=0.1).mcm


def test_all_local_knees_of_vfm1constr():
    knees = snee.find_knees(snee.problems.get("VFM1constr_0.4"))
    assert_allclose([knee.mcf for knee in knees], [1, 1, 2**0.5], atol=1e-6)
    assert knees[0].x[1] * knees[1].x[1] < 0


def test_far_apart_ranges_warn():
    with pytest.warns(snee.SneeWarning, match="'volume'.*normalize"):
        snee.find_knee(snee.problems.get("four_bar"))
