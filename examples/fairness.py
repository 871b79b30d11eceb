"""Trade accuracy against fairness, then pick the best model that is fair enough.

The data are 5,226 arrests in Toronto for possession of marijuana, and the label is release with a
summons. They come from Michael Friendly (York University) through the R package carData, and are
bundled with scikit-lego.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from sklego.datasets import load_arrests
from torch import Tensor, nn
from torch.nn import functional as F

import torchfront

# A coin flip costs ln 2 = 0.7, and the groups' release rates in the data are 0.12 apart.
REFERENCE = {"loss": 0.7, "gap": 0.12**2}


class FairLoss(nn.Module):
    """Cross-entropy, and the squared gap between two groups' mean predicted probabilities."""

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(features, hidden), nn.Tanh(), nn.Linear(hidden, 1))

    def forward(self, x: Tensor, y: Tensor, group: Tensor) -> dict[str, Tensor]:
        logits = self.net(x).squeeze(1)
        gap = logits.sigmoid() @ (group / group.sum() - (1 - group) / (1 - group).sum())
        return {"loss": F.binary_cross_entropy_with_logits(logits, y), "gap": gap.square()}


def read_arrests() -> tuple[Tensor, Tensor, Tensor]:
    """Return the features, the label and the group, shuffled. The group is not a feature."""
    table = load_arrests(as_frame=True).sample(frac=1, random_state=0)
    features = table[["year", "age", "checks"]].assign(
        male=table.sex == "Male", employed=table.employed == "Yes", citizen=table.citizen == "Yes"
    )
    x, y, group = (
        torch.tensor(columns.to_numpy("float32"))
        for columns in (features, table.released == "Yes", table.colour == "White")
    )
    return (x - x.mean(0)) / x.std(0), y, group


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="training time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/fairness"), help="results folder")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    columns = read_arrests()
    train = tuple(column[:4000] for column in columns)
    test = tuple(column[4000:] for column in columns)
    model = FairLoss(features=6, hidden=4)

    with torchfront.FPD_NMT(
        model,
        data=train,
        validation=0.25,
        early_stopping=True,
        reference=REFERENCE,
        log_dir=args.out,
    ) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(front)

    fair = front.best("loss", subject_to={"gap": 0.01**2})
    tested = front.evaluate(model, test)
    print(f"\n{'On test rows':<28}{'loss':>8}{'gap':>8}")
    for title, member in {
        "least loss": front.best("loss"),
        "validation gap below 1%": fair,
    }.items():
        loss, squared_gap = tested.values[member].tolist()
        print(f"{title:<28}{loss:>8.3f}{squared_gap**0.5:>8.1%}")

    front.load_into(model, fair)
    torch.save(model.state_dict(), args.out / "fair.pt")
    front.plot(args.out / "front.png")
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved fair.pt, front.png and front.csv in {args.out}.")


if __name__ == "__main__":
    main()
