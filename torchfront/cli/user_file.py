"""The module in which ``torchfront run`` runs the user's file.

A spawned loader worker finds the file's classes by importing this, which runs the file again.
"""

from .target import execute_in_worker

execute_in_worker(globals())
