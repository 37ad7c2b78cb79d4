"""The command line's grammar."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._api.arguments import FRONTS, SCALARIZATIONS
from .._api.find_knee import METHODS
from .._api.subfront import COMBINATIONS, SHAPES


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"snee-jax: error: {message}. See `{self.prog} --help`.\n")


def weights(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def level(text: str) -> tuple[str, float]:
    name, equals, value = text.rpartition("=")
    try:
        return name, float(value if equals else "")
    except ValueError:
        raise argparse.ArgumentTypeError(f"needs NAME=NUMBER, not {text!r}") from None


def parser() -> argparse.ArgumentParser:
    common = _Parser(add_help=False)
    add = common.add_argument
    add("problem", help="a name from `snee-jax list`, or FILE.py[:NAME]")
    add("--option", action="append", default=[], metavar="NAME=VALUE", help="of a built-in problem")
    add("--normalize", action="store_true", help="divide each objective by its range first")
    add("--restarts", type=int, metavar="N", help="starts in x besides x0, if non-convex")
    add("--no-cache", action="store_true", help="do not keep or reuse compiled programs on disk")

    tables = _Parser(add_help=False)
    add = tables.add_argument
    add("--json", action="store_true", help="print JSON")
    add("--csv", nargs="?", const="-", type=Path, metavar="FILE", help="write CSV, or print it")
    outputs = _Parser(add_help=False, parents=[tables])
    add = outputs.add_argument
    add("--plot", type=Path, metavar="FILE", help="save a figure, such as FILE.png or FILE.pdf")

    levels: dict[str, Any] = {
        "type": level,
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
    }
    form: dict[str, Any] = {"default": "weighted", "help": "the others reach a non-convex front"}
    steering = _Parser(add_help=False)
    add = steering.add_argument
    add("--limit", **levels, help="the worst value to accept of an objective")
    add("--max-regret", type=float, metavar="R", help="of any objective, as a share of its range")
    add("--scalarization", choices=SCALARIZATIONS, **form)
    add("--start", type=weights, action="append", metavar="W,W,...", help="weights to start from")
    add("--min-weight", type=float, default=0.0, metavar="W", help="of any objective")
    search = _Parser(add_help=False, parents=[steering])
    add = search.add_argument
    add("--method", choices=METHODS, default="multistart", help="the search over weights")
    add("--verbose", action="store_true", help="log the iterations on standard error")
    lattice = _Parser(add_help=False)
    lattice.add_argument("--divisions", type=int, metavar="N", help="of the front's lattice")

    top = _Parser(prog="snee-jax", description="Find the knee of a multi-objective problem.")
    top.add_argument("--version", action="version", version=f"snee-jax {__version__}")
    top.set_defaults(json=False, csv=None, plot=None, output=None, table=None)
    top.set_defaults(scalarization="weighted")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *parents: _Parser) -> Any:
        return commands.add_parser(name, parents=parents, help=text).add_argument

    add = command("knee", "find the knee", common, search, outputs)
    add("--all", action="store_true", help="list every local knee, best first")
    add("--verdict", action="store_true", help="judge the knee; --normalize always does")
    add = command("batch", "find a knee for each row of a table", common, steering, tables)
    add("table", type=Path, help="a CSV file with a column for each key of `args` that varies")
    add = command("target", "find the point nearest to a target", common, outputs)
    add("--target", **levels, help="of an objective; by default its best")
    add = command("front", "compute the Pareto front", common, lattice, outputs)
    add("--scalarization", choices=FRONTS, **form)
    add = command("subfront", "the front around a knee", common, search, lattice, outputs)
    add("--center", type=weights, action="append", metavar="W,W,...", help="instead of the knee")
    add("--shape", choices=SHAPES, default="ellipsoid", help="of the neighbourhood")
    add("--size", type=float, help="of the neighbourhood; adaptive by default")
    add("--combine", choices=COMBINATIONS, help="how to use several centres")
    add = command("explore", "write a page on which to explore the front", common, search, lattice)
    add("-o", "--output", type=Path, required=True, metavar="FILE", help="such as page.html")
    command("list", "list the built-in problems")
    return top
