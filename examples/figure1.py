"""Figure 1 of the paper: the reference set C^k trails the front X^k, then closes in on it.

python examples/figure1.py
"""

import argparse
from collections.abc import Sequence
from math import ceil
from pathlib import Path

from matplotlib.figure import Figure

import torchfront
from torchfront import problems


def draw(steps: int, wave_size: int | None) -> Figure:
    """Run FPD_NMT with M = 10 on CEC09_2 (n = 5), and show both sets at four iterations."""
    problem = problems.CEC09_2(5)
    optimizer = torchfront.FPD_NMT.as_published(
        problem, x0=problem.x0, bounds=problem.bounds, memory=10, wave_size=wave_size
    )
    truth = problem.pareto_front()
    figure = Figure(figsize=(14, 3.6), layout="constrained")
    k = 0
    for percent, axes in zip((5, 15, 60, 100), figure.subplots(1, 4), strict=True):
        while k < ceil(steps * percent / 100):
            optimizer.step()
            k += 1
        axes.plot(*truth.T, color="0.7", linewidth=1, zorder=0, label="true front")
        axes.scatter(*optimizer.reference_set.values.T, s=22, c="C1", marker="x", label="$F(C^k)$")
        axes.scatter(*optimizer.front.values.T, s=6, c="C0", label="$F(X^k)$")
        axes.set(title=f"k = {k}", xlabel="$f_1$", ylabel="$f_2$")
    figure.axes[0].legend()
    return figure


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Draw Figure 1 of the paper.")
    parser.add_argument("--steps", type=int, default=100, help="iteration of the last panel")
    parser.add_argument(
        "--wave-size",
        choices=("1", "all"),
        default="all",
        help="points processed together; 1 is the published algorithm, and much slower",
    )
    parser.add_argument("--out", type=Path, default=Path("runs/figure1"), help="results folder")
    args = parser.parse_args(argv)
    if args.steps < 1:
        parser.error(f"--steps must be positive, got {args.steps}")

    args.out.mkdir(parents=True, exist_ok=True)
    file = args.out / "figure1.png"
    draw(args.steps, None if args.wave_size == "all" else 1).savefig(file, dpi=120)
    print(f"Wrote {file}")


if __name__ == "__main__":
    main()
