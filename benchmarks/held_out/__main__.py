"""Compare fronts on test rows: python -m benchmarks.held_out --data FOLDER"""

import argparse
import json
import sys
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.harness import in_processes
from benchmarks.held_out.jobs import BUDGETS, Job, run_job
from benchmarks.held_out.peers import PEERS
from benchmarks.held_out.table import best_settings, tables
from benchmarks.held_out.tasks import TASKS
from benchmarks.held_out.training import OPTIMIZERS, Setting
from benchmarks.networks.arguments import parse

TUNED = Path(__file__).parents[1] / "data" / "peer_settings.json"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.held_out", description=__doc__)
    parser.add_argument("--tune", action="store_true", help="choose the peers' settings anew")
    parser.add_argument("--settings", type=Path, default=TUNED, help="the file that keeps them")
    parser.add_argument("--against", type=Path, nargs="+", default=[], help="other checkouts")
    parser.add_argument("--optimizers", nargs="+", choices=OPTIMIZERS, default=list(OPTIMIZERS))
    parser.add_argument("--share", type=float, default=1.0, help="of the time, for all methods")
    args = parse(parser, argv, TASKS, [*PEERS, *BUDGETS], Path("runs/held-out"))
    settings = json.loads(args.settings.read_text()) if args.settings.exists() else {}
    if args.tune:
        tuned = best_settings(_run(_tuning_jobs(args), args))
        lines = (f"  {json.dumps(task)}: {json.dumps(x)}" for task, x in (settings | tuned).items())
        args.settings.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return
    jobs, others = [], {f"other{i}": folder for i, folder in enumerate(args.against)}
    for task, seed in product(args.tasks, args.seeds):
        setting, told = Setting(*settings[task]), (*PEERS, "their_optimizer")
        jobs += [Job(task, name, seed, setting if name in told else None) for name in args.methods]
        jobs += [Job(task, name, seed, checkout=folder) for name, folder in others.items()]
    print(tables(_run(jobs, args), others))


def _tuning_jobs(args: argparse.Namespace) -> list[Job]:
    jobs, peers = [], [method for method in args.methods if method in PEERS]
    for name in args.tasks:
        task = TASKS[name](args.data, 0)
        grid = product(args.optimizers, task.learning_rates, task.head_rates or [None])
        jobs += [Job(name, *x, Setting(*y)) for y in grid for x in product(peers, args.seeds)]
    return jobs


def _run(jobs: list[Job], args: argparse.Namespace) -> list[dict[str, Any]]:
    results, run = [], partial(run_job, folder=args.data, seconds=args.seconds, share=args.share)
    for job, result in zip(jobs, in_processes(run, jobs, args.workers), strict=True):
        (args.out / f"{job.name}.json").write_text(json.dumps(result))
        score, seconds = result["hypervolume"], result["seconds"]
        print(f"{job.name}: {score:.4f} in {seconds:.1f} s", file=sys.stderr)
        results.append(result)
    return results


if __name__ == "__main__":
    main()
