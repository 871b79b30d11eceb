import dataclasses
import gc
import itertools
import random
import subprocess
import sys
import weakref
from inspect import isfunction, signature

import moocore
import numpy as np
import pytest
import torch
from torch import nn

from tests.cases import (
    TwoTargets,
    assert_same_bits,
    bowls,
    distance_from_bowls_front,
    loader,
    on_problem,
    regression,
    seeded_run,
)
from torchfront import FPD, FPD_NMT, Objectives
from torchfront.base.settings import AS_PUBLISHED
from torchfront.run import limits
from torchfront.sets.population import Population

pytestmark = pytest.mark.usefixtures("short_steps")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("evaluator", ["vmap", "loop"])
@pytest.mark.parametrize("search", [None, "auto"])
def test_the_front_keeps_the_dtype_and_the_device(dtype, evaluator, search, device):
    x0 = torch.tensor([3.0, -2.0], dtype=dtype, device=device)
    options = {"bounds": (-5, 5), "evaluator": evaluator, "search": search, "max_points": 20}
    front = FPD_NMT(bowls, x0=x0, **options).run(8)
    assert {(t.dtype, t.device.type) for t in (front.points, front.values)} == {
        (dtype, device.type)
    }
    assert front.names == ("left", "right")
    assert len(front) > 10
    assert distance_from_bowls_front(front.values) < 1e-2


@pytest.mark.parametrize("case", ["problem", "published", "network"])
def test_no_tensor_is_made_on_the_default_device(case):
    expected = seeded_run(case, solver="native").run(4)
    optimizer = seeded_run(case, solver="native")
    with torch.device("meta"):
        optimizer.load_state_dict(optimizer.state_dict())
        front = optimizer.run(4)
    assert_same_bits(front, expected)


def test_transfers_to_the_host_do_not_grow_with_the_front():
    class Transfers(torch.overrides.TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            self.count += func.__name__ in ("numpy", "item", "tolist", "__bool__", "__float__")
            return func(*args, **(kwargs or {}))

    counts = []
    for size in (20, 400):
        x0 = torch.linspace(-1, 1, size, dtype=torch.float64)[:, None] + torch.tensor([0.5, -0.5])
        optimizer = FPD(
            bowls, x0=x0, search=None, max_points=None, reference=(9, 9), solver="native"
        )
        with Transfers() as transfers:
            assert optimizer.step().processed == size
        counts.append(transfers.count)
    assert counts[1] < 1.5 * counts[0]


@pytest.mark.parametrize(
    "pack", [torch.stack, tuple, list, lambda pair: [value[None] for value in pair]]
)
def test_objectives_come_in_any_container(pack):
    front = FPD(lambda x: pack(list(bowls(x).values())), x0=[3.0, -2.0]).run(6)
    assert front.names == ("f1", "f2")
    assert distance_from_bowls_front(front.values) < 1e-2


def test_a_dict_is_read_by_name_whatever_its_order():
    turns = itertools.cycle([list, reversed])
    front = FPD(lambda x: dict(next(turns)(bowls(x).items())), x0=[3.0, -2.0]).run(3)
    assert front.points[front.best("left")].tolist() == pytest.approx([-1, -1], abs=1e-3)


def test_with_x0_a_modules_weights_stay_fixed():
    class Probe(nn.Module):
        def __init__(self):
            super().__init__()
            self.shift = nn.Parameter(torch.tensor([2.0, 2.0]))

        def forward(self, x, factor):
            return bowls(factor * x - self.shift)

    probe = Probe()
    front = FPD(probe, x0=np.zeros(2), data=(torch.tensor(0.5),)).run(4)
    np.testing.assert_allclose(front.points[[0, -1]], [[2, 2], [6, 6]], atol=1e-2)
    assert probe.shift.tolist() == [2, 2]
    assert probe.shift.grad is None


def test_a_linear_models_front_is_the_closed_form(device):
    x, y = (tensor.double().to(device) for tensor in regression())
    model = nn.Linear(3, 1, bias=False).to(x)
    objectives = Objectives(model, lambda net, x, y: (net(x) - y).square().mean(0))
    front = FPD_NMT(objectives, data=(x, y)).run(15)
    span = (y[:, 0] - y[:, 1]).square().mean()
    assert distance_from_bowls_front(4 * front.values / span) < 1e-2
    assert front.state_dict(0)["weight"][0].tolist() == pytest.approx([1, 1, 0], abs=1e-3)
    assert front.state_dict(-1)["weight"][0].tolist() == pytest.approx([1, -1, 0], abs=1e-3)


@pytest.mark.parametrize("data", [regression, loader])
def test_bounds_by_parameter_name(data):
    model = TwoTargets(nn.Linear(3, 1))
    nn.init.constant_(model.net.weight, 0.25)
    bounds = {"net.weight": (0.0, torch.tensor([[0.5, 2.0, 2.0]]))}
    front = FPD_NMT(model, data=data(), bounds=bounds).run(3)
    weights = front.points[:, :3]
    assert weights.min() == 0
    assert 0.49 < weights[:, 0].max() <= 0.5
    assert weights[:, 1].max() > 0.8


def test_the_report_counts_what_happened():
    points = []

    def counted(x):
        points.append(x)
        return bowls(x)

    optimizer = FPD.as_published(counted, x0=[3.0], reference=(20, 20), evaluator="loop")
    points.clear()
    report = optimizer.step()
    # A Jacobian, two trials to reach x = 1, a Jacobian there, and two trials to explore to -1.
    assert [x.item() for x in points] == [3, -1, 1, 1, -3, -1]
    assert (report.step, report.evaluations, report.processed, report.size) == (1, 7, 1, 2)
    assert (report.stationarity, report.mean_step_size, report.line_searches) == (-8, 0.5, 1)
    assert report.evaluations_per_point == 4
    assert report.hypervolume == 20 * 20 - 4 * 4


def test_a_jacobian_is_computed_once_per_point():
    differentiated = []

    def watched(x):
        x.register_hook(lambda grad: differentiated.append(tuple(x.tolist())))
        return bowls(x * torch.tensor([1.0, 0.7]))

    options = {"search": None, "max_points": None, "reference": (9, 9), "evaluator": "loop"}
    optimizer = FPD(watched, x0=[3.1, -2.3], **options)
    differentiated.clear()
    optimizer.run(6)
    assert len(differentiated) == 2 * len(set(differentiated)) > 20


@pytest.mark.parametrize("search", [None, "auto"])
def test_the_hypervolume_has_one_reference_point(search):
    optimizer = on_problem("CEC09_2", 6, FPD, search=search, max_points=None)
    assert optimizer.reference is None
    optimizer.step()
    reference, volumes = list(optimizer.reference.values()), []
    for _ in range(4):
        volumes.append(optimizer.step().hypervolume)
        expected = moocore.hypervolume(optimizer.front.values.numpy(), ref=reference)
        assert volumes[-1] == pytest.approx(expected)
    assert 0 < volumes[0] < volumes[-1]


@pytest.mark.parametrize("search", [None, "auto"])
def test_the_hypervolume_is_useful_from_a_start_that_is_best_in_one_objective(search):
    optimizer = FPD(bowls, x0=np.full(20, -1 + 1e-6), search=search)
    volumes = [optimizer.step().hypervolume for _ in range(8)]
    assert 2 < optimizer.reference["left"] < 10
    assert 0 < volumes[0] < volumes[-1]


@pytest.mark.parametrize("search", [None, "auto"])
@pytest.mark.parametrize("budget", [1, 7, 60, 500])
def test_the_evaluation_budget_counts_from_the_call(budget, search):
    optimizer = on_problem("CEC09_4", 6, search=search)
    spent = 6
    for _ in range(2):
        reports = []
        optimizer.run(max_evals=budget, callback=reports.append)
        spent += budget
        assert (optimizer.stop_reason, reports[-1].evaluations) == ("max_evals", spent)


def test_steps_the_callback_and_the_clock_end_a_run(monkeypatch):
    optimizer = on_problem("CEC09_2", 6)
    assert optimizer.stop_reason is None
    optimizer.run(2)
    optimizer.run(1)
    assert (optimizer.stop_reason, optimizer.step().step) == ("max_steps", 4)
    optimizer.run(callback=lambda report: report.step == 6)
    assert (optimizer.stop_reason, optimizer.step().step) == ("callback", 7)
    monkeypatch.setattr(limits.time, "perf_counter", itertools.count().__next__)
    optimizer.run(max_seconds=10)
    assert (optimizer.stop_reason, optimizer.step().step) == ("max_seconds", 9)


@pytest.mark.parametrize("search", [None, "auto"])
def test_a_run_without_a_budget_ends_by_itself(search):
    optimizer = FPD_NMT(bowls, x0=[3.0], max_points=5, search=search)
    assert len(optimizer.run()) == 5
    assert optimizer.stop_reason == "converged"


def test_a_kink_is_called_a_stall():
    optimizer = FPD(lambda x: (x - 0.1).abs().sum() * torch.tensor([1, 2]), x0=[1.0], search=None)
    assert optimizer.run().points.item() == pytest.approx(0.1, abs=1e-6)
    assert optimizer.stop_reason == "stalled"


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_shows_on_request(progress, capsys):
    FPD(bowls, x0=[3.0]).run(2, progress=progress)
    shown = capsys.readouterr().err
    assert ("100%" in shown and "step 2" in shown) if progress else shown == ""


@pytest.mark.parametrize("case", ["problem", "network", "minibatch", "early stopping"])
def test_a_seed_repeats_a_run_and_the_global_generators_are_left_alone(case):
    def generators():
        return torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[1].tolist()

    optimizer = seeded_run(case)
    before = generators()
    steps = 1 if case == "early stopping" else 2  # Those are long.
    reports = [optimizer.step() for _ in range(steps)]
    assert generators() == before
    again = seeded_run(case)
    torch.manual_seed(5)
    with torch.no_grad():
        repeats = [again.step() for _ in range(steps)]
    assert_same_bits(again.front, optimizer.front)
    np.testing.assert_equal(*(dataclasses.astuple(r[-1])[:9] for r in (reports, repeats)))
    assert not torch.equal(seeded_run(case, seed=1).run(steps).values, again.front.values)


def test_validation_is_measured_but_steers_nothing():
    held_out, options = regression(seed=1), {"data": regression(), "reference": (5, 5)}
    model = TwoTargets()
    optimizer = FPD_NMT(model, validation=held_out, **options)
    report = [optimizer.step() for _ in range(3)][-1]
    expected = optimizer.front.evaluate(model, held_out).hypervolume((5, 5))
    assert report.validation_hypervolume == pytest.approx(expected, rel=1e-5)
    assert_same_bits(optimizer.front, FPD_NMT(model, **options).run(3))


@pytest.mark.parametrize("case", ["network", "early stopping"])
def test_a_steps_members_are_freed_without_a_garbage_collection(case, monkeypatch):
    tables, copy = [], Population.copy
    monkeypatch.setattr(Population, "copy", lambda x: tables.append(copy(x)) or tables[-1])
    gc.disable()
    try:
        seeded_run(case).run(max_evals=100)
        alive = list(map(weakref.ref, tables))
        tables.clear()
        assert alive and not any(table() is not None for table in alive)
    finally:
        gc.enable()


@pytest.mark.parametrize("case", ["problem", "network", "minibatch", "early stopping"])
def test_a_run_leaves_nothing_of_ours_in_a_reference_cycle(case):
    """It would hold weights, batches and a loader's workers until some later collection."""
    seeded_run(case).step()  # Late imports keep their callers' frames.
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        seeded_run(case).step()
        gc.collect()
        kinds = {x if isfunction(x) else type(x) for x in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not {x.__qualname__ for x in kinds if str(x.__module__).startswith("torchfront")}


def test_importing_loads_nothing_heavy():
    heavy = "{'qpth', 'cvxpy', 'matplotlib', 'tensorboard'}"
    code = f"import sys, torchfront; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_run_on_objectives_without_a_minimum_ends():
    optimizer = FPD_NMT(lambda x: (x[0], -x[0]), x0=torch.tensor([1.0]))
    optimizer.run(200)
    assert optimizer.stop_reason == "unbounded"


def test_every_constructor_shows_every_argument_with_its_type_and_default():
    def arguments(build):
        return {p.name: (p.annotation, p.default) for p in signature(build).parameters.values()}

    main, monotone = arguments(FPD_NMT), arguments(FPD)
    assert all(name in FPD_NMT.__doc__ and "Any" not in str(main[name][0]) for name in main)
    assert main == monotone | {"memory": (int, 4)}
    for build, plain in ((FPD_NMT, main), (FPD, monotone)):
        paper = {name: (plain[name][0], default) for name, default in AS_PUBLISHED.items()}
        assert arguments(build.as_published) == plain | paper


def test_a_subclass_may_set_options_of_its_own():
    class Mine(FPD_NMT):
        def __init__(self, objectives, **options):
            super().__init__(objectives, seed=3, **options)

    settings = Mine.as_published(bowls, x0=[1.0], max_points=100, memory=2).state_dict()["settings"]
    assert [settings[key] for key in ("seed", "max_points", "memory", "search")] == [
        3,
        100,
        2,
        None,
    ]


def test_a_callback_that_steps_does_not_lift_the_budget():
    optimizer = FPD(bowls, x0=[3.0])
    optimizer.run(max_evals=50, callback=lambda report: optimizer.step().step > 10)
    assert optimizer.stop_reason == "max_evals"
