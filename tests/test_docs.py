"""Runs the Python in the README and the manual, and checks the output that they show."""

import csv
import doctest
import inspect
import re
import shlex
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import snee_jax as snee
from snee_jax._cli import arguments, main
from snee_jax._runtime import disk

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
PUBLIC = {name: getattr(snee, name) for name in snee.__all__ if name != "problems"} | {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (snee.plot, snee.problems)
    for name in module.__all__
}
NUMBER = r"-?\d+(?:\.\d+)?"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.M | re.S)


# The warnings that a page tells its reader to expect.
EXPECTED = {"scenarios.md": ".*No price", "models.md": "Starts in x disagree"}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_code_runs_with_jaxs_defaults(page, tmp_path, monkeypatch, capsys):
    if page in EXPECTED:
        warnings.filterwarnings("ignore", EXPECTED[page], snee.SneeWarning)
    monkeypatch.chdir(tmp_path)
    for table in blocks(page, "csv"):
        Path("scenarios.csv").write_text(table, "utf-8")
    with jax.enable_x64(False):
        exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        words = [" ".join(re.sub(NUMBER, "#", text).split()) for text in (shown, printed)]
        assert words[1].startswith(words[0])
        numbers = [list(map(float, re.findall(NUMBER, text))) for text in (shown, printed)]
        assert numbers[1][: len(numbers[0])] == pytest.approx(numbers[0], rel=1e-3, abs=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("always::snee_jax.SneeWarning")
def test_the_command_for_scenarios_goes_from_the_file_to_the_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("heat.py").write_text(blocks("scenarios.md", "python")[0], "utf-8")
    Path("scenarios.csv").write_text(blocks("scenarios.md", "csv")[0], "utf-8")
    (command,) = blocks("scenarios.md", "sh")
    assert main([*shlex.split(command)[1:], "--no-cache"]) == 0
    assert "line 6, 'No price' (gas_price is blank)" in capsys.readouterr().out
    rows = list(csv.DictReader(Path("knees.csv").read_text("utf-8-sig").splitlines()))
    assert [row["status"] for row in rows] == ["SUCCESS"] * 4 + ["NOT_FINITE"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_types_and_an_example_that_runs(name, tmp_path, monkeypatch):
    public = PUBLIC[name]
    if inspect.isfunction(public) or public is snee.Problem:
        signature = inspect.signature(public)
        assert not re.search(r"(: |-> )Any\b", str(signature))
        assert all(parameter in public.__doc__ for parameter in signature.parameters)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(disk, "cache", disk.cache)  # which an example turns on
    runner = doctest.DocTestRunner()
    for test in doctest.DocTestFinder().find(public, name, globs={}):
        runner.run(test)
    plt.close("all")
    assert runner.tries and not runner.failures


def test_the_commands_shown_parse():
    lines = blocks("command-line.md", "sh")[0].splitlines()
    assert {arguments.parser().parse_args(shlex.split(line)[1:]).command for line in lines} == {
        "list",
        "knee",
        "batch",
        "front",
        "subfront",
        "target",
        "explore",
    }


def test_the_manual_covers_every_name_and_status():
    assert all(f"`{name}" in PAGES["reference.md"] for name in snee.__all__)
    assert all(
        f"| `{status.name}` | {status.value} |" in PAGES["troubleshooting.md"]
        for status in snee.Status
    )
