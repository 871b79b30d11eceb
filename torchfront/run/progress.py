"""The progress bar of ``run``."""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Self

from ..base.budget import Budget
from ..models.outputs import Outputs
from ..report import StepReport
from .limits import Limits
from .scored import Scored

_REFRESH_SECONDS = 0.2
# More would not fit in a line.
_MOST_OBJECTIVES = 3


class Progress:
    def __init__(
        self, limits: Limits, budget: Budget, outputs: Outputs, wanted: bool | None
    ) -> None:
        self._limits, self._budget, self._outputs, self._bar = limits, budget, outputs, None
        self._shown_at = time.monotonic()
        if wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            bounded = limits.share_spent(0, 0) is not None
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}" if bounded else "{elapsed}"
            self._bar = tqdm(total=1.0, bar_format=layout + "{postfix}")

    def show(self, report: StepReport) -> None:
        text = f"{report.size} members, hypervolume {report.hypervolume:.6g}"
        if report.violation:
            text = f"nothing feasible, violation {report.violation:.3g}"
        self._update(f"step {report.step}, {text}", report.step, report.evaluations)

    def within(self, scored: Scored) -> Callable[[], None] | None:
        """Return what shows a step's progress, if there is a bar."""
        return None if self._bar is None else partial(self._show_best, scored)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show_best(self, scored: Scored) -> None:
        if not self._is_stale():
            return
        best = zip(
            self._outputs.names, self._outputs.signs * scored.front.values.min(0), strict=True
        )
        text = ", ".join(f"{name} {value:.4g}" for name, value in list(best)[:_MOST_OBJECTIVES])
        done = scored.last.step
        self._update(f"in step {done + 1}, best {text}", done, self._budget.used)

    def _update(self, text: str, step: int, evaluations: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.n = self._limits.share_spent(step, evaluations) or 0.0
            if self._is_stale():
                self._shown_at = time.monotonic()
                self._bar.refresh()

    def _is_stale(self) -> bool:
        return time.monotonic() - self._shown_at >= _REFRESH_SECONDS
