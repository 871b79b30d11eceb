import signal
import sys
import warnings

import pytest
import torch
from torch import nn

from tests.cases import (
    TwoTargets,
    assert_no_worse,
    assert_same_bits,
    bowls,
    loader,
    on_problem,
    regression,
)
from tests.conftest import needs_qpth
from torchfront import FPD, FPD_NMT, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")


class Fragile(TwoTargets):
    calls, fail_at, failure = 0, None, None

    def forward(self, x, y):
        self.calls += 1
        if self.calls == self.fail_at:
            raise self.failure
        return super().forward(x, y)


@pytest.mark.parametrize(
    "options",
    [
        {"evaluator": "loop"},
        {"evaluator": "vmap"},
        {"search": None},
        {"data": loader(batch_size=25)},
    ],
    ids=["loop", "vmap", "paper", "minibatch"],
)
def test_a_fault_in_mid_step_keeps_what_was_scored_and_the_step_is_made_again(options, tmp_path):
    model, options = Fragile(), {"data": regression(), "max_points": 10, **options}
    weights = list(model.parameters())
    steady, shaken = FPD_NMT(model, **options), FPD_NMT(model, **options)
    failures = [KeyboardInterrupt(), RuntimeError("the user's own")] * 2
    # Loading comes last, since it moves the next audit, and with it the number of calls in a step.
    for share, failure in zip((0.9, 0.1, 1.0, 0.5), failures, strict=True):
        before, model.calls, model.fail_at = steady.front, 0, None
        steady.step()
        model.calls, model.fail_at, model.failure = 0, max(1, int(share * model.calls)), failure
        with pytest.raises(type(failure)) as caught:
            shaken.run(1, checkpoint=tmp_path / "state.pt")
        assert caught.value is failure
        assert shaken.stop_reason == "interrupted"
        assert all(a is b for a, b in zip(model.parameters(), weights, strict=True))
        assert model.training
        assert_no_worse(kept := shaken.front, before)
        model.fail_at = None
        torch.testing.assert_close(kept.evaluate(model, options["data"]).values, kept.values)
        if share == 0.9 and "search" not in options:  # That step ends with its only line search.
            assert kept.hypervolume([9, 9]) > before.hypervolume([9, 9])
        if share == 0.5:
            shaken.load(tmp_path / "state.pt")
            assert_same_bits(shaken.front, kept)
        shaken.step()
        assert_same_bits(shaken.front, steady.front)


@pytest.mark.parametrize("options", [{}, {"early_stopping": True}], ids=["exact", "stochastic"])
def test_an_exception_in_any_call_of_the_set_up_reaches_the_user(options):
    model, data = Fragile(nn.Linear(3, 1)), loader(batch_size=20) if options else regression()
    FPD_NMT(model, data=data, **options)
    for fail_at in range(1, model.calls + 1):
        model.calls, model.fail_at, model.failure = 0, fail_at, TimeoutError()
        with pytest.raises(TimeoutError):
            FPD_NMT(model, data=data, **options)


def test_an_exception_in_training_mode_alone_reaches_the_user():
    objectives = Objectives(nn.Linear(3, 2), lambda net, x: net(x.typo if net.training else x)[0])
    with pytest.raises(AttributeError, match="typo"):
        FPD_NMT(objectives, data=(torch.ones(5, 3),))


@pytest.mark.parametrize("options", [{}, {"batch_size": 25}], ids=["exact", "stochastic"])
def test_a_log_line_that_vmap_refuses_now_and_then_is_left_to_the_loop(options):
    def losses(net, x, y):
        errors = (net(x) - y).square().mean(0)
        logged.append(errors[0].item() if len(logged) % 60 == 59 else None)
        return errors

    logged, objectives = [], Objectives(nn.Linear(3, 1), losses)
    front = FPD_NMT(objectives, data=regression(), evaluator="vmap", **options).run(2)
    assert any(logged)
    assert front.values.amin(0).max() < 0.1


@pytest.mark.parametrize("search", [None, "auto"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_a_trial_that_is_not_finite_is_a_rejected_step(poison, search):
    def walled(x):
        return torch.stack(list(bowls(x).values())) + torch.where(x.max() > 0.5, poison, 0.0)

    front = FPD_NMT(walled, x0=[-3.0, 0.2], search=search).run(7)
    assert front.values.isfinite().all()
    assert 0.4 < front.points.max() <= 0.5


@pytest.mark.parametrize("search", [None, "auto"])
def test_a_member_without_a_finite_jacobian_is_set_aside_with_one_warning(search):
    def objectives(x):
        return {"smooth": (x - 1).square().sum(), "cusp": x.square().sum().sqrt()}

    optimizer = FPD(objectives, x0=[[0.0, 0.0], [0.9, 0.3]], search=search)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        front = optimizer.run(8)
    (warning,) = caught
    assert "gradient of objective 'cusp' is not finite" in str(warning.message)
    assert front.points[-1].tolist() == [0, 0]
    assert front.points[0].tolist() == pytest.approx([1, 1], abs=1e-2)


def test_an_error_in_the_users_code_is_not_taken_for_a_refusal_of_vmap():
    def broken(x):
        return x @ torch.ones(5, dtype=x.dtype), x.sum()

    with pytest.raises(RuntimeError, match="inconsistent tensor size") as caught:
        FPD(broken, x0=[1.0, 2.0])
    assert caught.value.__context__ is None


@needs_qpth
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("place", ["factor_kkt", "lu_hack"])
def test_a_signal_inside_qpths_bare_except_still_ends_the_run(number, place, monkeypatch):
    optimizer = on_problem("CEC09_8", 5, search=None, solver="qpth")
    inner, calls = sys.modules["qpth.solvers.pdipm.batch"], []
    original = getattr(inner, place)

    def interrupted(*args):
        calls.append(None)
        if len(calls) == {"factor_kkt": 2, "lu_hack": 1}[place]:  # The first that qpth guards.
            signal.raise_signal(number)
        return original(*args)

    monkeypatch.setattr(inner, place, interrupted)
    before = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            optimizer.run(3)
        assert signal.getsignal(number) is signal.default_int_handler
    finally:
        signal.signal(number, before)


def test_a_signal_waits_until_vmap_is_left_unless_it_comes_again():
    events, repeats = [], 0

    def objectives(x):
        for _ in range(repeats):
            signal.raise_signal(signal.SIGINT)
            events.append("went on")
        return bowls(x)

    optimizer = FPD(objectives, x0=[3.0], evaluator="vmap")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for repeats in (1, 5):  # noqa: B007
            with pytest.raises(KeyboardInterrupt):
                optimizer.step()
    finally:
        signal.signal(signal.SIGINT, before)
    assert events == ["went on"] * 2
