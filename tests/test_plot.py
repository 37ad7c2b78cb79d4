import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from families import points
from matplotlib.text import Text
from numpy.testing import assert_allclose

import snee_jax as snee

NAMES = ["cost in $ per $", "_a_b", r"$\bad{$", "<b>"]


@pytest.mark.slow
@pytest.mark.parametrize("q", [2, 3, 4])
def test_overview_shows_names_literally(q):
    problem = points(np.diag(1 + 0.2 * np.arange(q)), names=NAMES[:q])
    knee = snee.find_knee(problem, method="nelder-mead")
    figure = snee.plot.overview(problem, knee)
    figure.savefig(io.BytesIO())
    labels = [text for text in figure.findobj(Text) if text.get_text() in NAMES]
    assert {text.get_text() for text in labels} == set(NAMES[:q])
    assert not any(text.get_parse_math() for text in labels)
    title = snee.plot.objective_space(problem, knee).axes[0].title
    assert all(f"{name} = " in title.get_text() for name in NAMES[:q])
    assert not title.get_parse_math()
    plt.close("all")


def test_panels_draw_on_the_axes_given():
    problem = points(np.diag([1, 1.2]))
    knee = snee.find_knee(problem, method="nelder-mead", starts=[0.9, 0.1])
    figure, axes = plt.subplots(1, 4)
    panels = snee.plot.objective_space, snee.plot.decision_space, snee.plot.weight_space
    for draw, ax, spot in zip(panels, axes, (knee.f, knee.x, [0.5, 1]), strict=False):
        assert draw(problem, knee, ax=ax) is figure
        lines = {line.get_label(): line.get_xydata() for line in ax.lines}
        path = set() if draw is snee.plot.objective_space else {"iterates", "start"}
        assert set(lines) == {"front", "knee", *path}
        assert_allclose(lines["knee"][0], spot, atol=1e-3)
    assert axes[0].get_title() == f"Knee: f1 = {knee.f[0]:.4g}, f2 = {knee.f[1]:.4g}"
    snee.plot.convergence(problem, knee, ax=axes[3])
    assert_allclose(axes[3].lines[0].get_ydata(), knee.history.mcf)
    plt.close(figure)
