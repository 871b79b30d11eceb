"""What the checks of model, rows and shortcuts cost: python -m benchmarks.checks --data FOLDER"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.harness import in_processes, print_table
from benchmarks.held_out.tasks import TASKS
from torchfront import FPD_NMT
from torchfront.evaluation import problem, scoring
from torchfront.loading import holdout
from torchfront.run import audit
from torchfront.setup import assembly, first_state, order

CHECKS = [
    (assembly, "require_clean_forward", "Model"),
    (assembly, "observe", "Model"),
    (assembly, "warn_unless_repeatable", "Model"),
    (assembly, "gradient_traits", "Model"),
    (assembly, "require_gradients", "Model"),
    (order.Order, "matters", "Rows"),
    (holdout, "_table", "Rows"),
    (holdout, "choose_held_out", "Rows"),
    (first_state, "_warn_of_absent_rows", "Rows"),
    (assembly, "choose_backend", "Probes"),
    (assembly, "settle_chunks", "Probes"),
    (scoring, "_settle", "Probes"),
    (problem, "lockstep_holds", "Probes"),
    (audit.Audit, "__call__", "Audits"),
]
KINDS = ["Model", "Rows", "Probes", "Audits"]
ALARMS = [(order.Order, "survives_cuts"), (audit, "rescored")]


def measure(name: str, folder: Path, seconds: float | None) -> list[Any]:
    """Return the checks' shares of a run's time, and the number of alarms and warnings."""
    task, spent = TASKS[name](folder, 0), Counter[str]()

    def timed(check: Callable[..., Any], kind: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began, result = time.perf_counter(), check(*arguments, **options)
            spent[kind] += time.perf_counter() - began
            return result

        return call

    def run(seconds: float) -> None:
        rows = {"data": task.train, "validation": task.validation}
        FPD_NMT(task.objectives, **rows, early_stopping=True).run(None, seconds, progress=False)

    run(0.05)  # This keeps late imports off the clock.
    with ExitStack() as stack, warnings.catch_warnings(record=True, action="always") as said:
        for owner, check, kind in CHECKS:
            stack.enter_context(patch.object(owner, check, timed(getattr(owner, check), kind)))
        alarms = [
            stack.enter_context(patch.object(*x, autospec=True, side_effect=getattr(*x)))
            for x in ALARMS
        ]
        began = time.perf_counter()
        run(seconds or task.seconds)
        whole = time.perf_counter() - began
    count = len(said) + sum(alarm.call_count for alarm in alarms)
    times = [*(spent[kind] for kind in KINDS), spent.total()]
    return [name, *(f"{seconds / whole:.1%}" for seconds in times), count]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="as for benchmarks.held_out")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seconds", type=float, help="replaces every task's own budget")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    run = partial(measure, folder=args.data, seconds=args.seconds)
    print_table(["Task", *KINDS, "All", "Alarms"], in_processes(run, args.tasks, args.workers))


if __name__ == "__main__":
    main()
