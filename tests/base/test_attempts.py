import pytest
import torch

from torchfront.base.attempts import attempt, attempt_or


def failing(times, fail):
    calls = []

    def call():
        calls.append(None)
        return fail() if len(calls) <= times else "result"

    return call


def time_out():
    raise TimeoutError


def test_a_failure_that_repeats_belongs_to_the_attempt():
    assert isinstance(attempt(failing(2, time_out)), TimeoutError)
    assert attempt_or(failing(2, time_out), lambda: "plain") == "plain"


def test_an_exception_of_the_users_that_comes_once_is_raised():
    with pytest.raises(TimeoutError):
        attempt(failing(1, time_out))


def test_an_operation_that_torch_refuses_once_is_not():
    assert isinstance(attempt(failing(1, torch.ones(2).item)), RuntimeError)


def test_an_exception_on_the_plain_path_comes_without_the_shortcuts():
    with pytest.raises(TimeoutError) as caught:
        attempt_or(torch.ones(2).item, time_out)
    assert caught.value.__context__ is None
