"""Four small networks on half-size MNIST whose two objectives really conflict."""

from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.held_out.task import Rows, Task, split
from benchmarks.networks.data import read_half_size_mnist
from torchfront import Objectives

_SECONDS = 8.0
_PIXELS, _CODES = 14 * 14, 16
# The encoder's outputs are stretched by this, so that rounding does not erase them at the start.
_STRETCH = 4
_ATTACK = 0.2


def _rows(folder: Path | None, seed: int) -> list[Rows]:
    torch.manual_seed(seed)
    return split(read_half_size_mnist(folder), 5000, 1500)


def _mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs)
    )


class _Codec(nn.Module):
    """Codes are rounded, for which uniform noise stands in training, and have a logistic prior."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = _mlp(_PIXELS, 64, _CODES), _mlp(_CODES, 64, _PIXELS)
        self.log_scale = nn.Parameter(torch.zeros(_CODES))

    def forward(self, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
        codes = _STRETCH * self.encoder(images)
        codes = codes + torch.rand_like(codes) - 0.5 if self.training else codes.round()
        scale, distance = self.log_scale.exp(), codes.abs()
        mass = torch.sigmoid((0.5 - distance) / scale) - torch.sigmoid((-0.5 - distance) / scale)
        errors = self.decoder(codes / _STRETCH).sigmoid() - images.flatten(1)
        return {
            "distortion": errors.square().sum(1).mean(),
            "bits": -torch.log2(mass + 1e-9).sum(1).mean(),
        }


def codec(folder: Path | None, seed: int) -> Task:
    parts = _rows(folder, seed)
    return Task(_Codec(), *parts, {"distortion": 12.0, "bits": 60.0}, seconds=_SECONDS)


def _loss_and_norm(net: nn.Module, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
    norms = torch.stack([weights.abs().sum() for weights in net.parameters()])
    return {"loss": F.cross_entropy(net(images), labels), "l1": norms.sum()}


def sparse(folder: Path | None, seed: int) -> Task:
    parts, net = _rows(folder, seed), _mlp(_PIXELS, 64, 10)
    reference = {"loss": 1.5, "l1": 600.0}
    return Task(Objectives(net, _loss_and_norm), *parts, reference, seconds=_SECONDS)


def _clean_and_attacked(net: nn.Module, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
    """The attack is one step along the sign of the gradient."""
    with torch.enable_grad():
        probe = images.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(F.cross_entropy(net(probe), labels), probe)
    attacked = torch.clamp(images + _ATTACK * slopes.sign(), 0, 1)
    return {
        "clean": F.cross_entropy(net(images), labels),
        "attacked": F.cross_entropy(net(attacked), labels),
    }


def robust(folder: Path | None, seed: int) -> Task:
    parts, net = _rows(folder, seed), _mlp(_PIXELS, 64, 10)
    reference = {"clean": 0.8, "attacked": 4.0}
    return Task(Objectives(net, _clean_and_attacked), *parts, reference, seconds=_SECONDS)


def _plain_and_mirrored(net: nn.Module, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
    return {
        "old": F.cross_entropy(net(images), labels),
        "new": F.cross_entropy(net(images.flip(-1)), labels),
    }


def forget(folder: Path | None, seed: int) -> Task:
    """A narrow network that already reads digits is to read their mirror images too."""
    parts, net = _rows(folder, seed), _mlp(_PIXELS, 16, 10)
    (images, labels), adam = parts[0], torch.optim.Adam(net.parameters(), 0.01)
    for batch in torch.randint(len(images), (400, 128)):
        adam.zero_grad()
        F.cross_entropy(net(images[batch]), labels[batch]).backward()
        adam.step()
    reference = {"old": 1.5, "new": 1.5}
    return Task(Objectives(net, _plain_and_mirrored), *parts, reference, seconds=_SECONDS)
