"""Other processes for tests, forked from a server that has imported torch once for all of them."""

import multiprocessing
import os
import runpy
import sys
from contextlib import contextmanager

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torchfront", "qpth.qp", "torch.fx.experimental.symbolic_shapes"])


def _main(module, arguments, environment, folder, errors):
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = [module, *arguments]
    if errors:
        sys.stderr = open(errors, "w", buffering=1)  # noqa: SIM115
    runpy.run_module(module, run_name="__main__")


@contextmanager
def python_module(module, *arguments, environment=None, errors=None):
    """Start ``python -m module``, with any error output in ``errors``, and kill it at the end."""
    details = module, list(map(str, arguments)), environment or {}, os.getcwd(), errors
    process = _CONTEXT.Process(target=_main, args=details)
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_code(process, timeout=120):
    process.join(timeout)
    return process.exitcode
