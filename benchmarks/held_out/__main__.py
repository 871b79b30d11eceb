"""Compare fronts on test rows: python -m benchmarks.held_out --data FOLDER"""

import argparse
import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.harness import in_processes
from benchmarks.held_out.jobs import BUDGETS, Job, run_job
from benchmarks.held_out.peers import PEERS
from benchmarks.held_out.table import tables
from benchmarks.held_out.tasks import TASKS
from benchmarks.networks.arguments import parse


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.held_out", description=__doc__)
    args = parse(parser, argv, TASKS, [*PEERS, *BUDGETS], Path("runs/held-out"))
    rates = {task: TASKS[task](args.data, 0).learning_rates for task in args.tasks}
    jobs = [
        Job(task, method, seed, rate)
        for task in args.tasks
        for seed in args.seeds
        for method in args.methods
        for rate in (rates[task] if method in PEERS else [None])
    ]
    results, run = [], partial(run_job, folder=args.data, seconds=args.seconds)
    for job, result in zip(jobs, in_processes(run, jobs, args.workers), strict=True):
        name = "-".join(str(part) for part in vars(job).values() if part is not None)
        (args.out / f"{name}.json").write_text(json.dumps(result))
        print(f"{name}: {result['hypervolume']:.4f} in {result['seconds']:.1f} s", file=sys.stderr)
        results.append(result)
    print(tables(results))


if __name__ == "__main__":
    main()
