"""MultiMNIST at a deadline, beside Adam: python -m benchmarks.multimnist --data FOLDER

The pairs and the network are those of Pareto Manifold Learning (Dimitriadis et al., 2023).
The score is the hypervolume of the two test accuracies, from (0, 0).
"""

import argparse
import copy
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median

import moocore
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.harness import in_processes, print_table
from benchmarks.held_out.task import Rows
from benchmarks.held_out.training import State
from benchmarks.networks.data import read_mnist, read_training_mnist
from torchfront import FPD_NMT

_DEADLINES = (10.0, 20.0)
_EPOCHS, _BATCH, _RATE = 10, 256, 1e-3
_TRAINING_ROWS = 50_000
# The published fronts have this many members.
_MEMBERS = 11
_MEAN, _SPREAD = 0.1307, 0.3081


class TwoHeads(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.shared = nn.Sequential(
            *(nn.Conv2d(1, 10, 5), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Conv2d(10, 20, 5), nn.MaxPool2d(2), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(320, 50), nn.ReLU()),
        )
        self.left = nn.Sequential(nn.Linear(50, 50), nn.ReLU(), nn.Linear(50, 10))
        self.right = nn.Sequential(nn.Linear(50, 50), nn.ReLU(), nn.Linear(50, 10))

    def logits(self, images: Tensor) -> tuple[Tensor, Tensor]:
        features = self.shared(images)
        return self.left(features), self.right(features)

    def forward(self, images: Tensor, left: Tensor, right: Tensor) -> dict[str, Tensor]:
        first, second = self.logits(images)
        return {"left": F.cross_entropy(first, left), "right": F.cross_entropy(second, right)}


def overlaid(images: Tensor, labels: Tensor) -> Rows:
    """Put each digit at the top left, and a random one six pixels further right and down."""
    partners, canvas = torch.randperm(len(images)), torch.zeros(len(images), 1, 36, 36)
    canvas[..., :28, :28] = images
    canvas[..., 6:34, 6:34] = canvas[..., 6:34, 6:34].maximum(images[partners])
    small = F.interpolate(canvas, size=28, mode="bilinear")
    return (small - _MEAN) / _SPREAD, labels, labels[partners]


def adam(train: Rows) -> tuple[list[State], float]:
    """Return the weights at each deadline and after the last epoch, and the time of all epochs."""
    model, began, states = TwoHeads(), time.perf_counter(), []
    optimizer = torch.optim.Adam(model.parameters(), _RATE)
    for _ in range(_EPOCHS):
        for rows in torch.randperm(len(train[0])).split(_BATCH):
            optimizer.zero_grad()
            losses = model(*(column[rows] for column in train))
            torch.stack(list(losses.values())).mean().backward()
            optimizer.step()
            if sum(time.perf_counter() - began >= x for x in _DEADLINES) > len(states):
                states.append(copy.deepcopy(model.state_dict()))
    states += [model.state_dict()] * (len(_DEADLINES) + 1 - len(states))
    return states, time.perf_counter() - began


def ours(train: Rows, validation: Rows, seconds: float) -> tuple[list[State], float]:
    """Return some members, and the time that they took with the constructor."""
    began = time.perf_counter()
    optimizer = FPD_NMT(TwoHeads(), data=train, validation=validation, early_stopping=True)
    front = optimizer.run(max_seconds=max(began + seconds - time.perf_counter(), 0), progress=False)
    spent, chosen = time.perf_counter() - began, np.linspace(0, len(front) - 1, _MEMBERS).round()
    return [front.state_dict(int(i)) for i in np.unique(chosen)], spent


def constructor_seconds(train: Rows, validation: Rows, divisor: int) -> float:
    data, held = (tuple(x[: len(x) // divisor] for x in part) for part in (train, validation))
    began = time.perf_counter()
    FPD_NMT(TwoHeads(), data=data, validation=held, early_stopping=True)
    return time.perf_counter() - began


@torch.no_grad()
def score(states: list[State], test: Rows) -> float:
    model, (images, *labels), accuracies = TwoHeads(), test, []
    for state in states:
        model.load_state_dict(state)
        pairs = zip(model.logits(images), labels, strict=True)
        accuracies.append([(x.argmax(1) == y).float().mean().item() for x, y in pairs])
    return float(moocore.hypervolume(accuracies, ref=[0, 0], maximise=True))


def measure(seed: int, folder: Path) -> tuple[list[list[float]], float]:
    """Return a row for each deadline, and the constructor's time over that on a tenth."""
    torch.manual_seed(seed)
    images, labels = (x.split(_TRAINING_ROWS) for x in read_training_mnist(folder))
    train, validation = (overlaid(*part) for part in zip(images, labels, strict=True))
    test = overlaid(*read_mnist(folder))
    # The first call of either library loads modules, which the clock should not count.
    constructor_seconds(train, validation, 10)
    torch.optim.Adam(TwoHeads().parameters())
    few, many = np.median(
        [[constructor_seconds(train, validation, x) for x in (10, 1)] for _ in range(3)], axis=0
    )
    states, epochs = adam(train)
    rows = []
    for seconds, state in zip([*_DEADLINES, epochs], states, strict=True):
        members, spent = ours(train, validation, seconds)
        rows.append([seconds, score([state], test), score(members, test), spent / seconds])
    return rows, many / few


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="see docs/benchmarks.md")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    results = in_processes(partial(measure, folder=args.data), args.seeds, args.workers)
    tables, growths = zip(*results, strict=True)
    medians, latest = np.median(tables, axis=0), np.max(tables, axis=0)[:, -1]
    rows = [[f"{x[0]:.0f}", *x[1:3], late] for x, late in zip(medians, latest, strict=True)]
    print_table(["Seconds", "Adam", "torchfront", "Longest run / seconds"], rows)
    print(f"\nTen times the rows take the constructor {median(growths):.2f} times as long.")


if __name__ == "__main__":
    main()
