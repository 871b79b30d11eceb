"""A first look at the objectives: which backend suits them?"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.warn import warn
from ..loading.batch import Batch
from ..models.backends import Backend, Loop, Vectorized
from ..models.function import Function

# Work is counted in the elements that one evaluation saves for its backward pass. It is the same
# on every run, which a timing would not be. Below the limit, call overhead outweighs arithmetic.
_VMAP_WORK = 100_000
_CHUNK_WORK = 2**21


class Choice(NamedTuple):
    backend: Backend
    work: int
    """Of one evaluation."""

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
            Loop(function, function.tracked).values(point[None], batch)
    except RuntimeError:  # torch.func transforms inside forward refuse these hooks.
        saved.append(_VMAP_WORK)
    return sum(saved)


def choose_backend(
    function: Function, point: Tensor, batch: Batch, evaluator: str, values_only: bool = False
) -> Choice:
    """Return the backend for the ``evaluator`` setting.

    The loop runs first, so an error in the user's code reaches them as it is.
    """
    loop = Loop(function)
    with function.open():
        values = loop.values(point[None], batch)
    work = work_of(function, point, batch)
    if evaluator == "compile":
        function.compile()
    with function.open():
        if evaluator == "compile":
            (loop.values if values_only else loop.jacobians)(point[None], batch)
        if evaluator in ("loop", "compile") or (evaluator == "auto" and work > _VMAP_WORK):
            return Choice(loop, work)
        vectorized = Vectorized(function, max(2, _CHUNK_WORK // work))
        refusal = _refusal(vectorized, point, batch, values[0], values_only)
    if refusal and evaluator == "vmap":
        warn(f"vmap cannot run these objectives, using the loop: {refusal}")
    return Choice(loop if refusal else vectorized, work)


def _refusal(
    vectorized: Vectorized, point: Tensor, batch: Batch, expected: Tensor, values_only: bool
) -> str:
    """Say why vmap does not reproduce the loop, or return an empty string if it does."""
    pair = point.expand(2, -1)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = vectorized.values(pair, batch)
            if not values_only:
                vectorized.jacobians(pair, batch)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    # An operator without a batching rule only warns, and is slower than the loop.
    if slow := [str(w.message) for w in caught if "There is a performance drop" in str(w.message)]:
        return slow[0]
    same = torch.allclose(values[0], expected, rtol=1e-3, atol=1e-6, equal_nan=True)
    return "" if same else "its values differ from the loop's"
