"""Teach a small digit reader to read rotated digits too. How much of its old skill may it lose?

The network is too narrow to master both, so every model on the front is a real choice.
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

OLD, NEW = "accuracy on digits (%)", "accuracy on rotated digits (%)"
FLOOR = 80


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


def print_choices(front: torchfront.Front, objectives: nn.Module, test: tuple[Tensor, ...]) -> None:
    """The validation rows chose the members and flatter them, so a promise needs other rows."""
    choices = {
        "best on digits": front.best(OLD),
        "knee": front.knee(),
        "best on rotated": front.best(NEW),
    }
    for task, kept, goal in (("digits", OLD, NEW), ("rotated", NEW, OLD)):
        title = f"certified: {FLOOR} % on {task}"
        try:
            choices[title] = front.certify(objectives, test, best=goal, subject_to={kept: FLOOR})
        except ValueError as error:
            print(f"Not {title}: {error}\n")
    tested = front[list(choices.values())].evaluate(objectives, test, errors=True)
    assert tested.errors is not None
    print(f"{'Test accuracy (%)':<30}{'member':>8}{'digits':>14}{'rotated':>14}")
    for row, (title, i) in enumerate(choices.items()):
        cells = (f"{tested.metrics[x][row]:.1f} ± {tested.errors[x][row]:.1f}" for x in (OLD, NEW))
        print(f"{title:<30}{i:>8}" + "".join(f"{cell:>14}" for cell in cells))
    print(f"\nA certified model keeps {FLOOR} % on new images, at a confidence of 95 %.")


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
    print_choices(front, objectives, test)

    for name in ("front.png", "front.html"):
        front.plot(args.out / name, objectives=[OLD, NEW], mark=front.knee())
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png, front.html and front.csv in {args.out}. To watch the run, start:")
    board = Path(sys.executable).with_name("tensorboard")
    print(f'  "{board}" --logdir "{args.out.parent}" --samples_per_plugin images=200')


if __name__ == "__main__":
    main()
