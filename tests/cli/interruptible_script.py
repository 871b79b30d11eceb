"""The command, with Ctrl-C working even if a shell started the tests with it ignored."""

import signal
import sys

from torchfront.cli import main

signal.signal(signal.SIGINT, signal.default_int_handler)
if code := main():
    sys.exit(code)
