"""Runs a part of the suite again with XLA's default options, as users have them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

CHOSEN = [
    "api/test_reference.py::test_knee[VFM1constr_0.4]",
    "solver/test_float32.py::test_float32_agrees_with_float64[DAS1]",
    "solver/test_minimize.py::test_degenerate_linear_programs_match_scipy",
    "solver/test_matrix_free.py::test_large_saddle_is_not_a_success",
    "solver/test_sparse.py::test_a_saddle_is_left_and_infeasibility_is_named",
]


@pytest.mark.slow
def test_with_xlas_default_options():
    environment = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "", *CHOSEN]
    done = subprocess.run(
        command, cwd=Path(__file__).parent, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and f"{len(CHOSEN)} passed" in done.stdout, done.stdout
