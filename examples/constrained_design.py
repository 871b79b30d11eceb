"""Design a cantilever that is light and stiff, and whose steel is nowhere overstressed.

It is the beam of design.py. The stress is a constraint with one element per segment, and the
stiffness is maximised. The search starts from the thinnest beam, which would break.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

import torchfront

SEGMENTS = 5
LENGTH, WIDTH = 2.0, 0.04  # m
LOAD = 2000.0  # N
DENSITY = 7850.0  # kg/m^3
YOUNGS_MODULUS = 210e9  # Pa
ALLOWED_STRESS = 100.0  # MPa


def beam(heights: Tensor) -> dict[str, Tensor]:
    """Take heights ``[..., SEGMENTS]`` in centimetres, so that many beams share one call."""
    metres = heights / 100
    arms = torch.linspace(LENGTH, 0, SEGMENTS + 1, dtype=heights.dtype)
    sag = 4 * (arms[:-1] ** 3 - arms[1:] ** 3) / (YOUNGS_MODULUS * WIDTH * metres**3)
    return {
        "mass_kg": DENSITY * WIDTH * LENGTH * metres.mean(-1),
        "stiffness_N_per_mm": 1e-3 / sag.sum(-1),
        "stress_MPa": 6e-6 * LOAD * arms[:-1] / (WIDTH * metres**2),
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3, help="search time")
    parser.add_argument("--steps", type=int, help="stop after this many steps, if sooner")
    parser.add_argument("--out", type=Path, default=Path("runs/beam"), help="folder for results")
    args = parser.parse_args(argv)

    optimizer = torchfront.FPD_NMT(
        beam,
        x0=[2.0] * SEGMENTS,
        bounds=(2.0, 15.0),
        constraints={"stress_MPa": (None, ALLOWED_STRESS)},
        maximize=["stiffness_N_per_mm"],
        log_dir=args.out,
    )
    front = optimizer.run(max_seconds=args.seconds, max_steps=args.steps)
    print(front)

    lightest = front.best("mass_kg")
    print("\nThe lightest beam, from the wall to the tip")
    print("Heights in cm:", *(f"{x:.2f}" for x in front.points[lightest]))
    print("Stress in MPa:", *(f"{x:.1f}" for x in front.constraints["stress_MPa"][lightest]))

    front.plot(args.out / "front.png", mark=lightest)
    front.to_csv(args.out / "front.csv")
    print(f"\nSaved front.png and front.csv in {args.out}.")


if __name__ == "__main__":
    main()
