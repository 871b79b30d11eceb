"""Peak memory on the largest problems and on large networks, and import time."""

import argparse
import statistics
import subprocess
import sys
from collections.abc import Sequence

import torch
from torch import nn

from benchmarks.harness import isolated, peak_gigabytes, print_table
from benchmarks.held_out.recommender import recommender
from benchmarks.networks.tasks import Penalized
from benchmarks.races import METHODS
from examples import digits
from torchfront import FPD_NMT, Objectives, problems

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


def on_recommender(rows: int, seconds: float) -> list[float]:
    """Return the rows' own gigabytes, the largest front, and the peak of an early-stopped run."""
    task, sizes = recommender(None, 0, rows), []
    options = {"data": task.train, "validation": task.validation, "early_stopping": True}
    optimizer = FPD_NMT(task.objectives, **options)
    optimizer.run(None, seconds, callback=lambda report: sizes.append(report.size), progress=False)
    own = sum(column.nbytes for column in (*task.train, *task.validation, *task.test))
    return [own / 1e9, max(sizes), peak_gigabytes()]


def wide_trade_off(width: int, rows: int) -> tuple[Objectives, tuple[torch.Tensor]]:
    """Return a square layer whose one output should match two columns, and its data."""
    torch.manual_seed(0)
    x = torch.randn(rows, width)
    net = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1))
    return Objectives(net, lambda net, x: (net(x) - x[:, :2]).square().mean(0)), (x,)


def on_full_front(hidden: int, steps: int) -> list[float]:
    """Return the weights, the largest front and the peak, where a wide trade-off fills the cap."""
    (net, data), sizes = wide_trade_off(hidden, rows=2000), []
    optimizer = FPD_NMT(net, data=data, early_stopping=True)
    optimizer.run(steps, callback=lambda report: sizes.append(report.size), progress=False)
    return [sum(p.numel() for p in net.parameters()), max(sizes), peak_gigabytes()]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=problems.names())
    parser.add_argument("-n", type=int, default=5000)
    parser.add_argument("--seconds", type=float, default=4, help="for each run on a problem")
    parser.add_argument("--hidden", type=int, default=827, help="the network's width")
    parser.add_argument("--steps", type=int, default=48, help="on the network")
    parser.add_argument("--width", type=int, default=1000, help="of the early-stopped network")
    parser.add_argument("--rows", type=int, default=400_000, help="the recommender's, and tenfold")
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
    print_table(
        ["Weights, with early stopping", "Members", "Peak GB"],
        [isolated(on_full_front, args.width, args.steps // 3 + 1)],
    )
    print_table(
        ["The recommender's rows", "Their GB", "Members", "Peak GB"],
        ([x, *isolated(on_recommender, x, 10 * args.seconds)] for x in (args.rows, 10 * args.rows)),
    )


if __name__ == "__main__":
    main()
