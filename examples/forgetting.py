"""Teach a small digit reader to read rotated digits too. How much of its old skill may it lose?

The network is too narrow to master both, so every model on the front is a real choice.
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

OLD, NEW = "accuracy on digits (%)", "accuracy on rotated digits (%)"


def outputs(model: nn.Module, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
    old, new = model(images), model(images.rot90(1, (1, 2)))
    return {
        "old loss": F.cross_entropy(old, labels),
        "new loss": F.cross_entropy(new, labels),
        OLD: 100 * (old.argmax(1) == labels).float().mean(),
        NEW: 100 * (new.argmax(1) == labels).float().mean(),
    }


def pretrained(images: Tensor, labels: Tensor) -> nn.Module:
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 4), nn.Linear(4, 10))
    adam = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(300):
        adam.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        adam.step()
    return model


def print_choices(front: torchfront.Front, tested: torchfront.Front) -> None:
    """Choose on the validation rows, and report on the test rows."""
    old, new = (front.metrics[name].max().item() for name in (OLD, NEW))
    choices = {
        "best on digits": front.best(OLD),
        "give up 3 points on digits": front.best(NEW, subject_to={OLD: old - 3}),
        "knee": front.knee(),
        "give up 3 points on rotated": front.best(OLD, subject_to={NEW: new - 3}),
        "best on rotated": front.best(NEW),
    }
    print(f"{'Test accuracy':<30}{'member':>8}{'digits':>10}{'rotated':>10}")
    for title, i in choices.items():
        print(f"{title:<30}{i:>8}{tested.metrics[OLD][i]:>9.1f}%{tested.metrics[NEW][i]:>9.1f}%")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="the longest training time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/demo"), help="folder for results")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    torch.set_num_threads(1)  # A network this small gains nothing from more.
    digits = load_digits()
    images, labels = torch.tensor(digits.images / 16).float(), torch.tensor(digits.target)
    parts = torch.randperm(len(labels)).tensor_split([1000, 1400])
    train, validation, test = ((images[rows], labels[rows]) for rows in parts)
    objectives = torchfront.Objectives(pretrained(*train), outputs)

    with torchfront.FPD_NMT(
        objectives,
        data=train,
        validation=validation,
        early_stopping=True,
        metrics=[OLD, NEW],
        maximize=[OLD, NEW],
        log_dir=args.out,
    ) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(f"{len(front)} models from one run, which ended as {optimizer.stop_reason}.\n")
    print_choices(front, front.evaluate(objectives, test))

    for name in ("front.png", "front.html"):
        front.plot(args.out / name, objectives=[OLD, NEW], mark=front.knee())
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png, front.html and front.csv in {args.out}. To watch the run, start:")
    print(f"  .venv/bin/tensorboard --logdir {args.out.parent} --samples_per_plugin images=200")


if __name__ == "__main__":
    main()
