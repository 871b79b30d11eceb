"""Trade two tasks of one small network, under a limit on a gap between two groups.

The tasks are to predict release with a summons, and the number of police databases that hold the
person's name. The data are 5,226 arrests in Toronto, from Michael Friendly (York University)
through the R package carData, and are bundled with scikit-lego.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from sklego.datasets import load_arrests
from torch import Tensor, nn
from torch.nn import functional as F

import torchfront

LARGEST_GAP = 0.01


def outputs(net: nn.Module, x: Tensor, targets: Tensor, group: Tensor) -> dict[str, Tensor]:
    logits, records = net(x).unbind(1)
    released = logits.sigmoid()
    return {
        "release": F.binary_cross_entropy_with_logits(logits, targets[:, 0]),
        "records": F.mse_loss(records, targets[:, 1]),
        "gap": released[group].mean() - released[~group].mean(),
    }


def read_arrests() -> tuple[Tensor, Tensor, Tensor]:
    """Return the features, both targets and the group, shuffled. The group is not a feature."""
    table = load_arrests(as_frame=True).sample(frac=1, random_state=0)
    features = table[["year", "age"]].assign(
        male=table.sex == "Male", employed=table.employed == "Yes", citizen=table.citizen == "Yes"
    )
    targets = table[[]].assign(released=table.released == "Yes", records=table.checks / 3)
    x, y = (torch.tensor(columns.to_numpy("float32")) for columns in (features, targets))
    return (x - x.mean(0)) / x.std(0), y, torch.tensor((table.colour == "White").to_numpy())


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="training time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/fair-tasks"), help="results folder")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    train, test = zip(*(column.split(4000) for column in read_arrests()), strict=True)
    objectives = torchfront.Objectives(
        nn.Sequential(nn.Linear(5, 8), nn.ReLU(), nn.Linear(8, 2)), outputs
    )
    optimizer = torchfront.FPD_NMT(
        objectives,
        data=train,
        validation=0.3,
        early_stopping=True,
        constraints={"gap": (-LARGEST_GAP, LARGEST_GAP)},
        log_dir=args.out,
    )
    front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(f"On the validation rows, where the limit holds:\n{front}")
    print("\nThe knee on test rows, where it need not:")
    print(front[front.knee()].evaluate(objectives, test))

    front.plot(args.out / "front.png", mark=front.knee())
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png and front.csv in {args.out}.")


if __name__ == "__main__":
    main()
