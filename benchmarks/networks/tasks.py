"""The six tasks. Each takes the data folder and a seed, which fixes the rows and the weights."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.networks.data import minibatches, read_adult, read_mnist
from examples import digits, fairness, physics

# Guessing among ten digits costs ln 10 = 2.3, and no worse network is of interest.
DIGITS_REFERENCE = dict.fromkeys(digits.NAMES, 2.3)
# A coin flip costs ln 2 = 0.7, and the sexes' rates of high salaries are 0.2 apart.
ADULT_REFERENCE = {"loss": 0.7, "gap": 0.04}


@dataclass(frozen=True)
class Task:
    """What every method is given.

    Attributes:
        objectives: A freshly seeded module whose forward returns a dict.
        data: The arguments of forward, whole or in minibatches.
        reference: The worst value of interest of each objective.
        learning_rates: The three that the baselines try.
        held_out: The rows that score a minibatch task.
        seconds: The wall time of one torchfront run, or of a whole sweep.
    """

    objectives: nn.Module
    data: tuple[Tensor, ...] | DataLoader
    reference: dict[str, float]
    learning_rates: tuple[float, float, float]
    held_out: tuple[Tensor, ...] | None = None
    seconds: float = 10.0


class Penalized(nn.Module):
    """Adds weight decay to each objective, so that a training loss has a minimum."""

    def __init__(self, losses: nn.Module) -> None:
        super().__init__()
        self.losses = losses

    def forward(self, *batch: Tensor) -> dict[str, Tensor]:
        penalty = 1e-4 * sum(p.square().sum() for p in self.parameters())
        return {name: loss + penalty for name, loss in self.losses(*batch).items()}


def two_digits(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    data = digits.overlay(*digits.read_digits())
    net = nn.Sequential(nn.Flatten(), nn.Linear(100, 12), nn.Tanh(), nn.Linear(12, 20))
    return Task(
        Penalized(digits.DigitLosses(net, digits.NAMES)), data, DIGITS_REFERENCE, (0.05, 0.1, 0.2)
    )


def three_digits(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    data = digits.overlay(*digits.read_digits(), count=3)
    names = ("top_left", "middle", "bottom_right")
    # ReLU, so that not every full-batch task is smooth.
    net = nn.Sequential(nn.Flatten(), nn.Linear(144, 16), nn.ReLU(), nn.Linear(16, 30))
    return Task(
        Penalized(digits.DigitLosses(net, names)),
        data,
        dict.fromkeys(names, 2.3),
        (0.01, 0.02, 0.04),
    )


def adult(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    data = tuple(column[:8000] for column in read_adult(folder))
    model = Penalized(fairness.FairLoss(data[0].shape[1], hidden=14))
    return Task(model, data, ADULT_REFERENCE, (0.03, 0.1, 0.3))


def spring(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    grid, times, measured = physics.make_data()
    reference = physics.make_reference(grid, measured)
    return Task(physics.Spring(), (grid, times, measured), reference, (0.01, 0.03, 0.1))


def adult_minibatch(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    train, held_out = _split(read_adult(folder))
    # No weight decay in the minibatch tasks: a penalty has no place in a held-out score.
    model = fairness.FairLoss(train[0].shape[1], hidden=14)
    return Task(model, minibatches(train, 256), ADULT_REFERENCE, (0.01, 0.03, 0.1), held_out)


def lenet() -> nn.Module:
    """It reads two MNIST digits that are overlaid with a shift of 8."""
    return nn.Sequential(
        *(nn.Conv2d(1, 10, 9), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(10, 20, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(500, 50), nn.ReLU(), nn.Linear(50, 20)),
    )


def mnist(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    # Split before overlaying, so that no held-out digit appears in a training image.
    train, held_out = (digits.overlay(*part, shift=8) for part in _split(read_mnist(folder)))
    model = digits.DigitLosses(lenet(), digits.NAMES)
    loader = minibatches(train, 64)
    return Task(model, loader, DIGITS_REFERENCE, (0.005, 0.01, 0.02), held_out, seconds=30.0)


def _split(columns: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    """Hold out the last fifth of the rows."""
    cut = len(columns[0]) * 4 // 5
    return tuple(column[:cut] for column in columns), tuple(column[cut:] for column in columns)


TASKS: dict[str, Callable[[Path | None, int], Task]] = {
    "digits": two_digits,
    "adult": adult,
    "physics": spring,
    "three_digits": three_digits,
    "adult_minibatch": adult_minibatch,
    "mnist": mnist,
}
