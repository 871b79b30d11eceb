"""The command line: ``torchfront run`` and ``torchfront bench``."""

import argparse
import io
import signal
import sys
from collections.abc import Sequence
from types import FrameType

from ..study import command as bench_command
from . import run


class _Terminated(KeyboardInterrupt):
    pass


def main(argv: Sequence[str] | None = None) -> int:
    # An objective's name may hold letters that the console's encoding lacks.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = argparse.ArgumentParser(prog="torchfront", description="Find a Pareto front.")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module, summary in (
        ("run", run, "optimize a benchmark problem or your own objectives"),
        ("bench", bench_command, "rerun the paper's study"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(action=module.run)
    args = parser.parse_args(argv)
    previous = signal.getsignal(signal.SIGTERM)
    try:
        signal.signal(signal.SIGTERM, _terminate)
        return int(args.action(args))
    except KeyboardInterrupt as interruption:
        return 128 + (signal.SIGTERM if isinstance(interruption, _Terminated) else signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated
