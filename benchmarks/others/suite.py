"""Rotated ZDT, WFG and DTLZ as torch functions from ``[..., n]`` in the unit box to ``[..., m]``.

ZDT is by Zitzler, Deb and Thiele (2000), DTLZ by Deb, Thiele, Laumanns and Zitzler (2002), and WFG
by Huband, Hingston, Barone and While (2006).
"""

from collections.abc import Callable
from functools import partial
from math import ceil, pi
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad


class Problem(NamedTuple):
    function: Callable[[Tensor], Tensor]
    n: int
    ideal: list[float]
    nadir: list[float]
    """The corners of the true front."""


def rotated_zdt(number: int, seed: int) -> Problem:
    """The distance variables are turned about an optimum inside the box, so that they interact."""
    n, generator = {4: 5, 6: 10}.get(number, 30), torch.Generator().manual_seed(seed)
    turn = torch.linalg.qr(torch.randn(n - 1, n - 1, generator=generator).double())[0]
    optimum = 0.2 + 0.6 * torch.rand(n - 1, generator=generator).double()

    def function(x: Tensor) -> Tensor:
        f, y = x[..., 0], (x[..., 1:] - optimum) @ turn
        if number == 4:
            g = 1 + (100 * y.square() + 10 - 10 * (40 * pi * y).cos()).sum(-1)
        else:
            g = 1 + 9 * y.abs().mean(-1) ** (0.25 if number == 6 else 1)
        if number == 6:
            f = 1 - (-4 * f).exp() * (6 * pi * f).sin() ** 6
        second = g - (f.square() / g if number in (2, 6) else (f * g).sqrt())
        return torch.stack([f, second - f * (10 * pi * f).sin() if number == 3 else second], -1)

    corners = {3: ([0, -0.7734], [0.8518, 1]), 6: ([0.2808, 0], [1, 0.9212])}
    return Problem(function, n, *corners.get(number, ([0, 0], [1, 1])))


def _products(along: Tensor, across: Tensor) -> Tensor:
    """The shape of all these fronts: objective j is a product of m - j ``along`` and one more."""
    return (pad(along.cumprod(-1), (1, 0), value=1.0) * pad(across, (0, 1), value=1.0)).flip(-1)


def _sphere(position: Tensor) -> Tensor:
    return _products((pi / 2 * position).cos(), (pi / 2 * position).sin())


def dtlz(number: int, m: int, seed: int) -> Problem:
    def function(x: Tensor) -> Tensor:
        position, y = x[..., : m - 1], x[..., m - 1 :]
        if number == 7:
            g = 2 + 9 * y.mean(-1, keepdim=True)
            dents = (position * (1 + (3 * pi * position).sin())).sum(-1, keepdim=True)
            return torch.cat([position, m * g - dents], -1)
        terms = (y - 0.5).square()
        if number in (1, 3):
            terms = 100 * (terms + 1 - (20 * pi * (y - 0.5)).cos())
        radius = 1 + terms.sum(-1, keepdim=True)
        if number == 1:
            return radius / 2 * _products(position, 1 - position)
        return radius * _sphere(position**100 if number == 4 else position)

    n = m - 1 + {1: 5, 7: 20}.get(number, 10)
    if number == 7:
        return Problem(
            function, n, [0] * (m - 1) + [2 * m - 1.693 * (m - 1)], [0.86] * (m - 1) + [2 * m]
        )
    return Problem(function, n, [0] * m, [0.5 if number == 1 else 1] * m)


def _linear(y: Tensor) -> Tensor:
    return torch.maximum((0.35 - y) / 0.35, (y - 0.35) / 0.65)


def _deceptive(y: Tensor) -> Tensor:
    """Least in a slot of width 0.002 at 0.35, and elsewhere falling away from it."""
    slope = 0.95 / (0.349 + 0.3 * (y > 0.35).to(y.dtype))
    outside = (y - 0.35).abs() - 0.001
    return 1 + torch.where(outside < 0, 1000 * outside, -slope * outside)


def _multimodal(y: Tensor, hills: float) -> Tensor:
    away = _linear(y)
    return (1 - (61 * pi * away).cos() + hills * away.square()) / (hills + 2)


def _biased(y: Tensor, by: Tensor) -> Tensor:
    return y ** torch.where(by < 0.5, 0.02 + 1.96 * by, 98 * by - 48)


def _entangled(y: Tensor) -> Tensor:
    size = y.shape[-1]
    spread = (y[..., None] - y[..., None, :]).abs().sum((-1, -2))
    half = ceil(size / 2)
    return (y.sum(-1) + spread) / (half * (1 + 2 * size - 2 * half))


def _running_mean(y: Tensor) -> Tensor:
    return y.cumsum(-1) / torch.arange(1, y.shape[-1] + 1)


def _wfg_variables(number: int, y: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Return the position and the distance variables after all but the last transformation."""
    if number in (7, 9):
        count, later = k if number == 7 else y.shape[-1] - 1, _running_mean(y.flip(-1)).flip(-1)
        y = torch.cat([_biased(y[..., :count], later[..., 1 : count + 1]), y[..., count:]], -1)
    if number in (4, 5):
        y = _multimodal(y, 10) if number == 4 else _deceptive(y)
        return y[..., :k], y[..., k:]
    position, distance = y[..., :k], y[..., k:]
    if number == 9:
        return _deceptive(position), _multimodal(distance, 95)
    if number == 8:
        distance = _biased(distance, _running_mean(y)[..., k - 1 : -1])
    distance = _linear(distance)
    if number == 1:
        flat = 0.8 * (distance / 0.75).clamp(max=1) + 0.2 * (distance - 0.85).clamp(min=0) / 0.15
        return position**0.02, flat**0.02
    return position, _entangled(distance.unflatten(-1, (-1, 2))) if number < 4 else distance


def wfg(number: int, m: int, seed: int) -> Problem:
    k, n, sizes = 4, 24, 2 * torch.arange(1, m + 1).double()
    weights = torch.arange(1, n + 1).double()

    def reduced(y: Tensor, weights: Tensor) -> Tensor:
        if number == 1:
            return (y * weights).sum(-1) / weights.sum(-1)
        return _entangled(y) if number in (6, 9) else y.mean(-1)

    def function(x: Tensor) -> Tensor:
        position, distance = _wfg_variables(number, x, k)
        t = reduced(position.unflatten(-1, (m - 1, -1)), weights[:k].view(m - 1, -1))
        away = reduced(distance, weights[k:])[..., None]
        if number == 3:
            t = torch.cat([t[..., :1], 0.5 + away * (t[..., 1:] - 0.5)], -1)
            return away + sizes * _products(t, 1 - t)
        if number > 3:
            return away + sizes * _sphere(1 - t)
        convex, t = _products(1 - (pi / 2 * t).cos(), 1 - (pi / 2 * t).sin()), t[..., :1]
        if number == 1:
            last = 1 - t + (10 * pi * t).sin() / (10 * pi)
        else:
            last = 1 - t * (5 * pi * t).cos().square()
        return away + sizes * torch.cat([convex[..., :-1], last], -1)

    return Problem(function, n, [0] * m, sizes.tolist())


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    **{f"rotated ZDT{i}": partial(rotated_zdt, i) for i in (1, 2, 3, 4, 6)},
    **{f"WFG{i}, m = {2 + i % 2}": partial(wfg, i, 2 + i % 2) for i in range(1, 10)},
    **{f"DTLZ{i}, m = 3": partial(dtlz, i, 3) for i in (1, 2, 3, 4, 7)},
    **{f"DTLZ{i}, m = {m}": partial(dtlz, i, m) for i, m in ((1, 5), (2, 5), (2, 7), (2, 10))},
}
"""Each takes a seed, which draws any rotation."""
