"""Hypervolume in equal time on other people's problems: python -m benchmarks.others"""

import argparse
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from benchmarks.evolution import PEERS
from benchmarks.harness import in_processes, print_table
from benchmarks.others.jobs import MATCH, OURS, run_job
from benchmarks.others.suite import PROBLEMS


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.others", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--loop", action="store_true", help="all methods call point by point")
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    ours = OURS[:1] if args.loop else OURS
    jobs = list(product(args.problems, [*PEERS, *ours], range(args.seeds)))
    run = partial(run_job, seconds=args.seconds, loop=args.loop)
    scores = np.reshape(
        list(in_processes(run, jobs, args.workers)), (len(args.problems), -1, args.seeds)
    )
    medians = np.median(scores, axis=2)
    rows = ([name, *row] for name, row in zip(args.problems, medians, strict=True))
    print_table(["Hypervolume", *PEERS, *ours], rows)
    best = np.nanmax(medians[:, : len(PEERS)], axis=1)
    for method, column in zip(ours, medians[:, len(PEERS) :].T, strict=True):
        matched, ahead = ((column >= share * best) & (column > 0) for share in (MATCH, 1))
        print(f"{method}: matches {matched.sum()} of {len(best)}, ahead on {ahead.sum()}")


if __name__ == "__main__":
    main()
