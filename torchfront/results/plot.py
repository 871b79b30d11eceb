"""Drawing sets of values. It uses no pyplot, so it needs no display and keeps no global state."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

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
# With the ten colours, markers tell this many groups apart, also in print.
_MARKERS, _MOST_GROUPS = "os^DvPX", 20
# A name is text, whatever dollar signs it holds and whatever the user's rcParams say.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Group(NamedTuple):
    """Members that are drawn alike."""

    label: str
    values: Floats
    errors: Floats | None = None
    named: bool = False
    """Whether the label is the user's, and so no key of ``_STYLES``."""

    @classmethod
    def split(
        cls, values: Floats, errors: Floats | None, labels: Sequence[str] | None, label: str | None
    ) -> list["Group"]:
        """Return one group for each of the ``labels``, unless there is a ``label`` for all."""
        if label is not None:
            return [cls(str(label), values, errors, named=True)]
        if labels is None or len(distinct := dict.fromkeys(labels)) > _MOST_GROUPS:
            return [cls("front", values, errors)]
        whole = cls("", values, errors, named=True)
        return [whole.rows(np.array([x == y for x in labels]))._replace(label=y) for y in distinct]

    def rows(self, chosen: Mask) -> "Group":
        errors = None if self.errors is None else self.errors[chosen]
        return self._replace(values=self.values[chosen], errors=errors)


def draw(
    sets: Mapping[str, Floats],
    names: Sequence[str],
    title: str = "",
    maximize: Collection[str] = (),
    view: View | None = None,
    axes: Any = None,
    fell_together: bool = False,
    groups: Sequence[Group] = (),
) -> Figure:
    """Draw a scatter plot of two or three objectives, or else parallel coordinates.

    Without ``axes`` it makes a figure. Three objectives on flat ``axes`` get parallel coordinates.
    Any ``groups`` take the place of the first set.
    """
    others = [Group(*pair) for pair in sets.items()][1 if groups else 0 :]
    groups = [x.rows(np.isfinite(x.values).all(1)) for x in (*groups, *others)]
    everything, own = np.concatenate([x.values for x in groups]), axes is None
    if own:
        FigureCanvasAgg(figure := Figure(figsize=(6.4, 4.8), dpi=100))
        axes = figure.add_subplot(projection="3d" if len(names) == 3 else None)
    if axes.name == "3d" and len(names) != 3:
        raise ValueError(f"3-d axes need three objectives, got {list(names)}")
    log = view.log if view else spans_decades(everything, fell_together)
    if scatter := len(names) == 2 or axes.name == "3d":
        _scatter(axes, groups, names, log, view)
    else:
        _parallel(axes, groups, names, maximize, log, view)
    if title:
        axes.set_title(title, **_LITERAL)
    named = any(x.named for x in groups)
    if own:
        below = len(groups) > 1 and not named
        left = 0 if len(names) == 3 else 0.15 if scatter else 0.1
        bottom = (0.11 if scatter else 0.22) + 0.06 * below
        figure.subplots_adjust(left=left, right=0.95, bottom=bottom, top=0.92)
        if below:
            figure.legend(loc="lower center", ncols=len(groups), fontsize="small", frameon=False)
    if named:
        _legend(axes)
    return axes.figure.figure  # The axes may be those of a subfigure.


def _legend(axes: Any) -> None:
    """List the user's own artists too. matplotlib would hide a label that starts with "_"."""
    handles = axes.get_legend_handles_labels()[0]
    handles += [line for line in _named(axes) if line not in handles]
    legend = axes.legend(handles, ["x"] * len(handles), fontsize="small")
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **(_LITERAL if handle in _named(axes) else {}))


def _named(axes: Any) -> list[Any]:
    return [line for line in axes.lines if hasattr(line, "torchfront_named")]


def _draw_group(axes: Any, group: Group, *coordinates: Floats, **style: Any) -> Any:
    if group.named:
        style |= _STYLES["front"] | {"marker": _MARKERS[len(_named(axes)) % len(_MARKERS)]}
    (line,) = axes.plot(*coordinates, **style | ({} if group.named else _STYLES[group.label]))
    line.set_label(group.label or " ")
    if group.named:
        line.torchfront_named = True
    return line


def _scatter(
    axes: Any, groups: Sequence[Group], names: Sequence[str], log: Mask, view: View | None
) -> None:
    spatial, everything = len(names) == 3, np.concatenate([x.values for x in groups])

    def placed(values: Floats) -> Floats:
        # matplotlib's 3-d axes have no reliable log scale, so they get the exponents.
        return _exponents(values, log, everything) if spatial else values

    for group in groups:
        line = _draw_group(axes, group, *placed(group.values).T, linestyle="", markersize=4)
        if group.errors is not None:
            ends = _bars(group.values, group.errors)
            _draw_bars(axes, line, placed(ends.reshape(-1, len(names))))
    for j, (letter, name) in enumerate(zip("xyz", names, strict=False)):
        getattr(axes, f"set_{letter}label")(name, **_LITERAL)
        column = everything[:, j]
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


def _bars(values: Floats, errors: Floats) -> Floats:
    """Return ``[N, k, 3, k]``: for each member and column, both ends of its bar and then a gap."""
    reach = np.eye(values.shape[1]) * np.nan_to_num(errors)[:, None]
    return values[:, None, None] + reach[:, :, None] * np.array([-1, 1, np.nan])[:, None]


def _draw_bars(axes: Any, line: Any, points: Floats) -> None:
    axes.plot(*points.T, color=line.get_color(), linewidth=0.7, alpha=0.4, zorder=2)


def _parallel(
    axes: Any,
    groups: Sequence[Group],
    names: Sequence[str],
    maximize: Collection[str],
    log: Mask,
    view: View | None,
) -> None:
    everything = np.concatenate([x.values for x in groups])
    ends = np.array([view.lower, view.upper] if view else [everything.min(0), everything.max(0)])
    ends = np.where([name in maximize for name in names], ends[::-1], ends)
    # Fronts on shared axes can be compared only on one scale, which is the first one's.
    scales = [getattr(line, "torchfront_scale", None) for line in axes.lines]
    earlier = next((x for x in scales if x and x[0] == list(names)), None)
    scale = _, log, ends, everything = earlier or (list(names), log, ends, everything)
    (best, worst), columns = _exponents(ends, log, everything), np.arange(len(names))

    def heights(values: Floats) -> Floats:
        return (_exponents(values, log, everything) - best) / np.where(
            worst != best, worst - best, 1
        )

    for group in groups:
        # One line with NaN breaks draws much faster than a line per member.
        gap = np.full((len(group.values), 1), np.nan)
        x = np.hstack([np.broadcast_to(columns, group.values.shape), gap])
        y, style = np.hstack([heights(group.values), gap]), {"linewidth": 0.7, "alpha": 0.6}
        line = _draw_group(axes, group, x.ravel(), y.ravel(), markersize=2, **style)
        line.torchfront_scale = scale
        if group.errors is not None:
            bars = np.diagonal(heights(_bars(group.values, group.errors)), axis1=1, axis2=3)
            places = np.broadcast_to(columns + np.array([[0], [0], [np.nan]]), bars.shape)
            _draw_bars(axes, line, np.stack([places.T.ravel(), bars.T.ravel()], axis=1))
    if earlier:
        shown = heights(np.concatenate([x.values for x in groups]))
        low, high = axes.get_ylim()
        axes.set_ylim(shown.min(initial=low + 0.1) - 0.1, shown.max(initial=high - 0.1) + 0.1)
        return
    labels = [f"{name} (log)" if flag else name for name, flag in zip(names, log, strict=True)]
    axes.set_xticks(columns, labels, rotation=30, horizontalalignment="right", **_LITERAL)
    axes.set_yticks([0, 1], ["best", "worst"])
    axes.set_ylim(-0.1, 1.1)
    axes.grid(True, axis="x")
    for j in columns:
        for height, value in zip((-0.06, 1.04), ends[:, j], strict=True):
            axes.text(j, height, f"{value:.3g}", horizontalalignment="center", fontsize="x-small")


def _exponents(values: Floats, log: Mask, everything: Floats) -> Floats:
    """Take logarithms of the marked columns. A zero goes a decade below the least other value."""
    floor = np.where(everything > 0, everything, np.inf).min(0, initial=np.inf) / 10
    return np.log10(np.where(values <= 0, floor, values), out=values.copy(), where=log)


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
