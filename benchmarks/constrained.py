"""Constrained problems against NSGA-II and cvxpy: python -m benchmarks.constrained

MW1 to MW7 are by Ma and Wang (2019). All problems are stated as pymoo states them.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import product
from math import pi

import numpy as np
import torch
from pymoo.problems import get_problem
from torch import Tensor

from benchmarks.evolution import evolve
from benchmarks.harness import in_processes, print_table, warm_up
from torchfront import FPD_NMT, Front, metrics

Outputs = tuple[list[Tensor], list[Tensor]]
"""The objectives, and the quantities that must not exceed zero."""


def bnh(x: Tensor) -> Outputs:
    a, b = x.unbind(-1)
    limits = [((a - 5) ** 2 + b**2) / 25 - 1, 1 - ((a - 8) ** 2 + (b + 3) ** 2) / 7.7]
    return [4 * x.square().sum(-1), (x - 5).square().sum(-1)], limits


def srn(x: Tensor) -> Outputs:
    a, b = x.unbind(-1)
    objectives = [2 + (a - 2) ** 2 + (b - 1) ** 2, 9 * a - (b - 1) ** 2]
    return objectives, [x.square().sum(-1) - 225, a - 3 * b + 10]


def tnk(x: Tensor) -> Outputs:
    a, b = x.unbind(-1)
    ripple = 1 + (16 * torch.atan2(a, b)).cos() / 10 - x.square().sum(-1)
    return [a, b], [ripple, 2 * (x - 0.5).square().sum(-1) - 1]


def osy(x: Tensor) -> Outputs:
    a, b, c, d, e, f = x.unbind(-1)
    far = 25 * (a - 2) ** 2 + (b - 2) ** 2 + (c - 1) ** 2 + (d - 4) ** 2 + (e - 1) ** 2
    flat = [1 - (a + b) / 2, (a + b) / 6 - 1, (b - a) / 2 - 1, (a - 3 * b) / 2 - 1]
    return [-far, x.square().sum(-1)], [
        *flat,
        ((c - 3) ** 2 + d) / 4 - 1,
        1 - ((e - 3) ** 2 + f) / 4,
    ]


def welded_beam(x: Tensor) -> Outputs:
    weld, length, height, width = x.unbind(-1)
    cost = 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)
    depth, throat = (weld + height) ** 2 / 4, 2**0.5 * weld * length
    radius, direct = (length**2 / 4 + depth).sqrt(), 6000 / throat
    twist = direct * (14 + length / 2) * radius / (length**2 / 12 + depth)
    shear = (direct**2 + twist**2 + direct * twist * length / radius).sqrt()
    buckling = 64746.022 * (1 - 0.0282346 * height) * height * width**3
    limits = [shear / 13600 - 1, 16.8 / (width * height**2) - 1, (weld - width) / 4.875]
    return [cost, 2.1952 / (width * height**3)], [*limits, 1 - buckling / 6000]


def truss2d(x: Tensor) -> Outputs:
    first, second, drop = x.unbind(-1)
    long, short = (16 + drop**2).sqrt(), (1 + drop**2).sqrt()
    stress = torch.maximum(20 * long / first, 80 * short / second) / drop
    return [first * long + second * short, stress], [stress - 1e5]


def _biased_distance(x: Tensor, m: int) -> Tensor:
    n = x.shape[-1]
    offset = x[..., m - 1 :] ** (n - m) - 0.5 - torch.arange(m - 1, n).double() / (2 * n)
    return 1 + (1 - (-10 * offset.square()).exp()).sum(-1)


def _wave(a: Tensor, b: Tensor, frequency: float) -> Tensor:
    return (frequency * pi * 2**0.5 * (b - a)).sin()


def mw1(x: Tensor) -> Outputs:
    a, b = x[..., 0], _biased_distance(x, 2) - 0.85 * x[..., 0]
    return [a, b], [a + b - 1 - _wave(a, b, 2) ** 8 / 2]


def _multimodal_distance(x: Tensor) -> Tensor:
    n = x.shape[-1]
    z = 1 - (-10 * (x[..., 1:] - torch.arange(1, n).double() / n).square()).exp()
    return 1 + (z.square() / (10 * n) + 1.5 - 1.5 * (2 * pi * z).cos()).sum(-1)


def _linked_distance(x: Tensor) -> Tensor:
    return 1 + 2 * (x[..., 1:] + (x[..., :-1] - 0.5) ** 2 - 1).square().sum(-1)


def mw2(x: Tensor) -> Outputs:
    a, b = x[..., 0], _multimodal_distance(x) - x[..., 0]
    return [a, b], [a + b - 1 - _wave(a, b, 3) ** 8 / 2]


def mw3(x: Tensor) -> Outputs:
    a, b = x[..., 0], _linked_distance(x) - x[..., 0]
    wave = _wave(a, b, 0.75)
    return [a, b], [a + b - 1.05 - 0.45 * wave**6, 0.85 - a - b + 0.3 * wave**2]


def mw4(x: Tensor) -> Outputs:
    total, p, q = _biased_distance(x, 3), x[..., 0], x[..., 1]
    objectives = [total * (1 - p) * (1 - q), total * (1 - p) * q, total * p]
    return objectives, [total - 1 - 0.4 * (2.5 * pi * total * (2 * p - 1)).sin() ** 8]


def _on_arc(x: Tensor, distance: Tensor, radius: float = 1.0) -> tuple[list[Tensor], Tensor]:
    """Return the objectives, and their angle."""
    along, across = x[..., 0], (radius * radius - x[..., 0].square()).sqrt()
    return [distance * along, distance * across], torch.atan2(across, along)


def mw5(x: Tensor) -> Outputs:
    objectives, angle = _on_arc(x, distance := _biased_distance(x, 2))
    square, ripple = distance.square(), (6 * (pi / 2 - 2 * (angle - pi / 4).abs()) ** 3).sin()
    outer = square - (1.7 - 0.2 * (2 * angle).sin()) ** 2
    return objectives, [outer, (1 + ripple / 2) ** 2 - square, (1 - 0.45 * ripple) ** 2 - square]


def mw6(x: Tensor) -> Outputs:
    (a, b), angle = _on_arc(x, _multimodal_distance(x), 1.1)
    bulge = (6 * angle**4).cos() ** 10
    return [a, b], [(a / (1 + 0.15 * bulge)) ** 2 + (b / (1 + 0.75 * bulge)) ** 2 - 1]


def mw7(x: Tensor) -> Outputs:
    objectives, angle = _on_arc(x, distance := _linked_distance(x))
    square, ripple = distance.square(), (4 * angle).sin() ** 8
    return objectives, [square - (1.2 + 0.4 * ripple**2) ** 2, (1.15 - 0.2 * ripple) ** 2 - square]


_MW = (mw1, mw2, mw3, mw4, mw5, mw6, mw7)
PROBLEMS: dict[str, Callable[[Tensor], Outputs]] = {
    f.__name__: f for f in (bnh, srn, tnk, osy, welded_beam, truss2d, *_MW)
}
_warm_up_once = cache(warm_up)


def run_job(
    job: tuple[str, str, int], seconds: float, build: Callable[..., FPD_NMT] = FPD_NMT
) -> tuple[np.ndarray, float]:
    """Return a front and its largest violation, both by pymoo's own evaluation."""
    name, method, seed = job
    _warm_up_once()
    theirs = get_problem(name)
    if method == "NSGA-II":
        with np.errstate(all="ignore"):
            return evolve(theirs, method, seed, seconds), 0.0

    def outputs(x: Tensor) -> dict[str, Tensor]:
        objectives, limits = PROBLEMS[name](x)
        return {f"f{j}": f for j, f in enumerate(objectives)} | {"g": torch.stack(limits, -1)}

    began, bounds = time.perf_counter(), (theirs.xl, theirs.xu)
    optimizer = build(
        outputs, x0=sum(bounds) / 2, bounds=bounds, constraints={"g": (None, 0)}, seed=seed
    )
    left = max(seconds - (time.perf_counter() - began), 0)
    front = optimizer.run(max_seconds=left, progress=False)
    values, limits = theirs.evaluate(front.points.numpy(), return_values_of=["F", "G"])
    return values, max(float(limits.max()), 0.0)


def shares(fronts: Sequence[np.ndarray]) -> np.ndarray:
    """Return hypervolumes, with the ranges of the best of all fronts as units and 1.1 beyond."""
    pooled = np.concatenate(fronts)
    best = pooled[[not ((pooled <= row).all(1) & (pooled < row).any(1)).any() for row in pooled]]
    # An end that leads by a rounding error is no part of the range.
    units = (best - best.min(0)) / np.ptp(best, axis=0)
    units += 1e-4 * units.sum(1, keepdims=True)
    best = best[[not (units < row).all(1).any() for row in units]]
    scaled = [(front - best.min(0)) / np.ptp(best, axis=0) / 1.1 for front in fronts]
    return np.array([metrics.hypervolume(x, np.ones(x.shape[1])) if len(x) else 0 for x in scaled])


def portfolio(assets: int, seed: int) -> tuple[FPD_NMT, Callable[[Front], np.ndarray]]:
    """Return a long-only portfolio's optimizer, and each member's variance over cvxpy's."""
    rng = np.random.default_rng(seed)
    loadings, own = rng.normal(0.05, 0.08, (assets, 4)), rng.uniform(0.1, 0.3, assets)
    covariance, means = loadings @ loadings.T + np.diag(own**2), rng.uniform(0.02, 0.15, assets)
    matrix, vector = torch.from_numpy(covariance), torch.from_numpy(means)

    def outputs(x: Tensor) -> dict[str, Tensor]:
        return {"risk": (x @ matrix * x).sum(-1), "return": x @ vector, "total": x.sum(-1)}

    def excess(front: Front) -> np.ndarray:
        import cvxpy

        x, wanted = cvxpy.Variable(assets, nonneg=True), cvxpy.Parameter()
        risk = cvxpy.Minimize(cvxpy.quad_form(x, covariance))
        problem, ratios = cvxpy.Problem(risk, [cvxpy.sum(x) == 1, means @ x >= wanted]), []
        for ours, earned in front.values.tolist():
            wanted.value = min(earned, means.max())
            ratios.append(ours / problem.solve(solver="CLARABEL"))
        return np.array(ratios)

    options = {"constraints": {"total": (1, 1)}, "maximize": ["return"], "seed": seed}
    return FPD_NMT(outputs, x0=np.full(assets, 0.5), bounds=(0, 1), **options), excess


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seconds", type=float, default=3.0)
    parser.add_argument("--portfolio-seconds", type=float, default=10.0)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args(argv)
    jobs = list(product(args.problems, ["NSGA-II", "torchfront"], range(args.seeds)))
    results, rows = (
        iter(in_processes(partial(run_job, seconds=args.seconds), jobs, args.workers)),
        [],
    )
    for name in args.problems:
        fronts, violations = zip(*(next(results) for _ in range(2 * args.seeds)), strict=True)
        theirs, ours = np.median(shares(fronts).reshape(2, -1), axis=1)
        rows.append([name, theirs, ours, ours / theirs, f"{max(violations):.0e}"])
    print_table(["Hypervolume", "NSGA-II", "torchfront", "Ratio", "Largest violation"], rows)
    _warm_up_once()
    for seed in range(args.seeds):
        optimizer, excess = portfolio(60, seed)
        ratios = excess(optimizer.run(max_seconds=args.portfolio_seconds, progress=False))
        print(
            f"Portfolio {seed}: the worst of {len(ratios)} has {ratios.max():.5f} of cvxpy's risk"
        )


if __name__ == "__main__":
    main()
