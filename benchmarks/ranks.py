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
    results = []
    for seed in range(args.seeds):
        task = TASKS[args.task](args.data, seed)
        options = {"data": task.data, "reference": task.reference, "seed": seed}
        optimizer = FPD_NMT(task.objectives, distributed=True, **options)
        began = time.perf_counter()
        front = optimizer.run(max_evals=args.evals, progress=False)
        seconds = time.perf_counter() - began
        results.append([seconds, hypervolume(front.values.numpy(), task.reference)])
    if os.environ["RANK"] == "0":
        print(json.dumps(results))


def main(argv: Sequence[str] | None = None) -> None:
    argv = sys.argv[1:] if argv is None else argv
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--task", choices=TASKS, default="digits")
    parser.add_argument("--data", type=Path, help="the folder of data files, if the task needs one")
    parser.add_argument("--evals", type=int, default=6000)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(argv)
    if "RANK" in os.environ:
        work(args)
        return
    rows = []
    for ranks in (1, 2):
        torchrun = ["torch.distributed.run", f"--nproc-per-node={ranks}", "--master-addr=127.0.0.1"]
        command = [sys.executable, "-m", *torchrun, "-m", "--", "benchmarks.ranks", *argv]
        printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
        rows.append([ranks, *np.median(json.loads(printed.splitlines()[-1]), axis=0).tolist()])
    print_table(
        ["Ranks", "Seconds", "Hypervolume", "Speed-up"], ([*r, rows[0][1] / r[1]] for r in rows)
    )


if __name__ == "__main__":
    main()
