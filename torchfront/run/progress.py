"""The progress bar of ``run``."""

import sys
from typing import Self

from ..report import StepReport
from .limits import Limits


class Progress:
    def __init__(self, limits: Limits, wanted: bool | None) -> None:
        self._limits, self._bar = limits, None
        if wanted or (wanted is None and sys.stderr is not None and sys.stderr.isatty()):
            from tqdm import tqdm

            bounded = limits.share_spent(0, 0) is not None
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}" if bounded else "{elapsed}"
            self._bar = tqdm(total=1.0, bar_format=layout + "{postfix}", miniters=0)

    def show(self, report: StepReport) -> None:
        if self._bar is not None:
            text = (
                f"step {report.step}, {report.size} members, hypervolume {report.hypervolume:.6g}"
            )
            if report.violation:
                text = f"step {report.step}, nothing feasible, violation {report.violation:.3g}"
            self._bar.set_postfix_str(text, refresh=False)
            share = self._limits.share_spent(report.step, report.evaluations) or 0.0
            self._bar.update(share - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
