"""A run that is interrupted and resumed is the run that was not."""

import multiprocessing
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.cases import TwoTargets, assert_same_bits, bowls, on_problem, regression
from tests.run.test_checkpoint import fixture_data
from torchfront import FPD_NMT, Objectives, StopReason

pytestmark = pytest.mark.usefixtures("short_steps")
DATA = Path(__file__).parents[1] / "data"
MODEL = TwoTargets(nn.Linear(3, 1))


@pytest.mark.parametrize(
    "build",
    [
        lambda: FPD_NMT(bowls, x0=[3.0], search=None, max_points=4, solver="native"),
        lambda: FPD_NMT(MODEL, data=regression(30), early_stopping=True, max_points=4),
    ],
)
def test_it_stops_at_the_same_step(build):
    whole, states = build(), []
    front = whole.run(callback=lambda report: states.append(whole.state_dict()))
    for state in states[-4:-1:2]:
        resumed = build()
        resumed.load_state_dict(state)
        assert_same_bits(resumed.run(), front)
        assert (resumed.state_dict()["step"], resumed.stop_reason) == (
            len(states),
            whole.stop_reason,
        )
    whole.run(2)
    assert whole.stop_reason is StopReason.MAX_STEPS


def test_a_reference_in_a_box_guides_it_as_before():
    whole, resumed = (on_problem("CEC09_4", 6, reference=(1, 1), max_points=20) for _ in range(2))
    whole.run(1)
    resumed.load_state_dict(whole.state_dict())
    assert_same_bits(resumed.run(2), whole.run(2))


@pytest.mark.parametrize(("early", "spread"), [(True, 0.7), (False, 1.4)])
def test_after_switching_early_stopping_members_are_feasible_on_the_rows_that_judge(early, spread):
    def outputs(net, x, y):
        return *(net(x) - y).square().mean(0), net(x).square().mean()

    def build(early):
        rows = {"data": (x, y), "validation": (spread * x, spread * y), "batch_size": 25}
        return FPD_NMT(objectives, **rows, early_stopping=early, constraints={"f3": (None, 0.5)})

    objectives, (x, y) = Objectives(nn.Linear(3, 1), outputs), regression()
    first, second = build(early), build(not early)
    assert first.run(3).constraints["f3"].max() > 0.45
    second.load_state_dict(first.state_dict())
    judged = (x, y) if early else (spread * x, spread * y)
    for front in (second.closest or second.front, second.run(2)):
        power = front.evaluate(objectives, judged).constraints["f3"]
        torch.testing.assert_close(power, front.constraints["f3"])
    assert power.max() <= 0.5 + 1e-5


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("during_a_step", [False, True])
def test_it_goes_on_after_its_persistent_workers_have_ended(during_a_step):
    def end_workers():
        # As on Ctrl-C, each leaves its loop and exits without an error.
        for loader in loaders:
            for queue in loader._iterator._index_queues if loader._iterator else ():
                loader._iterator._workers_done_event.set()
                queue.put(None)
        for worker in set(multiprocessing.active_children()) - others:
            worker.join(10)

    class Recorded(DataLoader):
        def __iter__(self):
            loaders.append(self)
            return super().__iter__()

    def losses(net, x, y):
        if interrupt and net.training:
            interrupt.clear()
            end_workers()
            raise KeyboardInterrupt
        return (net(x) - y).square().mean(0)

    loaders, interrupt, others = [], [], set(multiprocessing.active_children())
    options = {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "fork"}
    source = Recorded(list(zip(*regression(), strict=True)), 25, **options)
    optimizer = FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=source)
    before = optimizer.run(max_evals=20).hypervolume((9, 9))
    if during_a_step:
        interrupt.append(True)
        with pytest.raises(KeyboardInterrupt):
            optimizer.run(1)
    else:
        end_workers()
    assert optimizer.run(max_evals=40).hypervolume((9, 9)) > before
    # Workers that are left to the garbage collector stall whichever test runs then.
    loaders.clear()
    del optimizer
    assert set(multiprocessing.active_children()) <= others


def test_a_format_2_checkpoint_of_another_draw_is_scored_again_with_a_warning():
    def losses(net, x, y):
        return (net(x + 0.1 * torch.randn_like(x)) - y).square().mean(0)

    optimizer = FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=fixture_data())
    with pytest.warns(UserWarning, match="were scored again"):
        optimizer.load(path := DATA / "checkpoint-2-noise.pt")
    saved, front = torch.load(path, weights_only=True), optimizer.front
    assert set(map(tuple, front.points.tolist())) <= set(map(tuple, saved["points"].tolist()))
    assert optimizer.step().step == saved["step"] + 1
    assert optimizer.front.hypervolume((2, 2)) >= front.hypervolume((2, 2)) > 0
    optimizer.load_state_dict(optimizer.state_dict())
