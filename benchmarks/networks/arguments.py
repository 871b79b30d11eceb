"""The command line that both benchmarks of networks have."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks.networks.data import ADULT, MNIST_IMAGES, MNIST_LABELS


def parse(
    parser: argparse.ArgumentParser,
    argv: Sequence[str] | None,
    tasks: Mapping[str, Callable[[Path | None, int], Any]],
    methods: Sequence[str],
    out: Path,
) -> argparse.Namespace:
    """Read the arguments, and make the results folder."""
    parser.add_argument("--data", type=Path, help=f"has {ADULT}, {MNIST_IMAGES}, {MNIST_LABELS}")
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=list(tasks))
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, help="replaces every task's own budget")
    parser.add_argument("--workers", type=int, default=1, help="processes, of one thread each")
    parser.add_argument("--out", type=Path, default=out, help="results folder")
    args = parser.parse_args(argv)
    if args.workers < 1 or (args.seconds is not None and args.seconds <= 0):
        parser.error("--workers and --seconds must be positive")
    # Report a missing file now, not minutes into the run.
    try:
        for task in args.tasks:
            tasks[task](args.data, 0)
    except FileNotFoundError as error:
        parser.error(str(error))
    args.out.mkdir(parents=True, exist_ok=True)
    return args
