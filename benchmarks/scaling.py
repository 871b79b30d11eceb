"""What ten times the variables, or ten times the members, costs a step of the paper's method."""

import argparse
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import print_table, warm_up
from torchfront import FPD_NMT


def build(m: int, n: int, members: int) -> FPD_NMT:
    """Start from mutually nondominated members, none stationary, with some bounds in the way."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.eye(m, dtype=torch.float64).repeat(1, n)[:, :n]

    def objectives(x: Tensor) -> Tensor:
        return (x - centres).square().mean(1) * 10

    weights = -torch.rand(members, m, dtype=torch.float64, generator=generator).log()
    x0 = (weights / weights.sum(1, keepdim=True)) @ centres
    x0 += 0.1 * (-1) ** (torch.arange(n) // m)
    options = {"search": None, "max_points": members, "reference": [100] * m}
    return FPD_NMT(objectives, x0=x0, bounds=(-0.1, 1.1), **options)


def cost(m: int, n: int, members: int) -> tuple[float, float]:
    """Return the median seconds of a first step, and its peak bytes in torch and NumPy."""
    seconds = []
    for _ in range(5):
        optimizer = build(m, n, members)
        began = time.perf_counter()
        report = optimizer.step()
        seconds.append(time.perf_counter() - began)
    if report.processed < 0.9 * members:
        raise RuntimeError(f"only {report.processed} of {members} members took a step")
    optimizer = build(m, n, members)
    with torch.profiler.profile(profile_memory=True) as profile:
        tracemalloc.start()
        optimizer.step()
        on_host = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    events = profile.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return float(np.median(seconds)), on_host + np.cumsum([size for _, size in changes]).max()


def rows(n: int, members: int) -> Iterator[list[Any]]:
    for m in (2, 3):
        sizes = [(a, b) for a in (n // 100, n // 10, n) for b in (members // 10, members)]
        costs = {size: np.array(cost(m, *size)) for size in sizes}
        for (a, b), small in costs.items():
            for large in ((10 * a, b), (a, 10 * b)):
                if large in costs:
                    change = f"m = {m}: n = {a}, {b} members → n = {large[0]}, {large[1]} members"
                    yield [change, *(f"{ratio:.1f}" for ratio in costs[large] / small)]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=int, default=5000, help="the most variables")
    parser.add_argument("--members", type=int, default=2000, help="the most members")
    args = parser.parse_args(argv)
    warm_up()
    print_table(["Change", "Time ratio", "Memory ratio"], rows(args.n, args.members))


if __name__ == "__main__":
    main()
