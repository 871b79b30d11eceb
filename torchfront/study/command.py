"""The ``torchfront bench`` command."""

import os
import sys
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from math import inf
from pathlib import Path

from .. import problems
from ..base.signals import signals_kept
from ..directions.simplex import resolve_solver
from .settings import PRESETS, StudyError, StudySettings


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("preset", nargs="?", choices=PRESETS, default="quick", help="default: quick")
    add("--problems", nargs="+", metavar="NAME", help="replace the preset's problems")
    add("--sizes", nargs="+", type=int, metavar="N", help="replace the preset's sizes")
    add("--seconds", type=float, help="time per run; a budget given here replaces the preset's")
    add("--evals", type=int, help="value and Jacobian evaluations per run")
    add(
        "--wave-size",
        choices=("1", "all"),
        default="all",
        help="points processed together; 1 is the published algorithm (default: all)",
    )
    add("--solver", choices=("qpth", "native"), help="default: qpth, where it is installed")
    add(
        "--workers",
        type=int,
        default=min(2, os.cpu_count() or 1),
        help="processes, with one torch thread each (default: %(default)s)",
    )
    add("--out", type=Path, help="folder to write or resume (default: runs/study-PRESET)")
    add("--retry-failed", action="store_true", help="repeat the runs recorded as failed")


def run(args: Namespace) -> int:
    """Return 0, or 1 if a run failed, or 2 if the study was refused."""
    out = args.out or Path("runs") / f"study-{args.preset}"
    try:
        with signals_kept():
            settings = settings_from(args)
            from .runner import conduct  # Other commands need not wait for its matplotlib.

            failures = conduct(settings, out, workers=args.workers, retry_failed=args.retry_failed)
    except (StudyError, OSError, MemoryError) as error:
        print(f"torchfront bench: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(f"Interrupted. The same command resumes from {out}.", file=sys.stderr)
        raise
    return 1 if failures else 0


def settings_from(args: Namespace) -> StudySettings:
    """Apply the flags to the preset, and check them before anything runs."""
    for flag in ("seconds", "evals", "workers"):
        value = getattr(args, flag)
        if value is not None and not 0 < value < inf:
            raise StudyError(f"--{flag} must be positive and finite, got {value}")
    preset = PRESETS[args.preset]
    if args.seconds or args.evals:
        preset = replace(preset, seconds=args.seconds, evals=args.evals)
    names, sizes = args.problems or preset.problems, sorted(set(args.sizes or preset.sizes))
    try:
        for name in names:
            problems.get(name, sizes[0])
        solver = resolve_solver(args.solver)
    except (ImportError, ValueError) as error:
        raise StudyError(str(error)) from None
    return replace(
        preset,
        # In a fixed order, so that a folder resumes however the flags are arranged.
        problems=tuple(name for name in problems.names() if name in names),
        sizes=tuple(sizes),
        wave_size=None if args.wave_size == "all" else 1,
        solver=solver,
    )
