"""Drawing sets of values. It uses no pyplot, so it needs no display and keeps no global state."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..base.arrays import Floats, Mask
from ..base.storage import replacing
from ..base.types import PathLike
from .axes import View, spans_decades

_STYLES: dict[str, dict[str, Any]] = {
    "front": {"marker": "o", "zorder": 3},  # A second one on the same axes takes the next colour.
    "marked": {"color": "tab:red", "marker": "*", "markersize": 14, "linewidth": 2, "zorder": 5},
    "reference set": {"color": "tab:orange", "marker": "x", "zorder": 2},
    "validation": {"color": "tab:green", "marker": "+", "zorder": 1},
    "training front": {"color": "tab:gray", "marker": "x", "zorder": 2},
    "validation front": {"color": "tab:red", "marker": "o", "zorder": 4},
}
_STYLES["knee"] = _STYLES["marked"]
# A name is text, whatever dollar signs it holds and whatever the user's rcParams say.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def draw(
    sets: Mapping[str, Floats],
    names: Sequence[str],
    title: str = "",
    maximize: Collection[str] = (),
    view: View | None = None,
    axes: Any = None,
    fell_together: bool = False,
) -> Figure:
    """Draw a scatter plot of two or three objectives, or else parallel coordinates.

    Without ``axes`` it makes a figure. Three objectives on flat ``axes`` get parallel coordinates.
    """
    sets = {label: values[np.isfinite(values).all(1)] for label, values in sets.items()}
    everything, own = np.concatenate(list(sets.values())), axes is None
    if own:
        FigureCanvasAgg(figure := Figure(figsize=(6.4, 4.8), dpi=100))
        axes = figure.add_subplot(projection="3d" if len(names) == 3 else None)
    if axes.name == "3d" and len(names) != 3:
        raise ValueError(f"3-d axes need three objectives, got {list(names)}")
    log = view.log if view else spans_decades(everything, fell_together)
    if scatter := len(names) == 2 or axes.name == "3d":
        _scatter(axes, sets, names, log, view)
    else:
        _parallel(axes, sets, names, maximize, log, view)
    if title:
        axes.set_title(title, **_LITERAL)
    if own:
        left = 0 if len(names) == 3 else 0.15 if scatter else 0.1
        bottom = (0.11 if scatter else 0.22) + 0.06 * (len(sets) > 1)
        figure.subplots_adjust(left=left, right=0.95, bottom=bottom, top=0.92)
        if len(sets) > 1:
            figure.legend(loc="lower center", ncols=len(sets), fontsize="small", frameon=False)
    return axes.figure.figure  # The axes may be those of a subfigure.


def _scatter(
    axes: Any, sets: Mapping[str, Floats], names: Sequence[str], log: Mask, view: View | None
) -> None:
    spatial = len(names) == 3
    for label, values in sets.items():
        # matplotlib's 3-d axes have no reliable log scale, so they get the exponents.
        shown = _exponents(values, log, sets) if spatial else values
        axes.plot(*shown.T, linestyle="", label=label, **{"markersize": 4} | _STYLES[label])
    for j, (letter, name) in enumerate(zip("xyz", names, strict=False)):
        getattr(axes, f"set_{letter}label")(name, **_LITERAL)
        column = np.concatenate([values[:, j] for values in sets.values()])
        if log[j] and spatial:
            getattr(axes, f"{letter}axis").set_major_formatter(lambda x, _: f"{10**x:.0e}")
            getattr(axes, f"{letter}axis").set_major_locator(MaxNLocator(5, integer=True))
        elif spatial:  # Long tick labels would run into the name.
            axes.ticklabel_format(axis=letter, scilimits=(-2, 4))
        elif log[j] and (column == 0).any():
            getattr(axes, f"set_{letter}scale")("symlog", linthresh=column[column > 0].min())
        elif log[j]:
            getattr(axes, f"set_{letter}scale")("log")
        if view:
            limits = view.lower[j], view.upper[j]
            getattr(axes, f"set_{letter}lim")(np.log10(limits) if log[j] and spatial else limits)
    axes.grid(True, alpha=0.3)
    if spatial:
        axes.view_init(elev=25, azim=45)


def _parallel(
    axes: Any,
    sets: Mapping[str, Floats],
    names: Sequence[str],
    maximize: Collection[str],
    log: Mask,
    view: View | None,
) -> None:
    everything = np.concatenate(list(sets.values()))
    ends = np.array([view.lower, view.upper] if view else [everything.min(0), everything.max(0)])
    ends = np.where([name in maximize for name in names], ends[::-1], ends)
    (best, worst), columns = _exponents(ends, log, sets), np.arange(len(names))
    for label, values in sets.items():
        # One line with NaN breaks draws much faster than a line per member.
        gap = np.full((len(values), 1), np.nan)
        x = np.hstack([np.broadcast_to(columns, values.shape), gap])
        heights = (_exponents(values, log, sets) - best) / np.where(worst != best, worst - best, 1)
        style = {"markersize": 2, "linewidth": 0.7, "alpha": 0.6} | _STYLES[label]
        axes.plot(x.ravel(), np.hstack([heights, gap]).ravel(), label=label, **style)
    labels = [f"{name} (log)" if flag else name for name, flag in zip(names, log, strict=True)]
    axes.set_xticks(columns, labels, rotation=30, horizontalalignment="right", **_LITERAL)
    axes.set_yticks([0, 1], ["best", "worst"])
    axes.set_ylim(-0.1, 1.1)
    axes.grid(True, axis="x")
    for j in columns:
        for height, value in zip((-0.06, 1.04), ends[:, j], strict=True):
            axes.text(j, height, f"{value:.3g}", horizontalalignment="center", fontsize="x-small")


def _exponents(values: Floats, log: Mask, sets: Mapping[str, Floats]) -> Floats:
    """Take logarithms of the marked columns. A zero goes a decade below the least other value."""
    everything = np.concatenate(list(sets.values()))
    floor = np.where(everything > 0, everything, np.inf).min(0, initial=np.inf) / 10
    return np.log10(np.where(values > 0, values, floor), out=values.copy(), where=log)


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
