"""Merge two fine-tuned checkpoints of one network. How much of each should go into each layer?

The variables are a few mixing coefficients of the task vectors (Ilharco et al., 2023), and not the
weights. So a member is a few numbers, and the network may be of any size that can be run.
The images are scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak).
"""

import argparse
import copy
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional as F

import torchfront

Weights = dict[str, Tensor]
TASKS: dict[str, Callable[[Tensor], Tensor]] = {
    "mirrored": lambda images: images.flip(2),
    "upside down": lambda images: images.flip(1),
}
ACCURACIES = [f"accuracy, {name} (%)" for name in TASKS]


def trained(model: nn.Module, images: Tensor, labels: Tensor) -> nn.Module:
    model = copy.deepcopy(model)
    adam = torch.optim.Adam(model.parameters(), lr=0.005)
    for _ in range(150):
        adam.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        adam.step()
    return model


class Merger:
    """The coefficients are `[tasks * layers]`: how much of each task's change a layer takes."""

    def __init__(self, base: nn.Module, checkpoints: Sequence[Weights]) -> None:
        self.base, self._weights = base.eval(), base.state_dict()
        self._changes = [{key: x[key] - self._weights[key] for key in x} for x in checkpoints]
        self.layers = list(dict.fromkeys(key.rpartition(".")[0] for key in self._weights))

    def weights(self, coefficients: Tensor) -> Weights:
        merged = dict(self._weights)
        for own, change in zip(coefficients.view(len(TASKS), -1), self._changes, strict=True):
            for key in merged:
                merged[key] = (
                    merged[key] + own[self.layers.index(key.rpartition(".")[0])] * change[key]
                )
        return merged

    def __call__(self, coefficients: Tensor, images: Tensor, labels: Tensor) -> dict[str, Tensor]:
        weights, outputs = self.weights(coefficients), {}
        for (name, distort), accuracy in zip(TASKS.items(), ACCURACIES, strict=True):
            logits = functional_call(self.base, weights, distort(images))
            outputs[f"loss, {name}"] = F.cross_entropy(logits, labels)
            outputs[accuracy] = 100 * (logits.argmax(1) == labels).float().mean()
        return outputs


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="the longest search")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/merging"), help="folder for results")
    args = parser.parse_args(argv)

    torch.manual_seed(0)
    torch.set_num_threads(1)  # A network this small gains nothing from more.
    digits = load_digits()
    images, labels = torch.tensor(digits.images / 16).float(), torch.tensor(digits.target)
    parts = torch.randperm(len(labels)).tensor_split([1000, 1300])
    train, mixing, test = ((images[rows], labels[rows]) for rows in parts)
    network = nn.Sequential(nn.Flatten(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    base = trained(network, *train)
    tuned = [trained(base, distort(train[0]), train[1]).state_dict() for distort in TASKS.values()]

    # Four coefficients hardly overfit, so they are fitted on new rows without early stopping.
    merger = Merger(base, tuned)
    average = torch.full((len(TASKS) * len(merger.layers),), 0.5)
    with torchfront.FPD_NMT(
        merger,
        x0=average,
        bounds=(0, 1.5),
        data=mixing,
        metrics=ACCURACIES,
        maximize=ACCURACIES,
        log_dir=args.out,
    ) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)

    choices = {"plain average": average, "knee": front.points[front.knee()]}
    choices |= {
        f"best, {x}": front.points[front.best(y)] for x, y in zip(TASKS, ACCURACIES, strict=True)
    }
    print(f"{'Test accuracy':<20}" + "".join(f"{name:>13}" for name in TASKS))
    for title, coefficients in choices.items():
        outputs = merger(coefficients, *test)
        print(f"{title:<20}" + "".join(f"{outputs[name]:>12.1f}%" for name in ACCURACIES))

    torch.save(merger.weights(choices["knee"]), args.out / "merged.pt")
    front.plot(args.out / "front.png", objectives=ACCURACIES, mark=front.knee())
    front.to_csv(args.out / "front.csv", points=True)
    print(f"\nSaved front.png, front.csv and the knee's weights, merged.pt, in {args.out}.")


if __name__ == "__main__":
    main()
