"""Keeping a checkpoint of another run, where this run is told to write its own."""

import itertools
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..base.storage import read, write
from ..base.types import PathLike
from ..base.warn import warn


class CheckpointFiles:
    """Writes one optimizer's checkpoints, and knows which files and states are its own."""

    def __init__(self) -> None:
        self._stamps: dict[Path, tuple[int, ...] | None] = {}
        self._states: set[tuple[Any, ...]] = set()

    def claim_path(self, path: PathLike) -> None:
        """The file is this run's until another replaces it, as one resumed from it may."""
        target = Path(path).resolve()
        self._stamps[target] = _stamp(target)

    def claim_state(self, content: Mapping[str, Any]) -> None:
        """A state dict may go to a file, or come from one, by the user's own code."""
        self._states.add(_identity(content))

    def write(self, content: Mapping[str, Any], path: PathLike) -> None:
        target = Path(path).resolve()
        if self._stamps.get(target) != _stamp(target) and self._would_be_lost(target):
            warn(
                f"{os.fspath(path)} is not from this run, so it is kept as {_kept(target)}; to go "
                "on from a checkpoint, call load() first"
            )
        self.claim_path(target)  # If the write fails, the old file is not kept once more.
        write(content, path)
        self.claim_path(target)

    def _would_be_lost(self, path: Path) -> bool:
        if not path.is_file() or not path.stat().st_size:
            return False
        with suppress(ValueError, TypeError, LookupError, OSError, MemoryError):
            content = read(path)
            return bool(content["step"]) and _identity(content) not in self._states
        return True


def _stamp(path: Path) -> tuple[int, ...] | None:
    """Tell one version of a file from the next, without reading it."""
    with suppress(OSError):
        status = path.stat()
        return status.st_ino, status.st_mtime_ns, status.st_size
    return None


def _identity(content: Mapping[str, Any]) -> tuple[Any, ...]:
    """No two runs take the same seconds."""
    return content["step"], content["seconds"]


def _kept(path: Path) -> Path:
    """Give the file a second name, so that there is a checkpoint at ``path`` at every moment."""
    names = (path.with_name(f"{path.name}.old{i}") for i in itertools.count(1))
    kept = next(name for name in names if not os.path.lexists(name))
    try:
        os.link(path, kept)
    except OSError:  # Some file systems have no links.
        shutil.copy2(path, kept)
    return kept
