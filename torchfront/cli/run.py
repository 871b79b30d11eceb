"""``torchfront run``: one optimization, with its logs, results and checkpoint in a folder."""

import argparse
import re
import shlex
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, get_args

import torch

from ..base.ranks import Ranks
from ..base.settings import AS_PUBLISHED
from ..base.signals import relaying, signals_held, signals_kept
from ..base.types import DirectionName
from ..optimizer import FPD_NMT
from ..run.timing import PART_OF_THE_FRONT
from .folder import CHECKPOINT, Folder
from .target import USER_MODULE, resolve

_CHECKPOINT_SECONDS = 30
_OPTIONS = (
    *("memory", "max_points", "wave_size", "solver", "reference", "seed"),
    *("early_stopping", "validation", "batch_size", "maximize", "constraint_tolerance"),
    *("save_frozen", "metrics", "direction"),
)
_KEPT = (*_OPTIONS, "n", "checkpoint_seconds")
"""The flags that a resume keeps, beside ``--constraint``. A budget is for one command alone."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("target", help="a problem such as CEC09_2, or file.py:name")
    add("-n", type=int, help="the number of variables")
    add("--seconds", type=float, help="time budget; with no budget, run until nothing improves")
    add("--steps", type=int, help="step budget")
    add("--evals", type=int, help="evaluation budget")
    add("--out", type=Path, help="folder for everything (default: a new one in runs/)")
    add("--resume", action="store_true", help="go on from the folder's checkpoint")
    add("--checkpoint-seconds", type=float, help="time between saves (default 30)")
    add("--early-stopping", action="store_true", default=None, help="let validation rows steer")
    add("--validation", type=float, metavar="SHARE", help="hold out this share of the rows")
    add("--batch-size", type=int, help="train on minibatches of the tensors in data")
    add("--as-published", action="store_true", help="the paper's algorithm, with nothing of ours")
    add("--memory", type=int, help="the paper's M; 0 is FPD (default 4)")
    add("--max-points", type=int, help="cap on the front's size (default 100)")
    add("--wave-size", type=int, help="members processed together (default all)")
    add("--direction", choices=get_args(DirectionName), help="of the paper's steps")
    add("--solver", choices=["qpth", "native"])
    add("--reference", type=float, nargs="+", metavar="WORST", help="one value per objective")
    add("--maximize", nargs="+", metavar="NAME", help="outputs that are better when higher")
    add("--metrics", nargs="+", metavar="NAME", help="outputs that are only measured")
    add(
        "--constraint",
        action="append",
        type=_constraint,
        metavar="NAME=LOWER:UPPER",
        help="limit an output; a side may be empty",
    )
    add("--constraint-tolerance", type=float, help="how far a limit may be missed (default 1e-6)")
    add("--save-frozen", action=argparse.BooleanOptionalAction, help="frozen parameters in files")
    add("--seed", type=int, help="seeds the search, and torch before your file runs (default 0)")
    add("--distributed", action="store_true", default=None, help="share work under torchrun")


def _constraint(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, limits = text.rpartition("=")
    with suppress(ValueError):
        if name and len(sides := limits.split(":")) == 2:
            return name, tuple(float(side) if side.strip() else None for side in sides)
    raise argparse.ArgumentTypeError(f"expected NAME=LOWER:UPPER, as in stress=:250, got {text!r}")


def run(args: argparse.Namespace) -> int:
    try:
        with closing(Ranks(bool(args.distributed))) as ranks:
            _optimize(args, ranks)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if not _raised_here(error):
            raise
        print(f"torchfront run: {error}", file=sys.stderr)
        return 2
    return 0


def _optimize(args: argparse.Namespace, ranks: Ranks) -> None:
    # Only rank 0 need have the folder.
    first, host, recorded = ranks.rank == 0, torch.device("cpu"), False
    folder = ranks.lead(lambda: Folder.open(args.out, args.target, args.resume), host)
    try:
        with signals_kept(), ranks.together():
            flags = _flags(args, folder)
            arguments = _arguments(args, folder, flags)
        optimizer = FPD_NMT(**arguments)
        if folder.settings:
            optimizer.load(folder.path / CHECKPOINT)
        with signals_held():
            ranks.lead(lambda: folder.record(flags), host)
            recorded = True
        warnings.filterwarnings("ignore", PART_OF_THE_FRONT)  # The results have all members.
        with relaying(), _writing_results(optimizer, folder.path) if first else nullcontext():
            optimizer.run(
                args.steps,
                args.seconds,
                args.evals,
                checkpoint=folder.path / CHECKPOINT,
                checkpoint_seconds=flags.get("checkpoint_seconds", _CHECKPOINT_SECONDS),
            )
    finally:
        if first:
            folder.release(recorded)


def _flags(args: argparse.Namespace, folder: Folder) -> dict[str, Any]:
    """Return the flags of this command, and of earlier ones in the folder where it gives none."""
    given = {key: getattr(args, key) for key in _KEPT if getattr(args, key) is not None}
    if (earlier := folder.flags) is None:
        # Where no flags were kept, the checkpoint's seed is the best guess at the file's.
        earlier = {"seed": folder.settings["seed"]} if folder.settings else {}
    elif given.pop("seed", seed := earlier.get("seed", 0)) != seed:
        print(f"--seed is ignored: the run in {folder.path} began with {seed}", file=sys.stderr)
    limits = earlier.get("constraints", {}) | dict(args.constraint or ())
    return earlier | (AS_PUBLISHED if args.as_published else {}) | given | {"constraints": limits}


def _arguments(args: argparse.Namespace, folder: Folder, flags: dict[str, Any]) -> dict[str, Any]:
    """Flags come before the user's file, and that before the checkpoint's settings."""
    given = resolve(args.target, flags.get("n"), flags.get("seed", 0))
    if folder.settings.get("validation") is not None:  # Rows that were held out must stay so.
        given.pop("validation", None)
    arguments: dict[str, Any] = {"log_dir": folder.path} | folder.settings | given
    arguments |= {key: flags[key] for key in (*_OPTIONS, *AS_PUBLISHED) if key in flags}
    if flags["constraints"]:
        limits = {name: tuple(sides) for name, sides in flags["constraints"].items()}
        arguments["constraints"] = {**(arguments.get("constraints") or {}), **limits}
    return arguments | ({"distributed": True} if args.distributed else {})


@contextmanager
def _writing_results(optimizer: FPD_NMT, folder: Path) -> Iterator[None]:
    """Write the results after the block, also if it is interrupted. A signal waits for that."""
    wanted = True
    try:
        yield
    except Exception:
        wanted = False
        raise
    finally:
        if optimizer.stop_reason and (closest := optimizer.closest) is not None:
            closest.save(folder / "closest.pt")
        elif optimizer.stop_reason and wanted:
            (folder / "closest.pt").unlink(missing_ok=True)  # From before a resume.
            _write_fronts(optimizer, folder)


def _write_fronts(optimizer: FPD_NMT, folder: Path) -> None:
    front = optimizer.front
    fronts = {"front": front}
    if (best := optimizer.validation_front) is not None:
        fronts["validation_front"] = best
        with suppress(ValueError):  # Early stopping may have scored no feasible member there.
            fronts["training_front"] = optimizer.training_front
    for name, members in fronts.items():
        members.save(folder / f"{name}.pt")
        members.to_csv(folder / f"{name}.csv")
    front.plot(folder / "front.png")
    with suppress(ImportError):  # Plotly is optional.
        front.plot(folder / "front.html")
    print(front)
    print(f"Stopped: {optimizer.stop_reason}. Results are in {folder}; --resume goes on.")
    print(f"To see the run: tensorboard --logdir {_quoted(folder)}")


def _quoted(path: Path) -> str:
    """cmd.exe knows only double quotes, within which other shells still read some characters."""
    text = path.as_posix()
    if shlex.quote(text) == text or (sys.platform != "win32" and re.search(r'[$`"\\!]', text)):
        return shlex.quote(text)
    return f'"{text}"'


def _raised_here(error: BaseException) -> bool:
    """Our own errors need one line; an error in the user's code needs its traceback."""
    frames = traceback.walk_tb(error.__traceback__)
    names = [frame.f_globals.get("__name__", "") for frame, _ in frames]
    if isinstance(error, OSError):  # It belongs to the code that called the standard library.
        names = [name for name in names if name.partition(".")[0] not in sys.stdlib_module_names]
    return bool(names[-1].startswith("torchfront.") and names[-1] != USER_MODULE)
