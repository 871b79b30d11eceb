"""Data modules, as Lightning has them: objects that make the loaders."""

import inspect
import os
from contextlib import suppress
from typing import Any

import torch

from ..base.randomness import seeded
from ..base.ranks import Ranks
from ..base.warn import warn
from .dataloader import several_loaders

_BATCH_HOOKS = ("on_before_batch_transfer", "on_after_batch_transfer")


def is_data_module(source: Any) -> bool:
    return callable(getattr(type(source), "train_dataloader", None))


def unpack(data: Any, validation: Any, ranks: Ranks) -> tuple[Any, Any]:
    """Return ``data`` and ``validation``, with loaders in the place of a data module."""
    modules = {id(source): source for source in (data, validation) if is_data_module(source)}
    for module in modules.values():
        _prepare(module, ranks)
    if is_data_module(validation):
        if (validation := _validation_loader(validation)) is None:
            raise ValueError("validation is a data module without a val_dataloader()")
    elif validation is None and is_data_module(data):
        validation = _validation_loader(data)
    return _single(data.train_dataloader()) if is_data_module(data) else data, validation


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
            module.setup(*["fit"][: len(inspect.signature(module.setup).parameters)])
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
