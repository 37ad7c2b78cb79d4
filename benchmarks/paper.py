"""Reproduces the paper: Table 1, every knee by all three methods, and Figures 1 to 13.

    python benchmarks/paper.py [--figures paper-figures]

Giovannelli, Raimundo and Vicente, "Pareto sensitivity, most-changing sub-fronts, and knee
solutions", arXiv:2501.16993.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from measure import row, table

import snee_jax as snee

SHAPES = ("ball", "ellipsoid", "cassini")
# For each shape: its size, and the MCM that the paper prints.
TABLE_1 = {
    "ZLT1": ((0.4, 0.0895), (0.1, 0.1529), (7, 0.0837)),
    "GRV1": ((0.3, 0.0136), (0.1, 0.1078), (10, 0.0252)),
    "VFM1": ((0.23, 0.0260), (0.1, 0.0824), (13, 0.0546)),
    "ZLT1q": ((0.28, 0.0111), (0.1, 0.0974), (8.5, 0.0176)),
}
# The figures that show each problem's search by Nelder–Mead, and by DIRECT.
FIGURES = {
    "GRV2": ("04", "04"),
    "ZLT1": ("05", "05"),
    "GRV1": ("06", "06"),
    "VFM1": ("07", "07"),
    "ZLT1q": ("08", "08"),
    "DAS1": ("09", "12"),
    "DO2DK": ("10", "12"),
    "DO2DK_tight": ("10", "12"),
    "VFM1constr": ("11", "12"),
    "VFM1constr_0.4": ("11", "12-13"),
}


def save(figure, title, path):
    figure.suptitle(title)
    figure.savefig(path, dpi=110)
    plt.close(figure)


def neighbourhoods(folder):
    table("Problem", "Shape", "Size", "Points", "Fraction", "MCM", "Printed")
    for number, (name, cases) in enumerate(TABLE_1.items(), 1):
        problem, centre = snee.problems.get(name), snee.problems.start_weights(name)
        front, parts = snee.pareto_front(problem), []
        for shape, (size, printed) in zip(SHAPES, cases, strict=True):
            part = snee.subfront(problem, centre, shape=shape, size=size, front=front)
            row(
                name,
                shape,
                size,
                len(part.f),
                f"{part.fraction:.4f}",
                f"{part.mcm:.4f}",
                f"{printed:.4f}",
            )
            parts.append(part)
        if len(centre) == 3:
            figure = plt.figure(figsize=(14, 12), layout="constrained")
            panels = snee.plot.weight_space, snee.plot.objective_space, snee.plot.decision_space
            for i, part in enumerate(parts):
                for j, (draw, size) in enumerate(zip(panels, (2, 3, problem.x0.size), strict=True)):
                    ax = figure.add_subplot(
                        3, 3, 3 * i + j + 1, projection="3d" if size == 3 else None
                    )
                    draw(problem, subfront=part, ax=ax)
                    ax.set_title(f"{ax.get_title()}: {part.shape}")
            save(figure, name, folder / f"figure-{number:02}-{name}.png")


def knees(folder):
    table("Problem", "Default", "Nelder–Mead", "DIRECT", "Weights of the default's knee")
    for name, numbers in FIGURES.items():
        problem = snee.problems.get(name)
        searches = {
            "Nelder-Mead": snee.find_knee(
                problem, method="nelder-mead", starts=snee.problems.start_weights(name)
            ),
            "DIRECT": snee.find_knee(problem, method="direct"),
        }
        best, front = snee.find_knee(problem), snee.pareto_front(problem)
        weights = ", ".join(f"{weight:.4f}" for weight in np.asarray(best.weights))
        row(name, *(f"{knee.mcf:.6f}" for knee in (best, *searches.values())), weights)
        size = 0.1 if name in TABLE_1 else None  # the paper adapts it on the other problems
        for number, (method, knee) in zip(numbers, searches.items(), strict=True):
            figure = snee.plot.overview(problem, knee, front=front, size=size)
            save(figure, f"{name}, {method}", folder / f"figure-{number}-{name}-{method}.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", type=Path, default=Path("paper-figures"), help="a folder")
    folder = parser.parse_args().figures
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    neighbourhoods(folder)
    knees(folder)


if __name__ == "__main__":
    main()
