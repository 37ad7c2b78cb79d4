"""Runs the Python in the README and the manual, and checks the output that they show."""

import re
import shlex
from pathlib import Path

import jax
import pytest

import snee_jax as snee
from snee_jax._cli import arguments

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
NUMBER = r"-?\d+(?:\.\d+)?"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_code_runs_with_jaxs_defaults(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with jax.enable_x64(False):
        exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    for shown in blocks(page, "text"):
        words = [" ".join(re.sub(NUMBER, "#", text).split()) for text in (shown, printed)]
        assert words[1].startswith(words[0])
        numbers = [list(map(float, re.findall(NUMBER, text))) for text in (shown, printed)]
        assert numbers[1][: len(numbers[0])] == pytest.approx(numbers[0], rel=1e-3, abs=1e-4)


def test_the_commands_shown_parse():
    lines = blocks("command-line.md", "sh")[0].splitlines()
    assert {arguments.parser().parse_args(shlex.split(line)[1:]).command for line in lines} == {
        "list",
        "knee",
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
