"""Design a steel cantilever that is both light and stiff: a plain function of bounded variables.

The beam is clamped at one end, loaded at the other, and made of five rectangular segments. The
variables are the segments' heights in centimetres, from the wall to the tip.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

import torchfront

SEGMENTS = 5
LENGTH = 2.0  # m
WIDTH = 0.04  # m
LOAD = 2000.0  # N
DENSITY = 7850.0  # kg/m^3
YOUNGS_MODULUS = 210e9  # Pa
BOUNDS = (4.0, 15.0)  # cm


def beam(heights: Tensor) -> dict[str, Tensor]:
    metres = heights / 100
    inertia = WIDTH * metres**3 / 12
    # The tip sinks by the integral of LOAD * s^2 / (E * I) over the distance s from the tip.
    ends = torch.linspace(LENGTH, 0, SEGMENTS + 1, dtype=heights.dtype)
    leverage = (ends[:-1] ** 3 - ends[1:] ** 3) / 3
    return {
        "mass_kg": DENSITY * WIDTH * LENGTH * metres.mean(),
        "deflection_mm": 1000 * LOAD / YOUNGS_MODULUS * (leverage / inertia).sum(),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="search time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/design"), help="folder for results")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)

    x0 = torch.full((SEGMENTS,), 10.0, dtype=torch.float64)
    with torchfront.FPD_NMT(beam, x0=x0, bounds=BOUNDS, log_dir=args.out) as optimizer:
        front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(front)

    member = front.best("mass_kg", subject_to={"deflection_mm": 10.0})
    mass, deflection = front.values[member].tolist()
    heights = ", ".join(f"{height:.1f}" for height in front.points[member].tolist())
    print(f"\nLightest beam that sinks by at most 10 mm: {mass:.1f} kg, {deflection:.1f} mm")
    print(f"Heights from the wall to the tip: {heights} cm")

    front.plot(args.out / "front.png")
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png and front.csv in {args.out}.")


if __name__ == "__main__":
    main()
