"""The command line: ``torchfront run`` and ``torchfront bench``."""

import argparse
from collections.abc import Sequence

from ..study import command as bench_command
from . import run


def main(argv: Sequence[str] | None = None) -> int:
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
    return int(args.action(args))
