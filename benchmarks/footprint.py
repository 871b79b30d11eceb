"""Peak memory on the largest problems and on a network of 100,000 weights, and import time."""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Sequence

import torch
from torch import nn

from benchmarks.harness import isolated, peak_gigabytes, print_table
from benchmarks.networks.tasks import Penalized
from benchmarks.races import METHODS
from examples import digits
from torchfront import FPD_NMT, problems

IMPORT = (
    "import time, torch; began = time.perf_counter(); import torchfront; "
    "print(time.perf_counter() - began)"
)


def on_problem(name: str, n: int, seconds: float) -> list[float]:
    """Return the process's peak after the defaults, and after the uncapped paper's steps too."""
    problem, peaks = problems.get(name, n=n), []
    for method in ("defaults", "waves"):
        options = {"x0": problem.x0, "bounds": problem.bounds, **METHODS[method]}
        FPD_NMT(problem, **options).run(max_seconds=seconds, progress=False)
        peaks.append(peak_gigabytes())
    return peaks


def on_network(hidden: int, steps: int) -> list[tuple[int, int, int, float]]:
    torch.manual_seed(0)
    images, labels = (column[:300] for column in digits.overlay(*digits.read_digits()))
    net = nn.Sequential(nn.Flatten(), nn.Linear(100, hidden), nn.Tanh(), nn.Linear(hidden, 20))
    optimizer = FPD_NMT(Penalized(digits.DigitLosses(net, digits.NAMES)), data=(images, labels))
    weights, rows = sum(p.numel() for p in net.parameters()), []
    for step in range(1, steps + 1):
        size = optimizer.step().size
        if step % max(1, steps // 8) == 0:
            rows.append((step, weights, size, peak_gigabytes()))
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=problems.names())
    parser.add_argument("-n", type=int, default=5000)
    parser.add_argument("--seconds", type=float, default=4, help="for each run on a problem")
    parser.add_argument("--hidden", type=int, default=827, help="the network's width")
    parser.add_argument("--steps", type=int, default=48, help="on the network")
    args = parser.parse_args(argv)

    times = [float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(5)]
    print(f"import torchfront after import torch: {statistics.median(times):.3f} s")
    print_table(
        [f"Peak GB at n = {args.n}", "Defaults", "Then search=None, max_points=None"],
        ([name, *isolated(on_problem, name, args.n, args.seconds)] for name in args.problems),
    )
    print_table(
        ["Step", "Weights", "Members", "Peak GB"], isolated(on_network, args.hidden, args.steps)
    )


if __name__ == "__main__":
    main()
