"""Compare three seeds of torchfront with a sweep of loss weights, in a table and a figure.

One narrow network reads both upright and rotated digits. The validation rows choose all models,
and the test rows only measure them.
The images are scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak).
"""

import argparse
import copy
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.nn import functional as F

import torchfront

ACCURACIES = ["upright accuracy (%)", "rotated accuracy (%)"]
ROLES = {"metrics": ACCURACIES, "maximize": ACCURACIES}
CHANCE = dict.fromkeys(ACCURACIES, 10.0)
Rows = tuple[Tensor, Tensor]


def outputs(model: nn.Module, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
    logits = model(images), model(images.rot90(1, (1, 2)))
    upright, rotated = (F.cross_entropy(x, labels) for x in logits)
    accuracies = (100 * (x.argmax(1) == labels).float().mean() for x in logits)
    return {
        "upright": upright,
        "rotated": rotated,
        **dict(zip(ACCURACIES, accuracies, strict=True)),
    }


def fresh(seed: int) -> torchfront.Objectives:
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 4), nn.Linear(4, 10))
    return torchfront.Objectives(model, outputs)


def adam(weight: float, train: Rows, validation: Rows, epochs: int) -> dict[str, Tensor]:
    """Return the best state on the validation rows of one run on a weighted sum."""
    objectives, best = fresh(0), (torch.inf, {})
    optimizer = torch.optim.Adam(objectives.parameters(), lr=0.03)

    def loss(rows: Rows) -> Tensor:
        found = objectives(*rows)
        return weight * found["upright"] + (1 - weight) * found["rotated"]

    for _ in range(epochs):
        optimizer.zero_grad()
        loss(train).backward()
        optimizer.step()
        if (held_out := loss(validation).item()) < best[0]:
            best = held_out, copy.deepcopy(objectives.state_dict())
    return best[1]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="the longest time for each seed")
    parser.add_argument("--steps", type=int, help="stop each seed after this many steps, if sooner")
    parser.add_argument("--epochs", type=int, default=300, help="for each weight of the sweep")
    parser.add_argument("--out", type=Path, default=Path("runs/seeds"), help="folder for results")
    args = parser.parse_args(argv)

    torch.set_num_threads(1)
    objectives, digits = fresh(0), load_digits()
    images, labels = torch.tensor(digits.images / 16).float(), torch.tensor(digits.target)
    parts = torch.randperm(len(labels)).tensor_split([1000, 1400])
    train, validation, test = ((images[rows], labels[rows]) for rows in parts)

    fronts = {}
    for seed in range(3):
        fronts[f"seed {seed}"] = torchfront.FPD_NMT(
            fresh(seed), data=train, validation=validation, early_stopping=True, seed=seed, **ROLES
        ).run(max_seconds=args.seconds, max_steps=args.steps)
    weights = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
    sweep = [adam(weight, train, validation, args.epochs) for weight in weights]
    fronts["Adam sweep"] = torchfront.Front.from_models(objectives, sweep, validation, **ROLES)
    chosen = {label: front.nondominated(ACCURACIES) for label, front in fronts.items()}

    table, figure = {}, Figure(figsize=(3.5, 3.3), layout="constrained")
    axes = figure.add_subplot()
    for label, front in chosen.items():
        tested = front.evaluate(objectives, test)
        knee = front[front.knee(ACCURACIES)].evaluate(objectives, test, errors=True)
        assert knee.errors is not None
        table[label] = {
            "models": len(front),
            "hypervolume": f"{tested.hypervolume(CHANCE) / 90**2:.3f}",
            **{f"knee: {x}": f"{knee.metrics[x][0]:.1f} ± {knee.errors[x][0]:.1f}" for x in CHANCE},
        }
        tested.plot(ax=axes, objectives=ACCURACIES, label=label)
    print(pd.DataFrame(table).T.to_string())

    pooled = torchfront.Front.from_models(objectives, chosen, test)
    pooled.to_csv(args.out / "front.csv")
    for name in ("front.pdf", "front.png"):
        figure.savefig(args.out / name, dpi=300)
    print(f"\nSaved front.pdf, front.png and front.csv in {args.out}.")


if __name__ == "__main__":
    main()
