"""What ``torchfront run`` optimizes: a benchmark problem, or an object in the user's file."""

import importlib
import inspect
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import nn

from .. import problems
from ..loading.dataloader import is_loader

USER_MODULE = f"{__package__}.user_file"
_FILE_VARIABLE = "TORCHFRONT_FILE"
_ARGUMENTS = ("x0", "init", "data", "validation", "bounds", "reference")


def resolve(target: str, n: int | None, seed: int) -> dict[str, Any]:
    """Return the optimizer's arguments for a problem's name, or for ``file.py:name``."""
    if ":" not in target and not target.endswith(".py"):
        problem = problems.get(target) if n is None else problems.get(target, n=n)
        return {"objectives": problem, "x0": problem.x0, "bounds": problem.bounds}
    path, _, name = target.rpartition(":")
    if not path or not name.isidentifier():
        raise ValueError(f"expected file.py:name, got {target!r}")
    namespace = _execute(Path(path), seed)
    if name not in namespace:
        raise ValueError(f"{path} defines no {name!r}")
    found = namespace[name]
    if _is_builder(found):
        found = _build(found, n, target)
    elif n is not None:
        raise ValueError(f"-n was given, but {target} is not a class or a function of n")
    if isinstance(found, dict):
        if "objectives" not in found:
            raise ValueError(f"{target} is a dict of arguments, but it lacks 'objectives'")
        return dict(found)

    def read(key: str) -> Any:
        return getattr(found, key, namespace.get(key))

    given = {key: read(key) for key in _ARGUMENTS}
    # A file may have other uses for these names, so they count only in our own form.
    if isinstance(limits := read("constraints"), dict) and all(map(_is_pair, limits.values())):
        given |= {"constraints": limits, "constraint_tolerance": read("constraint_tolerance")}
    for key in ("maximize", "metrics"):
        if isinstance(names := read(key), list | tuple) and all(type(x) is str for x in names):
            given[key] = names
    if read("early_stopping") is True:
        # In other files, and beside a loader, batch_size is a name that the file itself uses.
        size = None if is_loader(given["data"]) else read("batch_size")
        given |= {"early_stopping": True, "batch_size": size}
    # `from torch.utils import data` and `from torch.nn import init` are not arguments.
    return {"objectives": found} | {
        key: value
        for key, value in given.items()
        if value is not None and not isinstance(value, ModuleType) and not callable(value)
    }


def _is_pair(limits: Any) -> bool:
    return isinstance(limits, list | tuple) and len(limits) == 2


def _is_builder(found: Any) -> bool:
    """Tell a class, or a function of nothing or of ``n``, from the objectives themselves."""
    if isinstance(found, nn.Module) or not callable(found):
        return False
    return inspect.isclass(found) or list(inspect.signature(found).parameters) in ([], ["n"])


def _build(builder: Any, n: int | None, target: str) -> Any:
    parameters = inspect.signature(builder).parameters
    if n is not None and not parameters:
        raise ValueError(f"-n was given, but {target} takes no size")
    if n is None and "n" in parameters and parameters["n"].default is inspect.Parameter.empty:
        raise ValueError(f"{target} needs a size: pass -n")
    return builder() if n is None else builder(n)


def _execute(path: Path, seed: int) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if path.read_bytes().startswith((b"\xff\xfe", b"\xfe\xff")):
        raise ValueError(f"{path} is saved as UTF-16, which Python cannot read; save it as UTF-8")
    if not 0 <= seed < 2**64:
        raise ValueError(f"--seed must be at least 0 and below 2**64, to seed torch, got {seed}")
    # As under `python file.py`, the file can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    os.environ.pop(_FILE_VARIABLE, None)
    sys.modules.pop(USER_MODULE, None)
    namespace = vars(importlib.import_module(USER_MODULE))
    os.environ[_FILE_VARIABLE] = f"{seed} {path.resolve()}"
    _execute_seeded(str(path.resolve()), seed, namespace)
    return namespace


def execute_in_worker(namespace: dict[str, Any]) -> None:
    """Run the file that the parent process ran, if there is one."""
    if _FILE_VARIABLE in os.environ:
        seed, path = os.environ[_FILE_VARIABLE].split(" ", 1)
        # A worker keeps its own random numbers, but must make the same data from the same seed.
        with torch.random.fork_rng(devices=[]):
            _execute_seeded(path, int(seed), namespace)


def _execute_seeded(path: str, seed: int, namespace: dict[str, Any]) -> None:
    namespace["__file__"] = path
    torch.manual_seed(seed)
    exec(compile(Path(path).read_bytes(), path, "exec", dont_inherit=True), namespace)
