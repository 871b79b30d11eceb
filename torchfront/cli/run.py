"""``torchfront run``: one optimization, with its logs, results and checkpoint in a folder."""

import argparse
import os
import re
import shlex
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any, get_args

import torch

from ..base.ranks import Ranks
from ..base.settings import AS_PUBLISHED
from ..base.types import DirectionName
from ..front import Front
from ..optimizer import FPD_NMT
from ..run.checkpoint import saved_settings
from .target import USER_MODULE, resolve

_CHECKPOINT, _LAUNCH = "checkpoint.pt", ".torchrun"
_OPTIONS = (
    *("memory", "max_points", "wave_size", "solver", "reference", "seed", "distributed"),
    *("early_stopping", "validation", "batch_size", "maximize", "constraint_tolerance"),
    *("save_frozen", "metrics", "direction"),
)


class _Terminated(KeyboardInterrupt):
    pass


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("target", help="a problem such as CEC09_2, or file.py:name")
    add("-n", type=int, help="the number of variables")
    add("--seconds", type=float, help="time budget; with no budget, run until nothing improves")
    add("--steps", type=int, help="step budget")
    add("--evals", type=int, help="evaluation budget")
    add("--out", type=Path, help="folder for everything (default: a new one in runs/)")
    add("--resume", action="store_true", help="go on from the folder's checkpoint")
    add("--checkpoint-seconds", type=float, default=30, help="time between saves (default 30)")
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
        with _sigterm_interrupts():
            return _optimize(args)
    except KeyboardInterrupt as interruption:
        return _exit_code(interruption)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if not isinstance(error, OSError) and not _raised_here(error):
            raise
        print(f"torchfront run: {error}", file=sys.stderr)
        return 2


def _optimize(args: argparse.Namespace) -> int:
    # Only rank 0 need have the folder.
    ranks = Ranks(bool(args.distributed))
    folder, saved = ranks.lead(lambda: _open_folder(args), torch.device("cpu"))
    flags = {key: getattr(args, key) for key in _OPTIONS if getattr(args, key) is not None}
    flags = (AS_PUBLISHED if args.as_published else {}) | flags
    given = resolve(args.target, args.n, seed=(saved | flags).get("seed", 0))
    if saved.get("validation") is not None:  # The rows that were held out must stay held out.
        given.pop("validation", None)
    arguments = saved | given | flags
    if args.constraint:
        arguments["constraints"] = {**(arguments.get("constraints") or {}), **dict(args.constraint)}
    arguments.setdefault("log_dir", folder)
    optimizer = FPD_NMT(**arguments)
    if saved:
        optimizer.load(folder / _CHECKPOINT)
    code = 0
    try:
        optimizer.run(
            args.steps,
            args.seconds,
            args.evals,
            checkpoint=folder / _CHECKPOINT,
            checkpoint_seconds=args.checkpoint_seconds,
        )
    except KeyboardInterrupt as interruption:
        code = _exit_code(interruption)
    finally:
        if ranks.rank == 0:
            _keep_closest(optimizer.closest, folder / "closest.pt")
    if ranks.rank == 0:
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
        print(f"To see the run: tensorboard --logdir {shlex.quote(str(folder))}")
    return code


def _keep_closest(closest: Front | None, path: Path) -> None:
    if closest is None:
        path.unlink(missing_ok=True)  # From before a resume that found a feasible point.
    else:
        closest.save(path)


def _open_folder(args: argparse.Namespace) -> tuple[Path, dict[str, Any]]:
    """Choose the output folder, so that no run overwrites another; add any settings to resume."""
    # torchrun restarts its ranks with the same command, and stays their parent.
    job = os.environ.get("TORCHELASTIC_RUN_ID")
    launch = job and f"{job} {os.getppid()}"

    def resumes(folder: Path) -> bool:
        mark = folder / _LAUNCH
        restarted = bool(launch) and mark.is_file() and mark.read_text() == launch
        return args.resume or (restarted and (folder / _CHECKPOINT).exists())

    folder = args.out
    if folder is None:
        stem = re.sub(r"\W+", "-", Path(args.target).name)
        latest = folder = Path("runs", stem)
        count = 1
        while (folder / _CHECKPOINT).exists():
            count += 1
            latest, folder = folder, Path("runs", f"{stem}-{count}")
        folder = latest if resumes(latest) else folder
    saved = (folder / _CHECKPOINT).exists()
    if args.resume and not saved:
        raise FileNotFoundError(f"there is no checkpoint to resume in {folder}")
    if saved and not resumes(folder):
        raise FileExistsError(f"{folder} holds another run; pass --resume, or another --out")
    if launch:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _LAUNCH).write_text(launch)
    return folder, saved_settings(folder / _CHECKPOINT) if saved else {}


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    def terminate(number: int, frame: FrameType | None) -> None:
        raise _Terminated

    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _exit_code(interruption: KeyboardInterrupt) -> int:
    return 128 + (signal.SIGTERM if isinstance(interruption, _Terminated) else signal.SIGINT)


def _raised_here(error: BaseException) -> bool:
    """Our own errors need one line; an error in the user's code needs its traceback."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    name = frame.f_globals.get("__name__", "")
    return bool(name.startswith("torchfront.") and name != USER_MODULE)
