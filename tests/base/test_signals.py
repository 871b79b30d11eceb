import importlib
import random
import signal
import sys
from contextlib import contextmanager, suppress
from functools import partial

import pytest
import torch
from torch import nn

from tests.cases import assert_no_worse, assert_same_bits, bowls, regression
from torchfront import FPD, FPD_NMT, Objectives


class Preempted(Exception):
    pass


def preempt(number, frame):
    raise Preempted


@pytest.fixture(autouse=True)
def handlers():
    before = {number: signal.signal(number, preempt) for number in (signal.SIGTERM, signal.SIGALRM)}
    yield
    for number, handler in before.items():
        assert signal.signal(number, handler) is preempt


@contextmanager
def sigterm_at(moment):
    """Count the moments at which Python runs handlers: as a function starts or a built-in ends."""
    moments = [0]

    def count(frame, event, argument):
        if event in ("call", "c_return"):
            moments[0] += 1
            if moments[0] == moment:
                sys.setprofile(None)
                signal.raise_signal(signal.SIGTERM)

    try:
        sys.setprofile(count)
        yield moments
    finally:
        sys.setprofile(None)


def outputs(net, x, y):
    misses = net(x) - y
    a, b = misses.square().mean(0)
    return {"a": a, "b": b, "worst": partial(torch.max, misses)}


@pytest.mark.usefixtures("short_steps")
@pytest.mark.parametrize("options", [{"search": None}, {"batch_size": 25}], ids=["exact", "noisy"])
def test_a_signal_at_any_moment_ends_a_run_that_can_go_on(options, tmp_path, samples=20):
    net, path = nn.Linear(3, 1), tmp_path / "state.pt"
    weights, noise = list(net.parameters()), torch.get_rng_state()
    given = {"data": regression(), "metrics": ["worst"], "max_points": 4, **options}
    optimizer = FPD_NMT(Objectives(net, outputs), **given)
    optimizer.step()
    start = optimizer.state_dict()
    run = partial(optimizer.run, 1, checkpoint=path, checkpoint_seconds=0)
    fronts = {1: optimizer.front, 2: run()}
    optimizer.load_state_dict(start)
    with sigterm_at(None) as moments:
        run()
    for moment in random.Random(0).sample(range(100, moments[0] - 100), samples):
        optimizer.load_state_dict(start)
        path.unlink()
        with pytest.raises(Preempted), sigterm_at(moment):
            run()
        assert all(a is b for a, b in zip(net.parameters(), weights, strict=True)) and net.training
        assert torch.is_grad_enabled() and torch.equal(torch.get_rng_state(), noise)
        step = torch.load(path)["step"]
        assert (step, list(tmp_path.iterdir())) == (optimizer.state_dict()["step"], [path])
        (assert_same_bits if step == 2 else assert_no_worse)(optimizer.front, fronts[step])
        if step == 1 and moment % 4 == 0:
            assert_same_bits(optimizer.run(1), fronts[2])


def armed(action):
    """Return an optimizer whose objectives do ``action`` once, in its first step."""
    actions = []

    def objectives(x):
        while actions:
            actions.pop()()
        return bowls(x)

    optimizer = FPD(objectives, x0=[3.0], evaluator="loop", search=None)
    actions.append(action)
    return optimizer


def swallowing(number):
    with suppress(Exception):
        signal.raise_signal(number)


def replacing(number):
    try:
        signal.raise_signal(number)
    except Exception as error:
        raise RuntimeError("a library's own") from error


@pytest.mark.parametrize("library", [swallowing, replacing])
def test_a_library_cannot_lose_a_handlers_exception(library):
    optimizer = armed(partial(library, signal.SIGTERM))
    with pytest.raises(Preempted):
        optimizer.run(3)
    assert (optimizer.stop_reason, optimizer.state_dict()["step"]) == ("interrupted", 0)


def test_the_user_may_catch_a_timeout_in_the_objectives_and_any_signal_in_a_callback():
    optimizer = armed(partial(swallowing, signal.SIGALRM))
    optimizer.run(2, callback=lambda _: swallowing(signal.SIGTERM))
    assert optimizer.stop_reason == "max_steps"


def test_a_signal_waits_for_an_import(tmp_path, monkeypatch):
    (tmp_path / "late.py").write_text("import signal\nsignal.raise_signal(15)\nwhole = True")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(Preempted):
        armed(partial(importlib.import_module, "late")).run(3)
    assert sys.modules.pop("late").whole


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGALRM])
def test_a_signal_is_not_taken_for_a_failure_of_a_metric(number):
    pending = []

    def metric():
        while pending:
            signal.raise_signal(pending.pop())
        return 1.0

    optimizer = FPD(lambda x: bowls(x) | {"m": partial(metric)}, x0=[3.0], metrics=["m"])
    pending += [number] * 2  # A failure that repeats would otherwise count as the metric's own.
    with pytest.raises(Preempted):
        optimizer.run(1)


def test_a_signal_lets_a_file_be_finished(tmp_path, monkeypatch):
    optimizer, save = FPD(bowls, x0=[3.0]), torch.save
    monkeypatch.setattr(torch, "save", lambda *x: (signal.raise_signal(signal.SIGTERM), save(*x)))
    with pytest.raises(Preempted):
        optimizer.save(tmp_path / "state.pt")
    optimizer.load(tmp_path / "state.pt")
