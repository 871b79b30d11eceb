"""A first look at the objectives: are they usable, and which backend suits them?"""

import warnings

import numpy as np
import torch
from torch import Tensor

from .arrays import from_host
from .backends import Backend, Loop, Vectorized
from .box import Box
from .data import Batch
from .function import Function

# Work is counted in the elements that one evaluation saves for its backward pass. It is the same
# on every run, which a timing would not be. Below the limit, call overhead outweighs arithmetic.
_VMAP_WORK = 100_000
_CHUNK_WORK = 2**21


def choose_backend(
    function: Function, point: Tensor, batch: Batch, evaluator: str
) -> tuple[Backend, int]:
    """Return the backend for the ``evaluator`` setting, and the work of one evaluation.

    The loop runs first, so an error in the user's code reaches them as it is.
    """
    loop = Loop(function)
    saved = [point.numel()]

    def count(tensor: Tensor) -> Tensor:
        saved.append(0 if tensor.is_nested else tensor.numel())
        return tensor.detach()

    with function.open():
        values = loop.values(point[None], batch)
        try:
            with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
                loop.values(point[None], batch)
        except RuntimeError:  # torch.func transforms inside forward refuse these hooks.
            saved.append(_VMAP_WORK)
        work = sum(saved)
        if evaluator == "loop" or (evaluator == "auto" and work > _VMAP_WORK):
            return loop, work
        vectorized = Vectorized(function, max(2, _CHUNK_WORK // work))
        refusal = _refusal(vectorized, point, batch, values[0])
    if refusal and evaluator == "vmap":
        warnings.warn(f"vmap cannot run these objectives, using the loop: {refusal}", stacklevel=4)
    return loop if refusal else vectorized, work


def _refusal(vectorized: Vectorized, point: Tensor, batch: Batch, expected: Tensor) -> str:
    """Say why vmap does not reproduce the loop, or return an empty string if it does."""
    pair = point.expand(2, -1)
    try:
        with warnings.catch_warnings():
            # An operator without a batching rule only warns, and is slower than the loop.
            warnings.filterwarnings("error", message="There is a performance drop")
            values = vectorized.values(pair, batch)
            vectorized.jacobians(pair, batch)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    same = torch.allclose(values[0], expected, rtol=1e-3, atol=1e-6, equal_nan=True)
    return "" if same else "its values differ from the loop's"


def require_gradients(function: Function, point: Tensor, batch: Batch, box: Box) -> None:
    """Refuse an objective that changes with the variables but has no gradient.

    A constant objective has none either, so a second point tells the two apart.
    """
    loop = Loop(function)
    with function.open():
        flat = (loop.jacobians(point[None], batch)[0] == 0).all(1)
        if not flat.any():
            return
        noise = from_host(np.random.default_rng(0).standard_normal(len(point)), point)
        reach = (point.abs() + 0.1).minimum(box.upper - box.lower) / 4
        pair = torch.stack([point, box.clamp(point + reach * noise)])
        flat &= (loop.jacobians(pair[1:], batch)[0] == 0).all(1)
        values = loop.values(pair, batch)
    for j in (flat & (values[0] != values[1]) & values.isfinite().all(0)).nonzero()[:, 0].tolist():
        raise ValueError(
            f"objective {function.names[j]!r} is cut off from the autograd graph: it changes with "
            "the variables but has no gradient; look for detach(), item(), no_grad(), NumPy "
            "or argmax on its way"
        )
