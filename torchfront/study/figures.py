"""Figures 2 to 4 of the paper: rows of performance profiles."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..base.storage import replacing
from ..metrics import Profile
from .scores import METRICS, Row, profile
from .settings import METHODS

# Each figure's comparison, and the scope of each of its rows.
FIGURES = {
    "figure2": ("monotonicity", ("all", "n > 30")),
    "figure3": ("memory", ("paper's subset", "all")),
    "figure4": ("monotonicity", ("all", "n <= 30", "n > 30")),
}

_TITLES = ("Purity", "Hypervolume", "Evaluations per point", "Mean step size")
_DASHES = dict(zip(METHODS, ("--", ":", "-", "-."), strict=True))


def write_figures(rows: list[Row], folder: Path) -> None:
    for name, (comparison, scopes) in FIGURES.items():
        with replacing(folder / f"{name}.png") as file:
            draw(rows, comparison, scopes).savefig(file, format="png", dpi=120)


def draw(rows: list[Row], comparison: str, scopes: tuple[str, ...]) -> Figure:
    """Return a figure with one row for each scope and one column for each metric."""
    height = 3 * len(scopes)
    figure = Figure(figsize=(14, height))
    margins = {"left": 0.06, "right": 0.98, "bottom": 0.6 / height, "top": 1 - 0.4 / height}
    grid = figure.subplots(len(scopes), len(METRICS), squeeze=False, gridspec_kw=margins)
    for scope, panels in zip(scopes, grid, strict=True):
        for metric, axes in zip(METRICS, panels, strict=True):
            if found := profile(rows, comparison, scope, metric):
                _curves(axes, found)
            else:
                axes.set(xticks=[], yticks=[])
                axes.text(0.5, 0.5, "no instances", ha="center")
        panels[0].set_ylabel(f"{scope}\nfraction of instances")
        if panels[0].lines:
            panels[0].legend(loc="lower right")
    for title, top, bottom in zip(_TITLES, grid[0], grid[-1], strict=True):
        top.set_title(title)
        bottom.set_xlabel("factor τ from the best")
    return figure


def _curves(axes: Axes, found: Profile) -> None:
    taus = found.taus
    # Go on a little past the last rise, so that each curve's final height shows.
    taus = np.append(taus, max(taus[-1] ** 1.05, 1.01))
    for method in found.ratios:
        style = {"color": f"C{list(METHODS).index(method)}", "linestyle": _DASHES[method]}
        axes.step(taus, found.fraction(method, taus), where="post", label=method)[0].set(**style)
    axes.set(xscale="log" if taus[-1] > 20 else "linear", xmargin=0.02, ylim=(-0.02, 1.02))
    axes.grid(alpha=0.3)
