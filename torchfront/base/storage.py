"""Versioned files, written whole or not at all, and read without running any code."""

import errno
import glob
import os
import re
import shutil
import sys
import time
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .attempts import describe
from .signals import signals_held, signals_kept
from .trees import map_children
from .types import PathLike

_ARRAY = "numpy.ndarray"
# On Windows a file cannot be replaced while a virus scanner or a viewer has it open.
_RETRY_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is complete and on the disk."""
    given = Path(path)
    if given.is_dir():
        raise IsADirectoryError(f"{os.fspath(path)} is a folder; give the name of a file")
    if given.exists() and not given.is_file():  # A pipe or a device must stay what it is.
        with signals_kept(), _naming_the_cause("write", path), given.open("wb") as file:
            yield file
        return
    target = given.resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    with signals_held(), _naming_the_cause("write", path):
        target.parent.mkdir(parents=True, exist_ok=True)
        for leftover in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
            leftover.unlink(missing_ok=True)  # From a process that was killed while it wrote.
        try:
            with partial.open("wb") as file:
                with suppress(OSError):  # There is no such file yet, or the disk knows no modes.
                    shutil.copymode(target, partial)
                yield file
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)


def _replace(partial: Path, target: Path) -> None:
    for seconds in _RETRY_SECONDS:
        with suppress(PermissionError):
            os.replace(partial, target)
            return
        time.sleep(seconds)
    try:
        os.replace(partial, target)
    except PermissionError as error:
        reason = f"{error.strerror}; another program may have it open"
        raise PermissionError(error.errno, reason) from error


@contextmanager
def _naming_the_cause(verb: str, path: PathLike) -> Iterator[None]:
    """Name the file and what the system refused, which torch hides behind errors of its own."""
    outside = sys.exception()
    try:
        yield
    except Exception as error:
        for cause in _causes(error, outside):
            if _is_lack_of_memory(cause):
                raise MemoryError(f"not enough memory to {verb} {os.fspath(path)}") from error
            # Readers also seek to offsets that a damaged file gives, which is no fault of the disk.
            if isinstance(cause, OSError) and cause.errno not in (None, errno.EINVAL):
                reason = f"cannot {verb} {os.fspath(path)}: {cause.strerror}"
                raise OSError(cause.errno, reason) from error
        raise


def _causes(error: BaseException | None, outside: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those that led to it, but not one that was already being handled."""
    while error is not None and error is not outside:
        yield error
        error = error.__cause__ or error.__context__


def _is_lack_of_memory(error: BaseException) -> bool:
    """On the CPU, torch raises a plain RuntimeError for it."""
    on_cpu = isinstance(error, RuntimeError) and re.search("CPUAllocator|bad_alloc", str(error))
    return bool(on_cpu) or isinstance(error, MemoryError | torch.OutOfMemoryError)


def write(content: Mapping[str, Any], path: PathLike) -> None:
    with replacing(path) as file:
        checksums = torch.serialization.get_crc32_options()
        try:
            torch.serialization.set_crc32_options(True)
            torch.save(content, file)
        finally:
            torch.serialization.set_crc32_options(checksums)


def read(path: PathLike) -> Any:
    with open(path, "rb") as file, signals_kept(), _naming_the_cause("read", path):
        try:
            # torch.load does not check the checksums, and torch.save can be told to write none.
            archive = zipfile.ZipFile(file)
            summed = any(entry.CRC for entry in archive.infolist())
            if summed and (entry := archive.testzip()) is not None:
                raise zipfile.BadZipFile(f"wrong checksum in {entry}")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except Exception as error:
            raise ValueError(
                f"{os.fspath(path)} is truncated, damaged or not a torchfront file"
            ) from error


def require_format(content: Any, name: str, version: int, label: str) -> None:
    """Refuse content of another format, or of a later version."""
    found = content.get("format") if isinstance(content, Mapping) else None
    if not isinstance(found, str) or not found.startswith("torchfront"):
        raise ValueError(f"{label} is not a {name}: it was not saved by torchfront")
    if found != name:
        raise ValueError(f"{label} is a {found}, not a {name}")
    if not isinstance(content.get("version"), int) or content["version"] < 1:
        raise ValueError(f"{label} is damaged: it has no format version")
    if content["version"] > version:
        raise ValueError(
            f"{label} has the newer format version {content['version']}, and this release reads "
            f"up to version {version}; upgrade torchfront"
        )


@contextmanager
def decoding(label: str) -> Iterator[None]:
    """Turn the errors of missing or misshapen entries into one that names the file."""
    with signals_kept(), _naming_the_cause("read", label):
        try:
            yield
        except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
            raise ValueError(f"{label} is damaged: {describe(error)}") from error


def pack(tree: Any) -> Any:
    """Replace NumPy's arrays and numbers, which a safe load refuses."""
    if isinstance(tree, np.ndarray):
        return {_ARRAY: torch.from_numpy(tree.copy())}
    return tree.item() if isinstance(tree, np.generic) else map_children(pack, tree)


def unpack(tree: Any) -> Any:
    """Bring back the arrays that ``pack`` replaced."""
    if isinstance(tree, dict) and list(tree) == [_ARRAY]:
        return tree[_ARRAY].cpu().numpy().copy()
    return map_children(unpack, tree)
