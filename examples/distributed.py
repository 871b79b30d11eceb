"""Train one front of networks in several processes.

    torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py

With `distributed=True`, torchfront joins the process group that torchrun describes. Started with
plain `python`, the same script runs alone.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torchfront


class TwoWaves(nn.Module):
    """Fit two signals with a hidden layer that is too narrow for both."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 6), nn.Tanh(), nn.Linear(6, 2))

    def forward(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        predicted = self.net(x)
        return {
            "first": F.mse_loss(predicted[:, 0], y[:, 0]),
            "second": F.mse_loss(predicted[:, 1], y[:, 1]),
        }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="training time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/distributed"), help="results folder")
    args = parser.parse_args(argv)
    is_first = os.environ.get("RANK", "0") == "0"

    # One seed for all, so that every process builds the same data and the same network.
    torch.manual_seed(0)
    x = 2 * torch.rand(2000, 2) - 1
    y = torch.sin(2 * torch.pi * x) + 0.1 * torch.randn_like(x)
    # Predicting zero costs about 0.5, the mean square of a sine.
    reference = {"first": 0.5, "second": 0.5}

    with torchfront.FPD_NMT(
        TwoWaves(), data=(x, y), early_stopping=True, reference=reference, distributed=True
    ) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps, progress=is_first)

    if is_first:
        print(front)
        args.out.mkdir(parents=True, exist_ok=True)
        front.plot(args.out / "front.png")
        front.to_csv(args.out / "front.csv")
        print(f"\nSaved front.png and front.csv in {args.out}.")


if __name__ == "__main__":
    main()
