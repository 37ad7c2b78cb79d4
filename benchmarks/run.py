"""Measures every speed and memory figure, in float64, and prints them as Markdown.

    python benchmarks/run.py [--portfolio port5.txt] [--scenarios port1.txt] [--crash RE34.dat]
                             [SECTION ...]

Times are medians ± half the interquartile range. Answers are compared before times are. Each
section has a process of its own, so that its peak memory and its compile times are its own.
"""

import argparse
import os
import platform
import subprocess
import sys
import warnings
from importlib import metadata

import constrained
import first_answer
import growth
import jax
import kinked
import networks
import peers
import spellings
import tables
import training

import snee_jax as snee

PEERS = (
    peers.searches,
    peers.solves,
    peers.fronts,
    peers.nikkei,
    peers.batch,
    peers.evolution,
    peers.even_fronts,
)
APPLICATIONS = (
    networks.networks,
    networks.wide_network,
    constrained.control,
    constrained.scenarios,
    constrained.sparse_crossover,
    kinked.kinks,
    kinked.large_lasso,
    spellings.spellings,
    training.layers,
    training.following,
    tables.tables,
)
SECTIONS = {
    section.__name__: section
    for section in (
        first_answer.processes,
        *PEERS,
        *APPLICATIONS,
        growth.growth,
        growth.crossover,
        growth.many_problems,
    )
}
PACKAGES = ("jax", "jaxopt", "numpy", "scipy", "casadi", "cvxpy", "clarabel", "moreau", "pymoo")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    parser.add_argument("--portfolio", help="OR-Library's port5.txt")
    parser.add_argument("--scenarios", help="OR-Library's port1.txt")
    parser.add_argument("--crash", help="the RE suite's RE34.dat")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section is called {unknown.pop()!r}")
    if options.child:
        jax.config.update("jax_enable_x64", True)
        warnings.filterwarnings("ignore", ".*(units decide|Starts in x)", snee.SneeWarning)
        SECTIONS[options.sections[0]](options)
        return 0

    try:
        versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    except metadata.PackageNotFoundError as error:
        parser.exit(2, f'{error.name} is missing. Install the peers: pip install ".[benchmarks]"\n')
    machine = f"{os.cpu_count()} {platform.machine()} cores"
    print(f"Python {platform.python_version()}, {machine}, {versions}", flush=True)
    files = {"portfolio": options.portfolio, "scenarios": options.scenarios, "crash": options.crash}
    data = [f"--{flag}={path}" for flag, path in files.items() if path]
    commands = (
        [sys.executable, __file__, "--child", name, *data] for name in options.sections or SECTIONS
    )
    return max(subprocess.run(command, check=False).returncode for command in commands)


if __name__ == "__main__":
    sys.exit(main())
