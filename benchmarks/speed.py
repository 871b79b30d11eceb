"""Share of the true hypervolume against time: torchfront beside pymoo's NSGA-II."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import print_table, warm_up
from benchmarks.races import Lap, Yardstick, race
from torchfront import problems

COLUMNS = ("defaults", "native", "as_published", "NSGA-II")


def share_at(laps: list[Lap], moments: np.ndarray) -> np.ndarray:
    """Return the share of the last front that was ready at each moment."""
    ready = np.searchsorted([lap.seconds for lap in laps], moments, side="right")
    return np.array([0, *(lap.share for lap in laps)])[ready]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 100, 1000, 5000])
    parser.add_argument("--problems", nargs="+", default=problems.names())
    parser.add_argument("--methods", nargs="+", default=COLUMNS, choices=COLUMNS)
    parser.add_argument("--seconds", type=float, default=2.0)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/speed.png"))
    args = parser.parse_args(argv)
    warm_up(args.threads)

    moments = np.geomspace(args.seconds / 100, args.seconds, 100)
    figure = Figure(figsize=(3 * len(args.sizes), 3), layout="constrained")
    panels = figure.subplots(1, len(args.sizes), sharey=True, squeeze=False)[0]
    rows = []
    for n, panel in zip(args.sizes, panels, strict=True):
        curves: dict[str, list[np.ndarray]] = {method: [] for method in args.methods}
        for name in args.problems:
            problem = problems.get(name, n=n)
            yardstick = Yardstick.of(problem)
            for method, found in curves.items():
                found.append(
                    share_at(race(problem, method, yardstick, seconds=args.seconds), moments)
                )
            print(name, n, *(f"{found[-1][-1]:.3f}" for found in curves.values()), flush=True)
        for method, found in curves.items():
            panel.semilogx(moments, np.mean(found, axis=0), label=method)
        panel.set(title=f"n = {n}", xlabel="seconds", ylim=(0, 1.02))
        rows.append([n, *(float(np.mean(found, axis=0)[-1]) for found in curves.values())])
    panels[0].set_ylabel("mean share")
    panels[-1].legend(fontsize="small")
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out, dpi=100)
    print_table([f"Mean share at {args.seconds:g} s, n =", *args.methods], rows)


if __name__ == "__main__":
    main()
