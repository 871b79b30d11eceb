"""A first look at the objectives: which backend suits them?"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import from_host
from ..base.box import Box
from ..base.capacity import width
from ..base.precision import user_autocasts
from ..base.warn import warn
from ..loading.batch import Batch
from ..models.backends import Backend, Batched, Measures, Vectorized
from ..models.ensemble import Ensemble
from ..models.function import Function
from ..models.state import keeps_tensors

# Work is counted in the elements that one evaluation saves for its backward pass. It is the same
# on every run, which a timing would not be. Below the limit, call overhead outweighs arithmetic.
VMAP_WORK = 100_000
_CHUNK_WORK, LIGHT_WORK = 2**21, 2**11


class Choice(NamedTuple):
    backend: Measures
    work: int = 0
    """Of one evaluation."""
    light: bool = False
    """Whether this is a function of x whose time goes into the call rather than its arithmetic."""

    @property
    def cheap(self) -> bool:
        """Whether dozens of points take about as long as one."""
        return self.light and self.vectorized

    @property
    def vectorized(self) -> bool:
        return isinstance(self.backend, Vectorized)


def work_of(function: Function, point: Tensor, batch: Batch) -> int:
    saved = [point.numel()]

    def count(tensor: Tensor) -> Tensor:
        saved.append(0 if tensor.is_nested else tensor.numel())
        return tensor.detach()

    try:
        with function.open(), torch.autograd.graph.saved_tensors_hooks(count, lambda x: x):
            function.loop.values(point[None], batch)
    except RuntimeError:  # torch.func transforms inside forward refuse these hooks.
        saved.append(VMAP_WORK)
    return sum(saved)


def choose_backend(
    function: Function,
    point: Tensor,
    batch: Batch,
    box: Box,
    evaluator: str,
    values_only: bool = False,
) -> Choice:
    """Return the backend for the ``evaluator`` setting: that of the first rule which holds.

    The loop runs first, so an error in the user's code reaches them as it is.
    """
    loop, sample, auto = function.loop, function.outputs.sample, evaluator == "auto"
    with function.open():
        expected = loop.values(point[None], batch)[0, sample.tolist()]
    work, of_x = work_of(function, point, batch), function.layout is None
    heavy, light = work > VMAP_WORK * width(point.device), of_x and work <= LIGHT_WORK
    chunk = max(2, _CHUNK_WORK * width(point.device) // work)
    vectorized = Vectorized(function, chunk)

    def call() -> None:
        with function.open():
            loop.values(point[None], batch)

    stateful = auto and not heavy and keeps_tensors(call)

    @cache
    def vmap_refusal(values_only: bool) -> str:
        if auto and user_autocasts() and not of_x:
            return "it ignores autocast"
        if stateful:
            return "they keep tensors from call to call"
        return _refusal(vectorized, point, batch, expected, values_only)

    if evaluator == "compile":
        function.compile()
    with function.open(columns=sample):
        if evaluator == "compile":
            (loop.values if values_only else loop.jacobians)(point[None], batch)
        if evaluator in ("loop", "compile") or (auto and heavy):
            return Choice(loop, work, light)
        # Batches cost a second look at each member, which only a light function makes up for.
        pays = auto and of_x and (light or vmap_refusal(values_only))
        if (pays or evaluator == "batched") and not values_only:
            single = loop if vmap_refusal(light) else vectorized
            if not (reason := _batch_refusal(function, point, batch, box)):
                return Choice(Batched(function, chunk, single), work, light)
            if evaluator == "batched":
                raise ValueError(f"evaluator='batched' cannot be used: {reason}")
        if not (reason := vmap_refusal(values_only)):
            return Choice(vectorized, work, light)
    if evaluator == "vmap":
        warn(f"vmap cannot run these objectives, using the loop: {reason}")
    return Choice(loop, work, light)


def trains_under_vmap(function: Function, point: Tensor, batch: Batch) -> bool:
    """Whether several members can take a training step in one call, each with its own noise."""

    def step(vectorized: bool) -> None:
        weights = [torch.stack([x, x]) for x in function.split(point)]
        with function.open(noise=1, training=True):
            ensemble = Ensemble(function, weights, [{}, {}], vectorized)
            ensemble.gradients(batch.copy(), torch.ones_like)

    if function.host_noise or user_autocasts() or keeps_tensors(lambda: step(False)):
        return False
    return not _failure(lambda: step(True))


def _batch_refusal(function: Function, point: Tensor, batch: Batch, box: Box) -> str:
    """Say why a batch of points does not reproduce the loop, or return an empty string."""
    # With as many rows as variables or objectives, a wrong axis would fit.
    count = min(
        set(range(2, 100)) - {len(point), len(function.names), *function.outputs.constraints.sizes}
    )
    points = torch.stack([point, *(box.nearby(point, share=0.1 / i) for i in range(1, count))])
    try:
        with warnings.catch_warnings(action="ignore"):
            function.on_rows(points.clone(), batch)
            loop = function.loop
            found = _probe(Batched(function, count, loop), points, batch)
            expected = _probe(loop, points, batch)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    if all(map(agree, found, expected)):
        return ""
    return (
        "the objectives give other values or gradients for a point in a batch than for that point "
        "alone; look for a reduction that lacks dim=-1"
    )


def agree(found: Tensor, expected: Tensor, least_sizes: Tensor | float = 0.0) -> bool:
    """Compare two tables ``[N, k]`` up to the rounding by which kernels differ."""
    tolerance = torch.finfo(found.dtype).eps ** 0.6
    sizes = expected.nan_to_num(0, 0, 0).abs().amax(0)
    close = (found - expected).abs() <= tolerance * (sizes + least_sizes)
    return bool((close | ~(found.isfinite() | expected.isfinite())).all())


def _probe(backend: Backend, points: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    values, gradients = backend.gradients(points, batch, lambda found, _: np.ones_like(found))
    return from_host(values, points), gradients.mT


def _refusal(
    vectorized: Vectorized, point: Tensor, batch: Batch, expected: Tensor, values_only: bool
) -> str:
    """Say why vmap does not reproduce the loop, or return an empty string if it does."""
    pair, values = point.expand(2, -1), []

    def trial() -> None:
        values.append(vectorized.values(pair, batch)[0])
        if not values_only:
            vectorized.jacobians(pair, batch)

    if reason := _failure(trial):
        return reason
    # In half precision vmap rounds otherwise, and by more than this.
    same = torch.allclose(values[0], expected, rtol=1e-5, atol=1e-6, equal_nan=True)
    return "" if same else "its values differ from the loop's"


def _failure(trial: Callable[[], None]) -> str:
    """Return what goes wrong in a ``trial`` of vmap, or an empty string."""
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            trial()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    # An operator without a batching rule only warns, and is slower than the loop.
    return next((str(x.message) for x in caught if "performance drop" in str(x.message)), "")
