"""Fit a physics-informed network to an equation and to measurements that disagree with it.

The equation is that of a frictionless spring, u'' + u = 0. The measurements are noisy, and come
from a spring with friction. The front runs from trusting the one to trusting the other, so there is
no loss weight to choose beforehand. The residual is what keeps the network from fitting the noise,
so this run does not stop early.

Training redraws the times at which the equation is checked, so the residual that is reported, on a
fixed grid, is not one that was fitted. A motion this smooth would do with that grid alone; a shock
or a peak needs the redrawing.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

import torchfront

DURATION = 10.0


def true_motion(t: Tensor) -> Tensor:
    return torch.exp(-0.2 * t) * torch.cos(t)


def misses(motion: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
    """Return u'' + u at the times `t`."""
    t = t.clone().requires_grad_()
    u = motion(t)
    (velocity,) = torch.autograd.grad(u.sum(), t, create_graph=True)
    (acceleration,) = torch.autograd.grad(velocity.sum(), t, create_graph=True)
    return acceleration + u


def residual(motion: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
    return misses(motion, t).square().mean()


class Spring(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)
        )

    def motion(self, t: Tensor) -> Tensor:
        # Centred on [-2, 2], where tanh units are not yet saturated.
        return self.net(4 * t / DURATION - 2)

    def forward(self, grid: Tensor, times: Tensor, measured: Tensor) -> dict[str, Tensor]:
        return {
            "residual": residual(self.motion, grid),
            "misfit": (self.motion(times) - measured).square().mean(),
        }


def make_data() -> tuple[Tensor, Tensor, Tensor]:
    """Return the times at which the equation is checked, then 40 times and measurements."""
    grid = torch.linspace(0, DURATION, 128).unsqueeze(1)
    times = torch.linspace(0, DURATION, 40).unsqueeze(1)
    return grid, times, true_motion(times) + 0.1 * torch.randn_like(times)


def make_reference(grid: Tensor, measured: Tensor) -> dict[str, float]:
    """Rule out breaking the equation more than friction does, and fitting worse than u = 0."""
    return {
        "residual": residual(true_motion, grid).item(),
        "misfit": measured.square().mean().item(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=20, help="training time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/physics"), help="folder for results")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)

    torch.manual_seed(0)
    grid, times, measured = make_data()
    model = Spring()

    def resample(model: Spring) -> tuple[Tensor, Tensor, Tensor]:
        """Draw more times where the equation is missed by more. The measurements stay."""
        candidates = DURATION * torch.rand(2000, 1)
        sizes = misses(model.motion, candidates).detach().abs()[:, 0]
        return candidates[torch.multinomial(sizes + sizes.mean(), 256)], times, measured

    with torchfront.FPD_NMT(
        model,
        data=(grid, times, measured),
        resample=resample,
        reference=make_reference(grid, measured),
        log_dir=args.out,
    ) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(front)

    print("\nRoot-mean-square distance from the true motion")
    members = {
        "least residual": front.best("residual"),
        "knee": front.knee(),
        "least misfit": front.best("misfit"),
    }
    for title, member in members.items():
        front.load_into(model, member)
        error = (model.motion(grid) - true_motion(grid)).square().mean().sqrt().item()
        print(f"{title:<16}{error:>8.3f}")

    front.plot(args.out / "front.png")
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png and front.csv in {args.out}.")


if __name__ == "__main__":
    main()
