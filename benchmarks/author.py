"""torchfront against the results of the paper author's code in data/baselines.csv."""

import argparse
import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import other_checkout, print_table, warm_up
from benchmarks.races import Lap, Yardstick, race
from torchfront import FPD_NMT, problems

PATIENCE = 20.0
TARGET = 0.995


class Result(NamedTuple):
    problem: str
    n: int
    authors_share: float
    waves_share: float
    """Of the paper's steps in waves, on the author's evaluations."""
    evaluations: float
    """That the defaults need to reach the target, as a part of the author's."""
    seconds: float
    native_seconds: float
    published_seconds: float


def _read(row: dict[str, str]) -> tuple[problems.Problem, Yardstick]:
    ideal, nadir = (np.array(row[key].split(), dtype=float) for key in ("ideal", "nadir"))
    yardstick = Yardstick(ideal, nadir, float(row["true_hypervolume"]))
    return problems.get(row["problem"], n=int(row["n"])), yardstick


def compare(rows: list[dict[str, str]], seeds: int, other: type[FPD_NMT]) -> None:
    """Time the defaults against another version's, run by run in turns."""
    seconds = np.empty((len(rows), seeds, 2))
    for i, seed, which in np.ndindex(seconds.shape):
        (problem, yardstick), target = _read(rows[i]), TARGET * float(rows[i]["nmt_share"])
        limits = {"seconds": PATIENCE, "target": target, "build": (FPD_NMT, other)[which]}
        end = race(problem, "defaults", yardstick, seed=seed, **limits)[-1]
        seconds[i, seed, which] = end.seconds if end.share >= target else PATIENCE
    medians = np.median(seconds, axis=1)
    ours, theirs = np.median(medians, axis=0)
    print(f"Median seconds: {ours:.3f} against {theirs:.3f}, a ratio of {ours / theirs:.2f}")
    print(f"Median of the rows' ratios: {np.median(medians[:, 0] / medians[:, 1]):.2f}")


def measure(row: dict[str, str], seeds: int) -> Result:
    problem, yardstick = _read(row)
    share, budget = float(row["nmt_share"]), int(row["nmt_evals"])

    def arrival(method: str, seeds: int, evaluations: float = np.inf) -> Lap:
        """Return the medians at which the target is reached; a miss counts as the limit."""
        limits = {"seconds": PATIENCE, "evaluations": evaluations, "target": TARGET * share}
        ends = [race(problem, method, yardstick, seed=seed, **limits)[-1] for seed in range(seeds)]
        ends = [end if end.share >= TARGET * share else (PATIENCE, np.inf, 0) for end in ends]
        return Lap(*np.median(ends, axis=0).tolist())

    return Result(
        problem=row["problem"],
        n=problem.n,
        authors_share=share,
        waves_share=race(problem, "waves", yardstick, evaluations=budget)[-1].share,
        evaluations=arrival("defaults", seeds, budget // 5).evaluations / budget,
        seconds=arrival("defaults", seeds).seconds,
        native_seconds=arrival("native", seeds).seconds,
        published_seconds=arrival("as_published", 1).seconds,  # It draws no random numbers.
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=problems.names())
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--against", type=Path, help="another checkout, to compare times with")
    args = parser.parse_args(argv)
    warm_up()
    with (Path(__file__).parent / "data" / "baselines.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["problem"] in args.problems]
    if args.against:
        compare(rows, args.seeds, other_checkout(args.against).FPD_NMT)
        return
    results = [measure(row, args.seeds) for row in rows]
    print_table(Result._fields, results)

    print()
    for n in sorted({result.n for result in results}):
        ours, theirs = np.mean([(r.waves_share, r.authors_share) for r in results if r.n == n], 0)
        print(
            f"Mean share of the paper's steps at n = {n}: {ours:.3f} (the author's: {theirs:.3f})"
        )
    quick = sum(result.evaluations <= 0.2 for result in results)
    print(f"Targets reached within a fifth of the evaluations: {quick} of {len(results)}")
    ours, native, published = np.median([result[-3:] for result in results], axis=0)
    print(f"Median seconds: defaults {ours:.3f}, native {native:.3f}, as_published {published:.3f}")
    each = np.median([result.published_seconds / result.seconds for result in results])
    print(
        f"as_published / defaults: {published / ours:.1f} (median of the rows' ratios: {each:.1f})"
    )


if __name__ == "__main__":
    main()
