"""The folder of ``torchfront run``: which one it is, and the flags that its run began with."""

import itertools
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..base.storage import decoding, replacing, require_format
from ..run.checkpoint import saved_settings

CHECKPOINT, _FLAGS, _LAUNCH = "checkpoint.pt", "flags.json", ".torchrun"
_FORMAT, _VERSION = "torchfront flags", 1
_OF_A_RUN = re.compile(
    r"(\w+_)?front\.(pt|csv|png|html)|closest\.pt|checkpoint\.pt|flags\.json", re.ASCII
)


class Folder(NamedTuple):
    path: Path
    settings: dict[str, Any]
    """Those of the checkpoint to resume; none for a new run."""
    flags: dict[str, Any] | None
    """Those given so far; None for a new run, and for one of a release that kept none."""
    made: bool
    """Whether this run has made it."""

    @classmethod
    def open(cls, out: Path | None, target: str, resume: bool) -> "Folder":
        """Choose the folder, so that no run overwrites another."""
        path, made = (out, _make(out, resume)) if out else _default(target, resume)
        if (resume or _is_restarted(path)) and (path / CHECKPOINT).exists():
            folder = cls(path, saved_settings(path / CHECKPOINT), _read_flags(path / _FLAGS), made)
        elif resume:
            raise FileNotFoundError(f"there is no checkpoint to resume in {path}")
        else:
            if _is_restarted(path):
                (path / _FLAGS).unlink(missing_ok=True)
            _require_no_run(path)
            folder = cls(path, {}, None, made)
        if launch := _launch():
            (path / _LAUNCH).write_text(launch, encoding="utf-8")
        return folder

    def record(self, flags: dict[str, Any]) -> None:
        """Keep the flags for ``--resume``. Of new runs that share a folder, only the first can."""
        if not self.settings:
            try:
                (self.path / _FLAGS).touch(exist_ok=False)
            except FileExistsError:
                message = f"another run has begun in {self.path}; pass another --out"
                raise FileExistsError(message) from None
        with replacing(self.path / _FLAGS) as file:
            content = {"format": _FORMAT, "version": _VERSION, "flags": flags}
            file.write(json.dumps(content, indent=2).encode())

    def release(self, recorded: bool) -> None:
        """Leave nothing in the next run's way, if this one ended before its first checkpoint."""
        with suppress(OSError):
            if recorded and not (self.path / CHECKPOINT).exists():
                (self.path / _FLAGS).unlink()
            if self.made:
                self.path.rmdir()  # It fails unless the folder is empty.


def _default(target: str, resume: bool) -> tuple[Path, bool]:
    """Return the target's latest folder to resume, or else make the next one."""
    stem = re.sub(r"\W+", "-", Path(target).name)

    def numbered(number: int) -> Path:
        return Path("runs", stem if number == 1 else f"{stem}-{number}")

    found = (re.fullmatch(rf"{stem}(?:-(\d+))?", x.name) for x in Path("runs").glob(f"{stem}*"))
    numbers = sorted((int(match[1] or 1) for match in found if match), reverse=True)
    for path in map(numbered, numbers):
        if (path / CHECKPOINT).exists() if resume else _is_restarted(path):
            return path, False
    if resume:
        return numbered(1), False
    # Only one process can make a folder, so runs that start together get different ones.
    later = map(numbered, itertools.count(max(numbers, default=0) + 1))
    return next(path for path in later if _make(path, resume)), True


def _make(path: Path, resume: bool) -> bool:
    """Make the folder for a new run, and say whether it was missing."""
    if resume:
        return False
    try:
        path.mkdir(parents=True)
    except OSError as error:
        if path.is_dir():
            return False
        raise OSError(f"cannot make the folder {path}: {error.strerror}") from error
    return True


def _require_no_run(path: Path) -> None:
    if (path / CHECKPOINT).exists():
        raise FileExistsError(f"{path} holds another run; pass --resume, or another --out")
    if names := sorted(filter(_OF_A_RUN.fullmatch, os.listdir(path))):
        raise FileExistsError(
            f"{path} holds another run's {', '.join(names)}, but no checkpoint; move them, or "
            "pass another --out"
        )


def _read_flags(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    with decoding(str(path)):
        content = json.loads(path.read_bytes())
    require_format(content, _FORMAT, _VERSION, str(path))
    with decoding(str(path)):
        return dict(content["flags"])


def _launch() -> str | None:
    """Name this launch of torchrun, which restarts its ranks and stays their parent."""
    job = os.environ.get("TORCHELASTIC_RUN_ID")
    return job and f"{job} {os.getppid()}"


def _is_restarted(path: Path) -> bool:
    mark = path / _LAUNCH
    return mark.is_file() and mark.read_text(encoding="utf-8") == _launch()
