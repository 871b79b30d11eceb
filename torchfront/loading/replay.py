"""Reading the same pass of a DataLoader again and again, on workers that stay alive."""

import copy
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ..base.randomness import Noise
from ..base.trees import map_tensors

_first_states: list[Noise] = []
"""In a worker, its generators as they were before its first batch."""


def replaying(loader: DataLoader) -> None:
    """Make every pass of our own copy of a loader draw what its first one does.

    That cannot reach a data set's private generators, so compare each batch's ``fingerprint``.
    """
    assert loader.batch_sampler is not None
    vars(loader)["batch_sampler"] = _SameIndices(loader.batch_sampler, loader.num_workers)


def fingerprint(content: Any) -> bytes:
    tensors: list[Tensor] = []
    map_tensors(tensors.append, content)
    return np.array([x.detach().sum().item() for x in tensors]).tobytes()


class _SameIndices:
    def __init__(self, sampler: Iterable[Any], workers: int) -> None:
        # Like torch's own, it opens the sampler only when the first batch is asked for.
        (self._indices,) = itertools.tee(itertools.chain.from_iterable([sampler]), 1)
        self._workers = workers

    def __iter__(self) -> Iterator[Any]:
        indices = copy.copy(self._indices)
        yield from map(_Opening, itertools.islice(indices, self._workers))
        yield from indices


class _Opening:
    """The indices of a worker's first batch in a pass.

    torch has no hook for that moment, so the worker rewinds its generators as it unpickles them.
    """

    def __init__(self, indices: Any) -> None:
        self._indices = indices

    def __reduce__(self) -> tuple[Any, ...]:
        return _rewind, (self._indices,)


def _rewind(indices: Any) -> Any:
    if not _first_states:
        _first_states.append(Noise(torch.device("cpu"), host=True, accelerators=False))
    _first_states[0].apply()
    return indices
