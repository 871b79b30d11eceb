"""Train a front of small networks that each read two overlaid digits.

The network is an ordinary one, with dropout and no penalty, and validation rows stop its training.
The images are scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak).
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

import torchfront

NAMES = ("top_left", "bottom_right")


class DigitLosses(nn.Module):
    """One cross-entropy per name, for a network that returns ten logits per name."""

    def __init__(self, net: nn.Module, names: Sequence[str]) -> None:
        super().__init__()
        self.net = net
        self.names = names

    def logits(self, images: Tensor) -> Tensor:
        """Return `[rows, tasks, 10]`."""
        return self.net(images).unflatten(1, (-1, 10))

    def forward(self, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
        logits = self.logits(images)
        return {
            name: F.cross_entropy(logits[:, task], labels[:, task])
            for task, name in enumerate(self.names)
        }


def make_model() -> DigitLosses:
    net = nn.Sequential(
        nn.Flatten(), nn.Linear(100, 64), nn.ReLU(), nn.Dropout(0.2), nn.Linear(64, 20)
    )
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
    parser.add_argument("--seconds", type=float, default=45, help="the longest training time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/digits"), help="folder for results")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    torch.set_num_threads(1)  # A network this small gains nothing from more.
    images, labels = read_digits()
    # Split before overlaying, so that no held-out digit appears in a training image.
    train, validation, test = (
        overlay(images[rows], labels[rows])
        for rows in (slice(1100), slice(1100, 1400), slice(1400, None))
    )
    model = make_model()

    with torchfront.FPD_NMT(
        model, data=train, validation=validation, early_stopping=True, log_dir=args.out
    ) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(f"Losses on the validation rows, when the run ended ({optimizer.stop_reason}):\n{front}")

    print(f"\n{'Test accuracy':<20}{NAMES[0]:>14}{NAMES[1]:>14}")
    members = {
        f"best {NAMES[0]}": front.best(NAMES[0]),
        "knee": front.knee(),
        f"best {NAMES[1]}": front.best(NAMES[1]),
    }
    for title, member in members.items():
        front.load_into(model, member).eval()
        correct = model.logits(test[0]).argmax(2) == test[1]
        first, second = correct.float().mean(0).tolist()
        print(f"{title:<20}{first:>14.1%}{second:>14.1%}")

    front.plot(args.out / "front.png")
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png and front.csv in {args.out}. To watch the front grow, run:")
    board = Path(sys.executable).with_name("tensorboard")
    print(f'  "{board}" --logdir "{args.out.parent}" --samples_per_plugin images=200')


if __name__ == "__main__":
    main()
