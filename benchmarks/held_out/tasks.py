"""Eight ordinary networks with no penalty in their losses, and the list of all tasks.

Each task takes the data folder and a seed, which fixes the split and the weights.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.held_out.pretrained import minilm
from benchmarks.held_out.recommender import recommender
from benchmarks.held_out.task import Rows, Task, split
from benchmarks.held_out.tradeoffs import codec, forget, robust, sparse
from benchmarks.networks.data import minibatches, read_adult, read_half_size_mnist
from benchmarks.networks.tasks import DIGITS_REFERENCE
from examples import digits
from torchfront import Objectives


def _overlaid_digits() -> list[Rows]:
    # Split before overlaying, so that no held-out digit appears in a training image.
    return [digits.overlay(*part) for part in split(digits.read_digits(), 1100, 300)]


def mlp(folder: Path | None, seed: int, dropout: float = 0.0) -> Task:
    torch.manual_seed(seed)
    parts = _overlaid_digits()
    hidden = [nn.ReLU(), nn.Dropout(dropout)] if dropout else [nn.ReLU()]
    net = nn.Sequential(nn.Flatten(), nn.Linear(100, 64), *hidden, nn.Linear(64, 20))
    return Task(digits.DigitLosses(net, digits.NAMES), *parts, DIGITS_REFERENCE)


def _fair_losses(net: nn.Module, x: Tensor, y: Tensor, group: Tensor) -> dict[str, Tensor]:
    logits = net(x).squeeze(1)
    gap = logits.sigmoid() @ (group / group.sum() - (1 - group) / (1 - group).sum())
    return {"loss": F.binary_cross_entropy_with_logits(logits, y), "gap": gap.abs()}


def adult(folder: Path | None, seed: int, on_loader: bool = False) -> Task:
    torch.manual_seed(seed)
    train, *rest = split(read_adult(folder), *((31_000, 5000) if on_loader else (6000, 4000)))
    net = nn.Sequential(
        *(nn.Linear(train[0].shape[1], 60), nn.ReLU()),
        *(nn.Linear(60, 25), nn.ReLU(), nn.Linear(25, 1)),
    )
    return Task(
        Objectives(net, _fair_losses),
        minibatches(train, 256) if on_loader else train,
        *rest,
        {"loss": 0.7, "gap": 0.2},
        (0.0003, 0.001, 0.003, 0.01),
        15.0 if on_loader else 10.0,
    )


class _Autoencoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 16))
        self.decoder = nn.Sequential(nn.Linear(8, 48), nn.ReLU(), nn.Linear(48, 64))

    def forward(self, x: Tensor) -> dict[str, Tensor]:
        mean, log_variance = self.encoder(x).chunk(2, 1)
        code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        return {
            "error": (self.decoder(code) - x).square().sum(1).mean(),
            "kl": (mean.square() + log_variance.exp() - 1 - log_variance).sum(1).mean() / 2,
        }


def vae(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    parts = split((digits.read_digits()[0].flatten(1),), 1100, 300)
    return Task(_Autoencoder(), *parts, {"error": 5.0, "kl": 15.0})


class _RowReader(nn.Module):
    """One transformer layer, whose tokens are the rows of an image."""

    def __init__(self) -> None:
        super().__init__()
        self.embed = nn.Linear(10, 24)
        self.position = nn.Parameter(0.1 * torch.randn(10, 24))
        self.layer = nn.TransformerEncoderLayer(24, 2, 48, batch_first=True)
        self.head = nn.Linear(24, 20)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.layer(self.embed(images) + self.position).mean(1))


def transformer(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    train, *rest = _overlaid_digits()
    objectives = digits.DigitLosses(_RowReader(), digits.NAMES)
    return Task(objectives, minibatches(train, 64), *rest, DIGITS_REFERENCE)


def cnn(folder: Path | None, seed: int) -> Task:
    torch.manual_seed(seed)
    parts = split(read_half_size_mnist(folder), 7000, 1000)
    train, *rest = (digits.overlay(*part, shift=4) for part in parts)
    net = nn.Sequential(
        *(nn.Conv2d(1, 12, 3), nn.BatchNorm2d(12), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(12, 24, 3), nn.BatchNorm2d(24), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(216, 48), nn.BatchNorm1d(48), nn.ReLU()),
        *(nn.Dropout(0.2), nn.Linear(48, 20)),
    )
    objectives, loader = digits.DigitLosses(net, digits.NAMES), minibatches(train, 64)
    return Task(objectives, loader, *rest, DIGITS_REFERENCE, seconds=25.0)


def _squared_errors(net: nn.Module, x: Tensor, y: Tensor) -> dict[str, Tensor]:
    errors = (net(x) - y).square().mean(0)
    return {f"block {j}": error for j, error in enumerate(errors)}


def regression(folder: Path | None, seed: int) -> Task:
    """From the upper half of a digit, predict the ink in six blocks of its lower half."""
    torch.manual_seed(seed)
    images = read_half_size_mnist(folder)[0]
    ink = F.avg_pool2d(images[..., 7:13, 2:11], 3).flatten(1)
    columns = images[..., :7, :].flatten(1), (ink - ink.mean(0)) / ink.std(0)
    net = nn.Sequential(
        nn.Linear(98, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 6)
    )
    # Predicting the mean costs 1.
    reference = {f"block {j}": 1.0 for j in range(6)}
    parts = split(columns, 4000, 1500)
    return Task(Objectives(net, _squared_errors), *parts, reference)


TASKS: dict[str, Callable[[Path | None, int], Task]] = {
    "mlp": mlp,
    "mlp_dropout": partial(mlp, dropout=0.3),
    "adult": adult,
    "adult_loader": partial(adult, on_loader=True),
    "vae": vae,
    "transformer": transformer,
    "cnn": cnn,
    "regression": regression,
    "codec": codec,
    "sparse": sparse,
    "robust": robust,
    "forget": forget,
    "minilm": minilm,
    "recommender": recommender,
    "minilm_head": partial(minilm, new_head=True),
}
