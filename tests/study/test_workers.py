"""Real processes. Each start imports torch, so the jobs are few."""

import multiprocessing
from functools import partial

import pytest

from torchfront.study.settings import StudyError
from torchfront.study.workers import distribute


def test_jobs_go_on_after_an_exception_and_after_a_death():
    jobs = ["1 / 0", "__import__('os')._exit(3)", "6 * 7"]
    error, death, result = dict(distribute(eval, jobs, 1, prepare=int)).values()
    assert error.message.endswith("ZeroDivisionError: division by zero")
    assert death.message == "the worker died with exit code 3"
    assert result == 42
    assert not multiprocessing.active_children()


def test_a_worker_that_cannot_start_fails_no_job():
    with pytest.raises(StudyError, match="(?s)could not start.*invalid literal"):
        next(distribute(abs, [1], 1, prepare=partial(int, "x")))
    assert not multiprocessing.active_children()
