"""Compare torchfront with sweeps of Adam runs: python -m benchmarks.networks --data FOLDER"""

import argparse
import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.harness import in_processes
from benchmarks.networks.arguments import parse
from benchmarks.networks.jobs import METHODS, Job, run_job
from benchmarks.networks.table import tables
from benchmarks.networks.tasks import TASKS


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.networks", description=__doc__)
    args = parse(parser, argv, TASKS, METHODS, Path("runs/networks"))
    jobs = [
        Job(task, method, seed)
        for task in args.tasks
        for seed in args.seeds
        for method in args.methods
    ]
    results, run = [], partial(run_job, folder=args.data, seconds=args.seconds)
    for job, result in zip(jobs, in_processes(run, jobs, args.workers), strict=True):
        name = f"{job.task}-{job.method}-{job.seed}"
        (args.out / f"{name}.json").write_text(json.dumps(result))
        print(f"{name}: {result['hypervolume']:.4f} in {result['seconds']:.1f} s", file=sys.stderr)
        results.append(result)
    print(tables(results))


if __name__ == "__main__":
    main()
