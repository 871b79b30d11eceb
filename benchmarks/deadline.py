"""The fronts of large models that are short of time: python -m benchmarks.deadline --data FOLDER"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
from torch import nn

from benchmarks.harness import in_processes, print_table
from benchmarks.held_out.task import split
from benchmarks.networks.data import read_mnist
from benchmarks.networks.tasks import DIGITS_REFERENCE, lenet
from examples import digits
from torchfront import FPD_NMT


def mlp() -> nn.Module:
    return nn.Sequential(
        *(nn.Flatten(), nn.Linear(36 * 36, 512), nn.ReLU()),
        *(nn.Linear(512, 256), nn.ReLU(), nn.Linear(256, 20)),
    )


MODELS = {"MLP": mlp, "LeNet": lenet}


def measure(job: tuple[str, int], folder: Path, seconds: float) -> list[Any]:
    name, seed = job
    torch.manual_seed(seed)
    parts = split(read_mnist(folder), 7000, 1000)
    train, validation, test = (digits.overlay(*part, shift=8) for part in parts)
    model = digits.DigitLosses(MODELS[name](), digits.NAMES)
    optimizer = FPD_NMT(model, data=train, validation=validation, early_stopping=True, seed=seed)
    began = time.perf_counter()
    front = optimizer.run(max_seconds=seconds, progress=False)
    spent = time.perf_counter() - began
    box = torch.tensor(list(DIGITS_REFERENCE.values())).prod().item()
    volume = front.evaluate(model, test).hypervolume(DIGITS_REFERENCE) / box
    return [name, front.points.shape[1], seed, len(front), volume, spent]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="as for benchmarks.networks")
    parser.add_argument("--seconds", type=float, default=15.0)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    run = partial(measure, folder=args.data, seconds=args.seconds)
    rows = in_processes(run, product(MODELS, range(args.seeds)), args.workers)
    print_table(["Model", "Weights", "Seed", "Members", "Test hypervolume", "Seconds"], rows)


if __name__ == "__main__":
    main()
