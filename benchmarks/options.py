"""What a second thread and ``evaluator="compile"`` do to the same evaluations of a network."""

import argparse
import time
from collections.abc import Sequence
from typing import Any

import torch

from benchmarks.harness import print_table, warm_up
from benchmarks.networks.tasks import TASKS
from torchfront import FPD_NMT


def measure(threads: int, evaluator: str, evaluations: int) -> list[Any]:
    torch.set_num_threads(threads)
    task, began = TASKS["digits"](None, 0), time.perf_counter()
    optimizer = FPD_NMT(task.objectives, data=task.data, evaluator=evaluator)
    built = time.perf_counter()
    optimizer.run(max_evals=evaluations, progress=False)
    return [evaluator, threads, built - began, time.perf_counter() - built]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evals", type=int, default=6000)
    args = parser.parse_args(argv)
    warm_up()
    cases = [(1, "auto"), (2, "auto"), (1, "compile")]
    header = ["Evaluator", "Threads", "Seconds to start", "Seconds to run"]
    print_table(header, (measure(*case, args.evals) for case in cases))


if __name__ == "__main__":
    main()
