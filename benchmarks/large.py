"""Five million trainable weights at the default cap in 8 GB: python -m benchmarks.large"""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any
from unittest import mock

from benchmarks.footprint import wide_trade_off
from benchmarks.harness import in_processes, peak_gigabytes, print_table
from torchfront import FPD_NMT


def measure(early_stopping: bool, width: int, gigabytes: float, seconds: float) -> list[Any]:
    objectives, data = wide_trade_off(width, rows=2000 if early_stopping else 64)
    limit = mock.patch("torchfront.base.capacity.container_limit", return_value=gigabytes * 1e9)
    with limit, warnings.catch_warnings(action="ignore"):  # That the cap is lowered.
        optimizer = FPD_NMT(objectives, data=data, early_stopping=early_stopping)
        front = optimizer.run(max_seconds=seconds, progress=False)
    state = optimizer.state_dict()
    kind, cap = "Early-stopped" if early_stopping else "Exact", state["settings"]["max_points"]
    return [kind, front.points.shape[1], state["step"], cap, len(front), peak_gigabytes()]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=int, default=2236)
    parser.add_argument("--gigabytes", type=float, default=8, help="which the run is told it has")
    parser.add_argument("--seconds", type=float, default=300)
    rows = in_processes(partial(measure, **vars(parser.parse_args(argv))), [True, False], workers=2)
    print_table(["Run", "Weights", "Steps", "Cap", "Members", "Peak GB"], rows)


if __name__ == "__main__":
    main()
