"""Other processes for tests, forked from a server that has imported torch once for all of them."""

import multiprocessing
import os
import runpy
import sys
from contextlib import contextmanager

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torchfront", "qpth.qp", "torch.fx.experimental.symbolic_shapes"])


def _main(module, arguments, environment, folder, output):
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = [module, *arguments]
    if output:
        file = os.open(output, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        for descriptor in (1, 2):
            os.dup2(file, descriptor)
    runpy.run_module(module, run_name="__main__")


@contextmanager
def python_module(module, *arguments, environment=None, output=None):
    """Start ``python -m module``, which prints to the file ``output``, and kill it at the end."""
    details = module, list(map(str, arguments)), environment or {}, os.getcwd(), output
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
