"""Train a front of small networks that each read two overlaid digits.

Twelve hidden units are too few to read both digits perfectly, so the two tasks compete.
The images are scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak).
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

import torchfront

NAMES = ("top_left", "bottom_right")
# Guessing among ten digits costs ln 10 = 2.3, and no worse network is of interest.
REFERENCE = dict.fromkeys(NAMES, 2.3)


class DigitLosses(nn.Module):
    """One cross-entropy per name, for a network that returns ten logits per name."""

    def __init__(self, net: nn.Module, names: Sequence[str], weight_decay: float = 1e-4) -> None:
        super().__init__()
        self.net = net
        self.names = names
        self.weight_decay = weight_decay

    def logits(self, images: Tensor) -> Tensor:
        """Return `[rows, tasks, 10]`."""
        return self.net(images).unflatten(1, (-1, 10))

    def forward(self, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
        logits = self.logits(images)
        penalty = 0.0
        if self.weight_decay:
            penalty = self.weight_decay * sum(p.square().sum() for p in self.parameters())
        return {
            name: F.cross_entropy(logits[:, task], labels[:, task]) + penalty
            for task, name in enumerate(self.names)
        }


def make_model() -> DigitLosses:
    net = nn.Sequential(nn.Flatten(), nn.Linear(100, 12), nn.Tanh(), nn.Linear(12, 20))
    return DigitLosses(net, NAMES)


def read_digits() -> tuple[Tensor, Tensor]:
    """Return 1,797 images `[rows, 8, 8]` in [0, 1] and their labels, shuffled."""
    digits = load_digits()
    order = torch.randperm(len(digits.target))
    return torch.tensor(digits.images / 16).float()[order], torch.tensor(digits.target)[order]


def overlay(
    images: Tensor, labels: Tensor, count: int = 2, shift: int = 2
) -> tuple[Tensor, Tensor]:
    """Draw `count` random digits down the diagonal of each canvas; labels are `[rows, count]`."""
    margin = shift * (count - 1)
    picks = [torch.randperm(len(images)) for _ in range(count)]
    layers = [
        F.pad(images[pick], (shift * place, margin - shift * place) * 2)
        for place, pick in enumerate(picks)
    ]
    return torch.stack(layers).amax(0), torch.stack([labels[pick] for pick in picks], dim=1)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=45, help="training time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/digits"), help="folder for results")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    images, labels = read_digits()
    # Split before overlaying, so that no held-out digit appears in a training image.
    train = overlay(images[:1400], labels[:1400])
    held_out = overlay(images[1400:], labels[1400:])
    model = make_model()

    with torchfront.FPD_NMT(
        model, data=train, validation=held_out, reference=REFERENCE, log_dir=args.out
    ) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(front)

    print(f"\n{'Held-out accuracy':<20}{NAMES[0]:>14}{NAMES[1]:>14}")
    members = {
        f"best {NAMES[0]}": front.best(NAMES[0]),
        "knee": front.knee(),
        f"best {NAMES[1]}": front.best(NAMES[1]),
    }
    for title, member in members.items():
        front.load_into(model, member)
        correct = model.logits(held_out[0]).argmax(2) == held_out[1]
        first, second = correct.float().mean(0).tolist()
        print(f"{title:<20}{first:>14.1%}{second:>14.1%}")

    front.plot(args.out / "front.png")
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png and front.csv in {args.out}. To watch the front grow, run:")
    print(f"  .venv/bin/tensorboard --logdir {args.out.parent} --samples_per_plugin images=200")


if __name__ == "__main__":
    main()
