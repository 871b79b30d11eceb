"""A study on disk: its settings, and one file for each finished run."""

import json
from dataclasses import asdict
from math import isfinite, nan
from pathlib import Path
from typing import Any

import numpy as np

from ..base.storage import replacing
from .execution import Outcome
from .settings import Run, StudyError, StudySettings

VERSION = 1

# JSON has no NaN, so these are null where they are undefined.
_OPTIONAL = ("seconds", "evaluations_per_point", "mean_step_size")


class Folder:
    """Opens ``path`` for a study, refusing it if it holds one with other settings."""

    def __init__(self, path: Path, settings: StudySettings) -> None:
        self._runs = path / "runs"
        file = path / "settings.json"
        wanted = json.loads(json.dumps(asdict(settings)))
        if file.exists():
            found = _read(file)
            changes = [
                f"{name} is {found.get(name)} there and {value} here"
                for name, value in wanted.items()
                if found.get(name) != value
            ]
            if changes:
                raise StudyError(
                    f"{path} holds a study with other settings: {'; '.join(changes)}. "
                    "Repeat its settings or choose another --out."
                )
        elif any(self._runs.glob("*.json")):
            raise StudyError(f"{path} holds runs but no {file.name}. Choose another --out.")
        else:
            path.mkdir(parents=True, exist_ok=True)
            _write(file, wanted)
        self._runs.mkdir(exist_ok=True)

    def save(self, run: Run, outcome: Outcome) -> None:
        fields = asdict(outcome) | {"values": outcome.values.tolist()}
        fields |= {name: None for name in _OPTIONAL if not isfinite(fields[name])}
        _write(self._file(run), run._asdict() | fields)

    def load(self, run: Run) -> Outcome | None:
        """Return the outcome of ``run``, or None if it has not ended yet."""
        file = self._file(run)
        if not file.exists():
            return None
        stored = _read(file)
        try:
            fields = {name: stored[name] for name in Outcome.__dataclass_fields__}
            fields |= {name: nan for name in _OPTIONAL if fields[name] is None}
            fields["values"] = np.array(fields["values"], dtype=float)
            return Outcome(**fields)
        except (KeyError, TypeError, ValueError) as error:
            raise StudyError(f"{file} is damaged ({error!r}). Delete it to redo it.") from None

    def _file(self, run: Run) -> Path:
        return self._runs / f"{run.name}.json"


def _write(file: Path, fields: dict[str, Any]) -> None:
    with replacing(file) as stream:
        stream.write(json.dumps({"version": VERSION} | fields).encode())


def _read(file: Path) -> dict[str, Any]:
    try:
        fields = json.loads(file.read_text(encoding="utf-8"))
        version = fields["version"]
    except (KeyError, TypeError, ValueError) as error:
        raise StudyError(f"{file} is damaged ({error!r}). Delete it to redo it.") from None
    if version != VERSION:
        raise StudyError(
            f"{file} has format version {version}, but this torchfront reads version {VERSION}. "
            "Choose another --out."
        )
    return fields
