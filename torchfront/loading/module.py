"""Data modules, as Lightning has them: objects that make the loaders."""

import inspect
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import torch
from torch.utils.data import DataLoader

from ..base.randomness import seeded
from ..base.ranks import Ranks
from ..base.warn import warn
from .dataloader import several_loaders

_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def is_data_module(source: Any) -> bool:
    return callable(getattr(type(source), "train_dataloader", None))


def unpack(data: Any, validation: Any, ranks: Ranks) -> tuple[Any, Any]:
    """Return ``data`` and ``validation``, with loaders in the place of a data module."""
    modules = {id(source): source for source in (data, validation) if is_data_module(source)}
    for module in modules.values():
        _prepare(module, ranks)
    train = _single(data.train_dataloader()) if is_data_module(data) else data
    if not is_data_module(module := data if validation is None else validation):
        return train, validation
    if (held := _validation_loader(module)) is None and validation is not None:
        raise ValueError("validation is a data module without a val_dataloader()")
    # Lightning reads them one by one. With several training loaders, they stay side by side.
    in_turn = several_loaders(held) and not several_loaders(train)
    return train, _InTurn(several_loaders(held)) if in_turn else held


class _InTurn:
    def __init__(self, loaders: list[DataLoader]) -> None:
        self._loaders = loaders

    def __iter__(self) -> Iterator[Any]:
        return chain.from_iterable(self._loaders)

    def __len__(self) -> int:
        return sum(map(len, self._loaders))


def _prepare(module: Any, ranks: Ranks) -> None:
    """Call its hooks as a Lightning trainer would: downloads once on each machine, then set-up."""
    first_here = ranks.size == 1 or int(os.environ.get("LOCAL_RANK", ranks.rank)) == 0

    def download() -> None:
        if first_here and _has(module, "prepare_data"):
            module.prepare_data()

    with seeded("setup", []):
        ranks.gather(download, torch.device("cpu"))
    with seeded("setup", []):  # A random split must be the same on all ranks, and on resuming.
        if _has(module, "setup"):
            parameters = inspect.signature(module.setup).parameters
            if any(x.name == "stage" or x.kind is x.VAR_KEYWORD for x in parameters.values()):
                module.setup(stage="fit")
            else:
                module.setup(*["fit"][: len(parameters)])
    if skipped := [name for name in _BATCH_HOOKS if _has(module, name)]:
        warn(f"the data module's {skipped} are never called; do their work in the objectives")


def _validation_loader(module: Any) -> Any:
    with suppress(NotImplementedError):
        if _has(module, "val_dataloader"):
            return _single(module.val_dataloader())
    return None


def _single(loaders: Any) -> Any:
    """Return None for a list of no loaders, and the loader for a list of one."""
    if type(loaders) in (list, tuple) and len(loaders) == len(several_loaders(loaders)) <= 1:
        return loaders[0] if loaders else None
    return loaders


def _has(module: Any, name: str) -> bool:
    """Whether there is such a method, other than a placeholder of Lightning's base class."""
    method = getattr(module, name, None)
    return callable(method) and not str(getattr(method, "__module__", "")).endswith("core.hooks")
