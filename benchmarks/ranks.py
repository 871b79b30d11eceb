"""The same evaluations of a network on one rank and on two, with one thread each."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import print_table, warm_up
from benchmarks.networks.score import hypervolume
from benchmarks.networks.tasks import TASKS
from torchfront import FPD_NMT


def work(args: argparse.Namespace) -> None:
    warm_up()
    task = TASKS[args.task](args.data, args.seed)
    options = {"data": task.data, "reference": task.reference, "seed": args.seed}
    optimizer = FPD_NMT(task.objectives, distributed=True, **options)
    began = time.perf_counter()
    front = optimizer.run(max_evals=args.evals, progress=False)
    seconds = time.perf_counter() - began
    if os.environ["RANK"] == "0":
        print(json.dumps([seconds, hypervolume(front.values.numpy(), task.reference)]))


def launch(ranks: int, argv: Sequence[str]) -> list[float]:
    torchrun = ["torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
    command = [sys.executable, "-m", *torchrun, "-m", "--", "benchmarks.ranks", *argv]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
    return json.loads(printed.splitlines()[-1])


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", choices=TASKS, default="digits")
    parser.add_argument("--data", type=Path, help="the folder of data files, if the task needs one")
    parser.add_argument("--evals", type=int, default=6000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seed", type=int, help=argparse.SUPPRESS)
    args = parser.parse_args(argv)
    if "RANK" in os.environ:
        work(args)
        return
    runs = [[launch(ranks, [*argv, f"--seed={s}"]) for ranks in (1, 2)] for s in range(args.seeds)]
    medians = np.median(runs, axis=0).tolist()
    rows = ([ranks, *row, medians[0][0] / row[0]] for ranks, row in enumerate(medians, start=1))
    print_table(["Ranks", "Seconds", "Hypervolume", "Speed-up"], rows)


if __name__ == "__main__":
    main()
