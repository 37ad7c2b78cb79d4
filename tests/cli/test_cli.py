import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from snee_jax._cli import main

pytestmark = pytest.mark.filterwarnings("always::snee_jax.SneeWarning")

SOURCE = """
import snee_jax as snee
print("loading")
problem = snee.Problem({"=1+1": lambda x: x[0] ** 2, "größe, $": lambda x: (x[0] - 2) ** 2}, [0])
impossible = problem.replace(inequalities=lambda x: x[0] ** 2 + 1)
"""


@pytest.fixture
def run(capsys):
    def call(*words):
        try:
            code = main([*map(str, words), *["--no-cache"] * (len(words) > 1)])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(SOURCE, encoding="utf-8")
    return path


@pytest.mark.slow
def test_as_a_process_with_its_cache(tmp_path):
    environment = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path),
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    command = [sys.executable, "-m", "snee_jax", "knee", "do2dk", "--json"]  # which needs LAPACK
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout, parse_constant=pytest.fail)
    assert done.stderr == "snee-jax: compiling, which takes a few seconds\n"
    assert result["format_version"] == 1 and result["mcf"] == 1
    again = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert (again.stdout, again.stderr) == (done.stdout, "")


def test_json_has_null_for_infinity(run):
    result = json.loads(run("knee", "vfm1", "--json")[1], parse_constant=pytest.fail)
    assert result["on_edge"] is True and result["exchange_rates"][2] == [None, None, 1]
    assert_allclose(result["mcf"], 2**0.5)


def test_importing_is_silent_and_changes_nothing():
    code = (
        "import sys, jax, warnings; before = dict(jax.config.values); import snee_jax; "
        "assert all(jax.config.values[key] == value for key, value in before.items()); "
        "assert 'matplotlib' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code],
        capture_output=True,
        cwd=Path(__file__).parents[2],
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_list_version_and_help(run):
    assert "GRV1\n" in run("list")[1]
    assert run("--version")[1].startswith("snee-jax 0.")
    assert "subfront" in run("--help")[1]


def test_csv_keeps_names_as_text(run, file, tmp_path):
    code, out, _ = run("front", file, "--divisions", 2, "--csv", tmp_path / "out.csv")
    rows = list(csv.reader(io.StringIO((tmp_path / "out.csv").read_text(encoding="utf-8-sig"))))
    assert code == 0 and "loading" not in out
    assert rows[0] == [
        "'=1+1",
        "größe, $",
        "weight of =1+1",
        "weight of größe, $",
        "x[0]",
        "success",
    ]
    assert_allclose([float(cell) for cell in rows[2]], [1, 1, 0.5, 0.5, 1, 1])


def test_subfront_with_a_plot(run, file, tmp_path):
    code, out, _ = run(
        "subfront", file, "--shape", "ball", "--size", 0.1, "--json", "--plot", tmp_path / "a.png"
    )
    assert code == 0 and len(json.loads(out)["f"]) == 15
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_limit_and_the_assessment(run, file, tmp_path):
    words = ["--normalize", "--limit", "=1+1=0.25", "--json", "--csv", tmp_path / "out.csv"]
    result = json.loads(run("knee", file, *words)[1])
    assert result["binding"] == [True, False] and "pronounced" in result["verdict"]
    assert_allclose([*result["x"], *result["regret"], result["bend"]], [0.5, 1 / 16, 9 / 16, 0.375])
    heading, row = csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert heading[5:] == ["success", "regret of =1+1", "regret of größe, $", "bend"]
    assert_allclose(float(row[-1]), 0.375)
    assert json.loads(run("knee", file, "--json")[1])["bend"] is None
    assert "bend is 0.50" in run("knee", file, "--verdict")[1]


def test_target_and_explore(run, file, tmp_path):
    code, out, _ = run("target", file, "--target", "1=2", "--json", "--plot", tmp_path / "a.png")
    assert code == 0 and (tmp_path / "a.png").exists()
    assert_allclose(json.loads(out)["x"], [0.5])
    assert run("explore", file, "-o", tmp_path / "page.html")[0] == 0
    assert "pronounced" in (tmp_path / "page.html").read_text("utf-8")


def test_a_file_as_windows_saves_it(run, tmp_path):
    (tmp_path / "model.PY").write_text(SOURCE, encoding="utf-16")
    code, out, _ = run("knee", tmp_path / "model.PY", "--json")
    assert code == 0 and json.loads(out)["names"][1] == "größe, $"


def test_a_failed_run_leaves_the_file_whole(run, file, tmp_path):
    (tmp_path / "out.csv").write_text("precious")
    code, _, err = run("knee", f"{file}:impossible", "--csv", tmp_path / "out.csv")
    assert code == 1 and "INFEASIBLE" in err
    assert (tmp_path / "out.csv").read_text() == "precious"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["knee", "nope"], "Choose from ZLT1"),
        (["knee", "missing.py"], "no file"),
        (["knee", "GRV1", "--method", "newton"], "invalid choice"),
        (["knee", "GRV1", "--plot", "a.xyz"], "FILE.png"),
        (["front", "GRV1", "--csv", "no/such/folder.csv"], "no folder"),
        (["front", "GRV1", "--divisions", "100000"], "or fewer"),
        (["knee", "GRV2", "--option", "n"], "NAME=NUMBER"),
        (["knee", "GRV2", "--limit", "f1"], "NAME=NUMBER"),
        (["knee", "GRV2", "--limit", "mass=1"], "no objective"),
        (["knee", "GRV2", "--max-regret", "-1"], "not negative"),
        (["batch", "GRV2", "table.csv"], "one dict"),
        (["target", "GRV2", "--target", "f1=nan"], "finite"),
        (["explore", "GRV2", "-o", "no/such/page.html"], "no folder"),
    ],
)
def test_a_mistake_gets_one_line(run, words, message):
    code, out, err = run(*words)
    assert code == 2 and not out and message in err and err.count("\n") == 1


@pytest.mark.parametrize(
    "line", ["1 / 0", "def broken(:", "snee.Problem([lambda x: float(x), abs], 1.0)"]
)
def test_an_error_in_the_file_shows_its_line(run, tmp_path, line):
    (tmp_path / "bad.py").write_text(f"import snee_jax as snee\n{line}\n")
    code, _, err = run("knee", tmp_path / "bad.py")
    assert code == 2 and f"bad.py, line 2, `{line}`" in err and err.count("\n") == 1


def test_what_an_objective_prints_goes_to_standard_error(run, tmp_path):
    (tmp_path / "noisy.py").write_text(
        "import jax, snee_jax as snee\n"
        "def f(x):\n"
        "    print('tracing')\n"
        "    jax.debug.print('running')\n"
        "    return [x[0] ** 2, (x[0] - 2) ** 2]\n"
        "problem = snee.Problem(f, [0])\n"
    )
    code, out, err = run("knee", tmp_path / "noisy.py", "--json")
    assert code == 0 and "tracing" in err and "running" in err
    assert_allclose(json.loads(out)["x"], [1])


TABLE_SOURCE = """
import snee_jax as snee
objectives = {"Δp": lambda x, s: x**2, "miss": lambda x, s: s["price"] * (x - s["aim"]) ** 2}
problem = snee.Problem(objectives, 0.0, args=({"aim": 2.0, "price": 1.0},))
"""


@pytest.fixture
def batch(run, tmp_path):
    def call(table, *flags):
        (tmp_path / "model.py").write_text(TABLE_SOURCE, "utf-8")
        (tmp_path / "table.csv").write_text(table, "utf-8")
        return run("batch", tmp_path / "model.py", tmp_path / "table.csv", *flags)

    return call


def test_a_batch_has_a_line_for_every_row_and_keeps_text_as_text(batch):
    table = "Aim;case;note\n4,5;=1+1;\nabout 3;May 2024;007\n6;Zürich;ok\n"
    code, out, err = batch(table, "--csv")
    headings, *rows = csv.reader(io.StringIO(out))
    assert code == 0 and "line 3, 'May 2024' (Aim is 'about 3', which is no number)" in err
    assert headings[:3] == ["case", "note", "Δp"]
    assert headings[-6:] == ["x", "success", "status", "mcf", "on_edge", "is_tied"]
    assert [row[:2] for row in rows] == [["'=1+1", ""], ["'May 2024", "'007"], ["Zürich", "ok"]]
    assert rows[1][-6:] == ["", "0", "NOT_FINITE", "", "0", "0"]
    assert_allclose([float(rows[0][-6]), float(rows[2][-6])], [2.25, 3])

    first, second, _ = json.loads(batch(table, "--json")[1], parse_constant=pytest.fail)["knees"]
    assert first["text"] == {"case": "=1+1", "note": ""} and first["fault"] is None
    assert second["status"] == "NOT_FINITE" and "about 3" in second["fault"]


def test_a_batch_fails_only_if_every_row_does_and_spares_its_table(batch, tmp_path):
    code, out, _ = batch("aim\nx\ny\nz\n", "--csv")
    assert code == 1 and out.count("NOT_FINITE") == 3
    code, _, err = batch("aim\n1\n", "--csv", tmp_path / "table.csv")
    assert code == 2 and "overwrite" in err
    assert (tmp_path / "table.csv").read_text() == "aim\n1\n"


def test_max_regret_is_a_flag(run, file):
    assert_allclose(json.loads(run("knee", file, "--max-regret", 0.3, "--json")[1])["x"], [1])
    code, _, err = run("knee", file, "--max-regret", 0.2)
    assert code == 1 and "`max_regret`, which may be too tight" in err


@pytest.mark.parametrize(("flags", "name"), [([], b"\\u0394p"), (["--csv"], "Δp".encode())])
def test_a_name_that_standard_output_cannot_encode(run, tmp_path, monkeypatch, flags, name):
    (tmp_path / "model.py").write_text(TABLE_SOURCE, "utf-8")
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    assert run("knee", tmp_path / "model.py", *flags)[0] == 0
    assert name in stream.buffer.getvalue()
