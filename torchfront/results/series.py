"""Pictures of a moving front, on steady axes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ..base.arrays import Floats
from . import plot
from .axes import SteadyView


class Series:
    def __init__(self, names: Sequence[str], maximize: Collection[str]) -> None:
        self._names, self._maximize, self._view = names, maximize, SteadyView()
        self._layout: Any = None
        """The labels and the view that the kept background shows."""

    def picture(
        self, sets: Mapping[str, Floats], title: str, fell_together: bool = False
    ) -> np.ndarray:
        """Return the next RGB image. The axes follow the sets that are fronts."""
        fronts = [values for label, values in sets.items() if label.endswith("front")]
        view = self._view.follow(np.concatenate(fronts), fell_together)
        if len(self._names) != 2:
            return plot.pixels(plot.draw(sets, self._names, title, self._maximize, view))
        # Ticks and labels take most of the time, so they are drawn only when they change.
        if (layout := (list(sets), np.array(view).tolist())) != self._layout:
            figure = plot.draw(sets, self._names, title, self._maximize, view)
            self._axes: Any = figure.axes[0]
            for artist in (*self._axes.lines, self._axes.title):
                artist.set_animated(True)
            plot.pixels(figure)
            canvas: Any = figure.canvas
            self._canvas = canvas
            self._layout, self._background = layout, canvas.copy_from_bbox(figure.bbox)
        self._canvas.restore_region(self._background)
        self._axes.title.set_text(title)
        for line, values in zip(self._axes.lines, sets.values(), strict=True):
            line.set_data(*values.T)
        for artist in sorted((*self._axes.lines, self._axes.title), key=lambda x: x.zorder):
            self._axes.draw_artist(artist)
        return np.array(self._canvas.buffer_rgba())[..., :3]
