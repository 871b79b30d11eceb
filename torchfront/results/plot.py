"""Drawing sets of values. It uses no pyplot, so it needs no display and keeps no global state."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..base.arrays import Floats
from ..base.storage import replacing
from ..base.types import PathLike

_STYLES: dict[str, dict[str, Any]] = {
    "front": {"color": "tab:blue", "marker": "o", "zorder": 3},
    "reference set": {"color": "tab:orange", "marker": "x", "zorder": 2},
    "validation": {"color": "tab:green", "marker": "+", "zorder": 1},
    "training front": {"color": "tab:gray", "marker": "x", "zorder": 2},
    "validation front": {"color": "tab:red", "marker": "o", "zorder": 4},
}
# A name is text, whatever dollar signs it holds and whatever the user's rcParams say.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(sets: Mapping[str, Floats], names: Sequence[str], title: str = "") -> Figure:
    """Draw a scatter plot of two or three objectives, or parallel coordinates of more."""
    figure = Figure(figsize=(6.4, 4.8), dpi=100)
    FigureCanvasAgg(figure)
    sets = {label: values[np.isfinite(values).all(1)] for label, values in sets.items()}
    axes: Any = figure.add_subplot(projection="3d" if len(names) == 3 else None)
    if len(names) in (2, 3):
        for label, values in sets.items():
            axes.plot(*values.T, linestyle="", markersize=4, label=label, **_STYLES[label])
        for axis, name in zip("xyz", names, strict=False):
            getattr(axes, f"set_{axis}label")(name, **_LITERAL)
        axes.grid(alpha=0.3)
        figure.subplots_adjust(left=0.15 if len(names) == 2 else 0, right=0.96, top=0.92)
        if len(names) == 3:
            axes.view_init(elev=25, azim=45)
    else:
        _parallel(axes, sets, names)
        figure.subplots_adjust(left=0.1, right=0.95, bottom=0.22, top=0.9)
    axes.set_title(title, **_LITERAL)
    if len(sets) > 1:
        figure.legend(loc="upper right", fontsize="small")
    return figure


def _parallel(axes: Any, sets: Mapping[str, Floats], names: Sequence[str]) -> None:
    everything = np.concatenate(list(sets.values()))
    low, high = everything.min(0), everything.max(0)
    columns = np.arange(len(names))
    for label, values in sets.items():
        # One line with NaN breaks draws much faster than a line per member.
        gap = np.full((len(values), 1), np.nan)
        x = np.hstack([np.broadcast_to(columns, values.shape), gap])
        y = np.hstack([(values - low) / np.where(high > low, high - low, 1), gap])
        style = _STYLES[label] | {"markersize": 2, "linewidth": 0.7, "alpha": 0.6}
        axes.plot(x.ravel(), y.ravel(), label=label, **style)
    axes.set_xticks(columns, names, rotation=30, horizontalalignment="right", **_LITERAL)
    axes.set_yticks([0, 1], ["best", "worst"])
    axes.set_ylim(-0.1, 1.1)
    axes.grid(axis="x")
    for j in columns:
        for height, value in ((-0.06, low[j]), (1.04, high[j])):
            axes.text(j, height, f"{value:.3g}", horizontalalignment="center", fontsize="x-small")


@contextmanager
def _rendering() -> Iterator[None]:
    with warnings.catch_warnings():
        # A name in a script that the font lacks is drawn as boxes; that is no fault of the run.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        yield


def pixels(figure: Figure) -> np.ndarray:
    """Return the figure as an RGB image ``[height, width, 3]``."""
    canvas = FigureCanvasAgg(figure)
    with _rendering():
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]


def save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as file, _rendering():
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=150)
