"""TensorBoard logging. A log that fails never ends the training."""

import json
import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.warn import warn
from ..report import StepReport
from ..search.stochastic.shampoo import Rates
from .events import EventFile
from .state import Indicator, State

_DRAWING_SHARE = 0.07
_FIRST_DRAWING_SECONDS = 0.5  # A guess that includes loading matplotlib.
_RETRY_SECONDS = 30.0


class Snapshot(NamedTuple):
    """The values that one step's entries show."""

    sets: dict[str, Floats]
    result: Floats
    """The front that the run would give."""
    indicator: Indicator
    rates: Rates | None

    @classmethod
    def of(cls, state: State, early_stopping: bool) -> "Snapshot":
        pool, history = state.pool, state.history
        if early_stopping:
            sets = {"training front": pool.values[history.front]}
        else:
            sets = {"front": pool.values[history.front]}
            sets["reference set"] = pool.values[history.reference_set]
            if not np.isnan(held_out := pool.held_out[history.front]).all():
                sets["validation"] = held_out
        if state.validation:
            sets["validation front"] = state.validation.values
        assert state.indicator is not None
        rates = state.plan.rates if state.plan else None
        return cls(sets, state.result(early_stopping), state.indicator, rates)


class TensorBoardLog:
    def __init__(
        self, folder: str | os.PathLike[str], names: Sequence[str], settings: dict[str, Any]
    ) -> None:
        self._folder, self._names, self._settings = os.fspath(folder), names, settings
        self._file: EventFile | None = None
        self._undrawn: tuple[int, Snapshot] | None = None
        self._began = time.perf_counter()
        self._drawing_total, self._drawing_last = 0.0, _FIRST_DRAWING_SECONDS
        self._retry_at = -math.inf

    def log(self, report: StepReport, snapshot: Snapshot) -> None:
        self._undrawn = (report.step, snapshot)
        if self._file is None and time.perf_counter() < self._retry_at:
            return
        with self._guarded():
            self._open(report.step, snapshot).scalars(report.step, self._scalars(report, snapshot))
            allowance = _DRAWING_SHARE * (time.perf_counter() - self._began)
            if self._drawing_total + self._drawing_last <= allowance:
                self._draw()

    def close(self, draw: bool = True) -> None:
        """Draw the last front if it has not been drawn, and let go of the file."""
        with self._guarded():
            if draw and self._file:
                self._draw()
        self._file, self._undrawn = None, None

    def _open(self, step: int, snapshot: Snapshot) -> EventFile:
        if self._file is None:
            self._file = EventFile(self._folder, first_step=step)
            reference = dict(zip(self._names, snapshot.indicator.reference.tolist(), strict=True))
            text = json.dumps(
                self._settings | {"reference": reference}, indent=2, ensure_ascii=False
            )
            # TensorBoard renders Markdown; in an indented block, names stay as they are.
            self._file.text(step, "settings", "\n".join("    " + line for line in text.split("\n")))
        return self._file

    def _scalars(self, report: StepReport, snapshot: Snapshot) -> dict[str, float]:
        best = snapshot.result.min(0).tolist()
        scalars = {
            "front/hypervolume": report.hypervolume,
            "front/size": report.size,
            "front/stationarity": report.stationarity,
            **{f"best/{name}": value for name, value in zip(self._names, best, strict=True)},
            "counters/evaluations": report.evaluations,
            "counters/evaluations_per_point": report.evaluations_per_point,
            "counters/mean_step_size": report.mean_step_size,
            "counters/processed": report.processed,
            "counters/seconds": report.seconds,
        }
        if report.validation_hypervolume is not None:
            scalars["validation/hypervolume"] = report.validation_hypervolume
        for name in ("training", "validation"):
            if (values := snapshot.sets.get(f"{name} front")) is not None:
                scalars[f"{name}/front_hypervolume"] = snapshot.indicator.volume(values)
                scalars[f"{name}/front_size"] = len(values)
        if snapshot.rates:
            scalars["scouts/step_size"], scalars["scouts/weight_decay"] = snapshot.rates
        return {tag: value for tag, value in scalars.items() if not math.isnan(value)}

    def _draw(self) -> None:
        if self._undrawn is None or self._file is None:
            return
        began = time.perf_counter()
        from ..results.plot import draw, pixels

        step, snapshot = self._undrawn
        self._file.image(
            step, "front/plot", pixels(draw(snapshot.sets, self._names, f"step {step}"))
        )
        self._undrawn, self._drawing_last = None, time.perf_counter() - began
        self._drawing_total += self._drawing_last

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            first = self._retry_at == -math.inf
            self._file, self._retry_at = None, time.perf_counter() + _RETRY_SECONDS
            if first:
                message = f"cannot write the TensorBoard log in {self._folder} ({error})"
                warn(f"{message}; training goes on", RuntimeWarning)
