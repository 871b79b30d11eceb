"""Versioned files, written whole or not at all, and read without running any code."""

import glob
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .trees import map_children
from .types import PathLike

_ARRAY = "numpy.ndarray"


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of ``path`` only once it is complete and on the disk."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{os.fspath(path)} is a folder; give the name of a file")
    target.parent.mkdir(parents=True, exist_ok=True)
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        leftover.unlink(missing_ok=True)  # From a process that was killed while it wrote.
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write(content: Mapping[str, Any], path: PathLike) -> None:
    checksums = torch.serialization.get_crc32_options()
    try:
        torch.serialization.set_crc32_options(True)
        with replacing(path) as file:
            torch.save(content, file)
    finally:
        torch.serialization.set_crc32_options(checksums)


def read(path: PathLike) -> Any:
    with open(path, "rb") as file:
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
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{label} is damaged: {type(error).__name__}: {error}") from error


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
