"""TensorBoard logging. A log that fails never ends the training."""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.signals import signals_held
from ..base.warn import warn
from ..evaluation.meter import Meter
from ..models.outputs import Outputs
from ..optim.hyperparameters import Hyperparameters
from ..proposers.stochastic.central import CentralState
from ..report import StepReport
from ..results.choice import knee
from .events import EventFile
from .outliers import without_outliers
from .state import Indicator, State
from .timing import GRACE_SECONDS

if TYPE_CHECKING:
    from ..results.series import Series

_DRAWING_SHARE, _MEASURING_SHARE = 0.085, 0.1
_FIRST_DRAWING_SECONDS = 0.5  # A guess that includes loading matplotlib.
# A front moves most at first, when there is no time to draw it. So a step waits for its picture if
# it is this many times the last that did.
_WAITING_FACTOR = 1.1
_RETRY_SECONDS = 30.0


class Snapshot(NamedTuple):
    """The values that one step's entries show."""

    sets: dict[str, Floats]
    result: Floats
    """The front that the run would give."""
    indicator: Indicator | None
    """None while nothing is feasible."""
    hyperparameters: Hyperparameters | None
    fell_together: bool

    @classmethod
    def of(cls, state: State) -> "Snapshot":
        population, history = state.population, state.history
        if state.early_stopping:
            sets = {"training front": population.values[history.front]}
        else:
            sets = {"front": population.values[history.front]}
            sets["reference set"] = population.values[history.reference_set]
            if not np.isnan(held_out := population.held_out[history.front]).all():
                sets["validation"] = held_out
        if state.validation and state.validation.feasible:
            sets["validation front"] = state.validation.values
        if population.violation[history.front].any():
            sets.pop("training front", None)
        central = state.search.part(CentralState)
        hyperparameters = central.hyperparameters if central else None
        together = state.loss_weights is not None
        return cls(sets, state.result_values, state.indicator, hyperparameters, together)


def _metrics(state: State, meter: Meter, seconds: float) -> dict[str, float]:
    """Measure the front, or only its knee if all would take more than these ``seconds``."""
    result, scalars = state.result, dict[str, float]()
    at = knee(result.values, state.loss_weights)
    if not (whole := meter.seconds_for(result) <= max(seconds, GRACE_SECONDS)):
        result, at = result.rows(np.array([at])), 0
    for name, values in meter(result).items():
        found = {"knee": values[at]}
        if whole:
            found |= {"highest": np.fmax.reduce(values), "lowest": np.fmin.reduce(values)}
        scalars |= {f"metrics/{name}/{key}": x for key, x in found.items() if not np.isnan(x)}
    return scalars


class TensorBoardLog:
    def __init__(
        self, folder: str | os.PathLike[str], outputs: Outputs, settings: dict[str, Any]
    ) -> None:
        self._folder, self._outputs, self._settings = os.fspath(folder), outputs, settings
        self._names = outputs.names
        self._series: Series | None = None
        self._file: EventFile | None = None
        self._undrawn: list[tuple[int, Snapshot]] = []
        self._last_to_wait, self._described = 0, False
        self._began = time.perf_counter()
        self._drawing_total, self._drawing_last = 0.0, _FIRST_DRAWING_SECONDS
        self._retry_at, self._measuring_total = -math.inf, 0.0
        self._unmeasured: tuple[State, Meter] | None = None

    def log(self, report: StepReport, state: State, meter: Meter) -> None:
        snapshot = Snapshot.of(state)
        if not report.violation:
            self._queue(report.step, snapshot)
        if self._file is None and time.perf_counter() < self._retry_at:
            return
        with self._guarded():
            self._open(report.step, snapshot).scalars(report.step, self._scalars(report, snapshot))
            allowance, drew = _DRAWING_SHARE * (time.perf_counter() - self._began), False
            while self._undrawn and self._drawing_total + self._drawing_last <= allowance:
                self._draw(*self._undrawn.pop(0))
                drew = True
            if drew:
                # Steps may come faster than pictures. If all waited their turn, the run would end
                # before any but the first were drawn.
                del self._undrawn[: len(self._undrawn) // 2]
        if self._outputs.metrics and not report.violation:
            self._unmeasured = state, meter
            if self._measuring_allowance >= 0:
                self._measure()

    @property
    def seconds_to_close(self) -> float:
        return self._drawing_last

    def close(self, draw: bool = True) -> None:
        """Draw the last front if it has not been drawn, and let go of the file."""
        if draw:
            self._measure()
        with self._guarded():
            if draw and self._file and self._undrawn:
                self._draw(*self._undrawn[-1])
        self._file, self._undrawn, self._last_to_wait, self._unmeasured = None, [], 0, None

    @property
    def _measuring_allowance(self) -> float:
        return _MEASURING_SHARE * (time.perf_counter() - self._began) - self._measuring_total

    def _measure(self) -> None:
        waiting, self._unmeasured = self._unmeasured, None
        if waiting and self._file:
            began, scalars = time.perf_counter(), _metrics(*waiting, self._measuring_allowance)
            self._measuring_total += time.perf_counter() - began
            with self._guarded():
                self._file.scalars(waiting[0].step, scalars)

    def _queue(self, step: int, snapshot: Snapshot) -> None:
        """Keep the latest step, and ever fewer of those before it."""
        if self._undrawn and self._undrawn[-1][0] != self._last_to_wait:
            self._undrawn.pop()
        self._undrawn.append((step, snapshot))
        if step >= _WAITING_FACTOR * self._last_to_wait:
            self._last_to_wait = step

    def _open(self, step: int, snapshot: Snapshot) -> EventFile:
        if self._file is None:
            self._file, self._described = EventFile(self._folder, first_step=step), False
        if snapshot.indicator and not self._described:
            self._described, outputs = True, self._outputs
            point = outputs.signs * snapshot.indicator.reference
            settings = {
                **self._settings,
                "objectives": self._names,
                "metrics": outputs.metrics,
                **outputs.describe(),
                "maximize": outputs.maximize + outputs.higher,
                "reference": dict(zip(self._names, point.tolist(), strict=True)),
            }
            text = json.dumps(settings, indent=2, ensure_ascii=False)
            # TensorBoard renders Markdown; in an indented block, names stay as they are.
            self._file.text(step, "settings", "\n".join("    " + line for line in text.split("\n")))
        return self._file

    def _scalars(self, report: StepReport, snapshot: Snapshot) -> dict[str, float]:
        best = self._outputs.signs * (np.nan if report.violation else snapshot.result.min(0))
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
        if self._outputs.constraints:
            scalars["front/violation"] = report.violation
        if report.validation_hypervolume is not None:
            scalars["validation/hypervolume"] = report.validation_hypervolume
        for name in ("training", "validation"):
            if snapshot.indicator and (values := snapshot.sets.get(f"{name} front")) is not None:
                scalars[f"{name}/front_hypervolume"] = snapshot.indicator.volume(values)
                scalars[f"{name}/front_size"] = len(values)
        if snapshot.hyperparameters:
            scalars["scouts/step_size"], scalars["scouts/weight_decay"], _ = (
                snapshot.hyperparameters
            )
        return {tag: value for tag, value in scalars.items() if not math.isnan(value)}

    def _draw(self, step: int, snapshot: Snapshot) -> None:
        assert self._file is not None
        # Loading matplotlib is not counted, since every run needs it for its last picture.
        from ..results.series import Series

        self._series = self._series or Series(self._names, self._outputs.maximize)
        began = time.perf_counter()
        near, far = without_outliers(snapshot.sets, snapshot.fell_together)
        sets = {label: self._outputs.signs * values for label, values in near.items()}
        title = f"step {step}" + (f" (outliers not shown: {far})" if far else "")
        picture = self._series.picture(sets, title, snapshot.fell_together)
        self._file.image(step, "front/plot", picture)
        self._drawing_last = time.perf_counter() - began
        self._drawing_total += self._drawing_last

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        with signals_held():  # A handler's exception is no fault of the log's.
            try:
                yield
            except Exception as error:
                first = self._retry_at == -math.inf
                self._file, self._retry_at = None, time.perf_counter() + _RETRY_SECONDS
                if first:
                    message = f"cannot write the TensorBoard log in {self._folder} ({error})"
                    warn(f"{message}; training goes on", RuntimeWarning)
