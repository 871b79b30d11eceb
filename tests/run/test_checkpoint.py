from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils import serialization
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import (
    TwoTargets,
    assert_same_bits,
    bowls,
    loader,
    on_problem,
    regression,
    seeded_run,
)
from tests.processes import exit_code, python_module
from torchfront import FPD, FPD_NMT, Front, Objectives
from torchfront.base import storage

DATA = Path(__file__).parents[1] / "data"
# The steps between two resumes. Where they are cheap, a second one comes after the memory is full.
CASES = {"problem": 3, "published": 5, "network": 2, "minibatch": 1}
CASES |= {"stochastic": 1, "early stopping": 1}


def without_clock(state):
    """Return the state as plain values in which NaN equals NaN."""
    if isinstance(state, dict):
        return {k: without_clock(v) for k, v in state.items() if k not in ("seconds", "settings")}
    if isinstance(state, list):
        return [without_clock(item) for item in state]
    return state.numpy().tobytes() if isinstance(state, torch.Tensor) else state


@pytest.mark.parametrize(("case", "steps"), CASES.items())
def test_resuming_in_new_processes_gives_the_same_bits(case, steps, tmp_path):
    optimizer, path = seeded_run(case), tmp_path / "state.pt"
    optimizer.run(steps, checkpoint=path)
    for turn in (2, 3) if steps > 2 else (2,):
        with python_module("tests.run.resume_script", case, steps, path) as process:
            optimizer.run(steps)
            assert exit_code(process) == 0
        resumed = seeded_run(case)
        resumed.load(path)
        assert resumed.state_dict()["step"] == turn * steps
        assert_same_bits(resumed.front, optimizer.front)
        assert_same_bits(resumed.training_front, optimizer.training_front)
        assert_same_bits(resumed.reference_set, optimizer.reference_set)
        assert resumed.state_dict()["evaluations"] == optimizer.state_dict()["evaluations"]


@pytest.mark.parametrize(("case", "steps"), [("network", 0), ("network", 2), ("early stopping", 1)])
def test_a_state_dict_is_a_copy_that_can_be_loaded_twice(case, steps):
    optimizer = seeded_run(case, sigma=lambda step: 1e-7)
    optimizer.run(steps)
    state = optimizer.state_dict()
    snapshot, expected = without_clock(state), optimizer.run(max_evals=400)
    for _ in range(2):
        optimizer.load_state_dict(state)
        assert_same_bits(optimizer.run(max_evals=400), expected)
    assert without_clock(state) == snapshot


def test_frozen_weights_come_from_the_checkpoint(tmp_path):
    def build():
        model = TwoTargets()
        model.net[0].requires_grad_(False)
        return FPD_NMT(model, data=regression())

    first, second = build(), build()
    first.run(1, checkpoint=tmp_path / "state.pt")
    second.load(tmp_path / "state.pt")
    assert_same_bits(second.run(1), first.run(1))


def test_the_resuming_optimizers_settings_apply():
    first = on_problem("CEC09_1", 5)
    first.run(3)
    second = on_problem("CEC09_1", 5, FPD, max_points=5, reference=(2, 2))
    second.load_state_dict(first.state_dict())
    assert_same_bits(second.reference_set, first.front)
    report = second.step()
    assert (report.size, report.hypervolume) == (5, second.front.hypervolume((2, 2)))


def test_run_saves_at_the_start_between_steps_and_at_the_end(tmp_path):
    path, seen = tmp_path / "state.pt", []

    def saved_step(report=None):
        seen.append(torch.load(path, weights_only=True)["step"])

    optimizer = FPD(bowls, x0=[3.0])
    optimizer.run(2, callback=saved_step, checkpoint=path, checkpoint_seconds=1e9)
    saved_step()
    optimizer.run(2, callback=saved_step, checkpoint=path, checkpoint_seconds=0)
    assert seen == [0, 0, 2, 3, 4]


@pytest.mark.parametrize("early", [False, True])
def test_numpy_numbers_as_settings_and_budgets_can_be_loaded(early, tmp_path):
    whole = {name: np.int64(9) for name in ("memory", "max_points", "seed", "batch_size")}
    real = {"sigma": np.float32(1e-6), "validation": np.float32(0.25), "delta": Fraction(1, 2)}

    def build():
        options = {"early_stopping": np.bool_(early), "search": np.str_("auto"), **whole, **real}
        return FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=regression(), **options)

    budgets = np.int64(2), np.float64(1e3), np.int64(300)
    front, resumed = build().run(*budgets, checkpoint=tmp_path / "state.pt"), build()
    resumed.load(tmp_path / "state.pt")
    assert_same_bits(resumed.front, front)
    Front(front.points, front.values, np.array(["a", "b"])).save(tmp_path / "front.pt")
    assert Front.load(tmp_path / "front.pt").names == ("a", "b")


@pytest.mark.parametrize("setting", [{"save.compute_crc32": False}, {"load.mmap": True}])
def test_torchs_own_file_settings_change_nothing(setting, tmp_path):
    optimizer, ours, theirs = network(), tmp_path / "ours.pt", tmp_path / "theirs.pt"
    with serialization.config.patch(setting):
        front = optimizer.run(1, checkpoint=ours)
        torch.save(optimizer.state_dict(), theirs)
        for path in (ours, theirs):
            optimizer.load(path)
            assert_same_bits(optimizer.front, front)
        flip_a_weight(ours)
        with pytest.raises(ValueError, match="damaged"):
            optimizer.load(ours)


def as_version_1(state):
    later = ("buffers", "validation", "search", "early_stopping", "normalization")
    state["layout"].pop("loss_keys")
    frame = state["normalization"]
    frame["horizon"] = frame.pop("nadir")
    earlier = {"frame": frame, "piloted": state.pop("complete")}
    earlier |= {"scout_notes": {}, "scout_tensors": [], "version": 1}
    return {key: state[key] for key in state if key not in later} | earlier


def test_a_format_1_checkpoint_of_batch_means_is_scored_again():
    def roots(net, x, y):
        return (net(x) - y).square().mean(0).sqrt()

    objectives = Objectives(nn.Linear(3, 1), roots)
    optimizer = FPD_NMT(objectives, data=loader())
    front, state = optimizer.run(1), as_version_1(optimizer.state_dict())
    state["members"]["values"] *= 0.98
    with pytest.warns(UserWarning, match="were scored again"):
        optimizer.load_state_dict(state)
    torch.testing.assert_close(optimizer.front.values, front.values)
    assert optimizer.run(1).hypervolume((3, 3)) > front.hypervolume((3, 3))


def test_a_format_1_checkpoint_goes_on_to_train_the_losss_parameters():
    class Shifted(nn.Module):
        def __init__(self):
            super().__init__()
            self.shift = nn.Parameter(torch.zeros(2), requires_grad=False)

        def forward(self, net, x, y):
            return (net(x) + self.shift - y - 1).square().mean(0)

    objectives = Objectives(nn.Linear(3, 1, bias=False), Shifted())
    old = FPD_NMT(objectives, data=regression())
    front = old.run(1)
    new = FPD_NMT(objectives.requires_grad_(), data=regression())
    new.load_state_dict(as_version_1(old.state_dict()))
    assert torch.equal(new.front.values, front.values)
    assert new.run(2).values.amin(0).max() < 0.01 < 0.5 < front.values.min()


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    optimizer, path = FPD(bowls, x0=[3.0]), tmp_path / "state.pt"
    (tmp_path / ".state.pt.killed.partial").touch()
    optimizer.save(path)
    before = path.read_bytes()

    def full_disk(content, file):
        file.write(b"half")
        raise OSError("no space left")

    monkeypatch.setattr(storage.torch, "save", full_disk)
    with pytest.raises(OSError, match="no space left"):
        optimizer.save(path)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], before)


def saved_by(build):
    def write(path):
        path.unlink()
        build().save(path)

    return write


def edited(change):
    def write(path):
        state = torch.load(path, weights_only=True)
        change(state)
        torch.save(state, path)

    return write


def flip_a_weight(path):
    content = bytearray(path.read_bytes())
    content[content.index(torch.load(path, weights_only=True)["points"].numpy().tobytes())] ^= 1
    path.write_bytes(content)


def network(net=None, data=None):
    return FPD_NMT(TwoTargets(net), data=data or regression())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "is truncated, damaged"),
        (lambda path: path.write_bytes(b""), "is truncated, damaged"),
        (flip_a_weight, "is truncated, damaged"),
        (lambda path: torch.save(nn.Linear(1, 1), path), "not a torchfront file"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not saved by torchfront"),
        (
            lambda path: network().front.save(path),
            "is a torchfront front, not a torchfront checkpoint",
        ),
        (edited(lambda state: state.update(version=9)), "has the newer format version 9"),
        (edited(lambda state: state.pop("nadir")), "is damaged: KeyError: 'nadir'"),
        (edited(lambda state: state.update(names=["a", "c"])), r"has the objectives \['a', 'c'\]"),
        (saved_by(lambda: network(nn.Linear(3, 1))), "a model of another shape"),
        (saved_by(lambda: FPD(bowls, x0=torch.ones(41))), "it optimizes a function of x"),
        (saved_by(lambda: network(data=regression(seed=1))), "other objectives or other data"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_by_name_and_changes_nothing(spoil, message, tmp_path):
    optimizer, path = network(), tmp_path / "state.pt"
    optimizer.run(1, checkpoint=path)
    before = without_clock(optimizer.state_dict())
    spoil(path)
    with pytest.raises(ValueError, match=f"state.pt .*{message}|state.pt {message}"):
        optimizer.load(path)
    assert without_clock(optimizer.state_dict()) == before


def test_a_saved_front_needs_no_optimizer(tmp_path):
    optimizer = seeded_run("stochastic")
    front = optimizer.run(1)
    front.save(tmp_path / "front.pt")
    loaded = Front.load(tmp_path / "front.pt")
    assert_same_bits(loaded, front)
    torch.testing.assert_close(loaded.state_dict(1), front.state_dict(1), rtol=0, atol=0)
    optimizer.save(tmp_path / "state.pt")
    with pytest.raises(ValueError, match="is a torchfront checkpoint, not a torchfront front"):
        Front.load(tmp_path / "state.pt")


def fixture_model():
    return TwoTargets(nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1)))


def fixture_data():
    x = torch.arange(24.0).view(8, 3).square().sin()
    return x, x[:, :2]


def test_format_1_checkpoints_still_open_and_go_on():
    optimizer = FPD_NMT(fixture_model(), data=fixture_data())
    optimizer.load(DATA / "checkpoint-1.pt")
    assert_same_bits(optimizer.front, Front.load(DATA / "front-1.pt"))
    volume = optimizer.front.hypervolume(optimizer.reference)
    report = optimizer.step()
    assert report.step == 3
    assert report.hypervolume > volume


def test_format_2_files_still_open_and_go_on():
    optimizer = FPD_NMT(fixture_model(), data=fixture_data(), validation=0.25, early_stopping=True)
    optimizer.load(DATA / "checkpoint-2.pt")
    front = Front.load(DATA / "front-2.pt")
    assert_same_bits(optimizer.front, front)
    for member in range(len(front)):
        torch.testing.assert_close(optimizer.front.state_dict(member), front.state_dict(member))
    assert optimizer.step().hypervolume >= front.hypervolume(optimizer.reference) * (1 - 1e-6)


def test_a_format_2_checkpoint_of_adam_scouts_trains_on():
    data = DataLoader(TensorDataset(*fixture_data()), 4)
    optimizer = FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=data)
    optimizer.load(path := DATA / "checkpoint-2-loader.pt")
    saved, reference = torch.load(path, weights_only=True), optimizer.reference
    front = optimizer.front
    assert sorted(front.points.tolist()) == sorted(saved["points"][saved["fronts"][-1]].tolist())
    assert optimizer.step().hypervolume > front.hypervolume(reference)
    assert optimizer.reference == reference


def test_a_format_2_checkpoint_in_a_box_keeps_its_reference():
    optimizer = FPD_NMT(bowls, x0=[3.0, -2.0], bounds=(-5, 5))
    optimizer.load(DATA / "checkpoint-2-box.pt")
    volume = optimizer.front.hypervolume((3, 3))
    assert optimizer.step().hypervolume > volume
    assert optimizer.reference == {"left": 3, "right": 3}


@pytest.mark.parametrize(
    ("name", "options"), [("steps", {"search": None}), ("scouts", {"batch_size": 4})]
)
def test_a_format_2_checkpoint_with_constraints_goes_on(name, options):
    def outputs(w, x, y):
        return *((x @ w)[:, None] - y).square().mean(0), w.sum()

    options |= {"data": fixture_data(), "constraints": {"f3": (None, 0.5)}, "max_points": 5}
    optimizer = FPD_NMT(outputs, x0=torch.zeros(3), **options)
    optimizer.load(path := DATA / f"checkpoint-2-constrained-{name}.pt")
    saved, reference = torch.load(path, weights_only=True), optimizer.reference
    assert sorted(optimizer.front.points.tolist()) == sorted(
        saved["points"][saved["fronts"][-1]].tolist()
    )
    volume, report = optimizer.front.hypervolume(reference), optimizer.step()
    assert report.hypervolume > volume
    assert report.processed > 0 >= report.stationarity
    assert optimizer.front.constraints["f3"].max() <= 0.5 + 1e-6


RENAMED = {
    "indicator": "gauge",
    "piloted": "complete",
    "frame/horizon": "normalization/nadir",
    "frame": "normalization",
    "scout_notes/ends": "search/local search/values",
    "scout_tensors": "search/local search/curvature",
    "depth/tilts": "search/weighted sum/factors",
    "depth": "search/weighted sum",
    "plan/origin/point": "search/training/origin",
    "plan/origin/scales": "search/training/scales",
    "plan/parents": "search/training/parents",
    "plan/units": "search/training/units",
    "plan/steps": "search/training/work",
    "plan/yields": "search/training/gains",
    "plan/trunk": "search/central run/member",
    "plan/rates/0": "search/central run/hyperparameters/learning_rate",
    "plan/rates/1": "search/central run/hyperparameters/weight_decay",
    "search/central run/learning_rate": "search/central run/hyperparameters/learning_rate",
    "search/central run/weight_decay": "search/central run/hyperparameters/weight_decay",
    "plan/challenge": "search/central run/perturbation",
    "plan/spreads": "search/central run/spreads",
    "plan/promise": "search/fine-tuning/gains",
}


def leaves(tree, path=""):
    if isinstance(tree, dict | list | tuple):
        pairs = tree.items() if isinstance(tree, dict) else enumerate(tree)
        return {at: x for key, item in pairs for at, x in leaves(item, f"{path}{key}/").items()}
    return {path: repr(tree.tolist()) if isinstance(tree, torch.Tensor) else tree}


def assert_whole(state, saved):
    """Every entry of a checkpoint of version 3 to 6 is in ``state``, under its present name."""
    state, dropped = (
        leaves(state),
        {"version/", "settings/solver/", "plan/scoring_credit/", "plan/multipliers/"},
    )
    for path, value in leaves(saved).items():
        if path not in dropped and value is not None:
            old = next((old for old in RENAMED if path.startswith(f"{old}/")), "")
            assert state[RENAMED.get(old, "") + path.removeprefix(old)] == value, path


def test_format_3_checkpoints_still_open_and_go_on():
    optimizer = FPD_NMT(fixture_model(), data=fixture_data(), validation=0.25, early_stopping=True)
    optimizer.load(path := DATA / "checkpoint-3.pt")
    saved = torch.load(path, weights_only=True)
    saved["layout"]["left_out"], saved["settings"]["save_frozen"] = {}, True
    saved["metrics"], saved["curvature"], saved["settings"]["direction"] = {}, [], "auto"
    saved["members"]["settled"] = torch.zeros(len(saved["points"]), dtype=torch.bool)
    del saved["effort"]
    assert_whole(optimizer.state_dict(), saved)
    volume = optimizer.front.hypervolume(optimizer.reference)
    assert optimizer.step().hypervolume >= volume * (1 - 1e-6)


def adapter_run():
    """What wrote the files of front 3 and checkpoint 4."""

    def outputs(net, x, y):
        misses = net(x) - y
        return dict(zip("ab", misses.square().mean(0), strict=True)) | {"bias": misses.mean()}

    net = nn.Sequential(nn.Linear(3, 3).requires_grad_(False), nn.Linear(3, 1))
    net[0].load_state_dict({"weight": torch.ones(3, 3).tril(), "bias": torch.zeros(3)})
    options = {"metrics": "bias", "maximize": "bias", "save_frozen": False, "max_points": 4}
    return net, FPD_NMT(Objectives(net, outputs), data=fixture_data(), batch_size=4, **options)


def test_a_format_3_front_and_a_format_4_checkpoint_still_open_and_go_on():
    (net, optimizer), front = adapter_run(), Front.load(DATA / "front-3.pt")
    optimizer.load(DATA / "checkpoint-4.pt")
    assert_same_bits(optimizer.front, front)
    x, y = fixture_data()
    assert front.maximize == ("bias",)
    torch.testing.assert_close((front.load_into(net, 1)(x) - y).mean(), front.metrics["bias"][1])
    assert optimizer.run(max_evals=20).values.min() <= front.values.min()


def stepping_run():
    """What wrote the file of checkpoint 5."""
    return FPD_NMT(bowls, x0=[4.0, -3.0, 2.0], bounds=(-5, 5), max_points=5)


def test_format_5_checkpoints_still_open_with_their_pairs_and_go_on():
    optimizer = stepping_run()
    optimizer.load(path := DATA / "checkpoint-5.pt")
    saved = torch.load(path, weights_only=True)
    assert any(entry["tensors"] for entry in saved["curvature"])
    assert_whole(optimizer.state_dict(), saved)
    assert optimizer.run(2).hypervolume([4, 4]) > 11


class Counter:
    calls = np.zeros(1)

    def __call__(self, front, problem, rng):
        self.calls = self.calls + 1
        return []

    def state_dict(self):
        return {"calls": self.calls}

    def load_state_dict(self, state):
        self.calls = state["calls"]


def proposing_run(proposer):
    """What wrote the files of checkpoints 6 to 8."""
    options = {"validation": 0.25, "early_stopping": True, "max_points": 4}
    return FPD_NMT(fixture_model(), data=fixture_data(), search=["auto", proposer], **options)


def test_format_6_checkpoints_still_open_with_their_proposers_and_go_on():
    optimizer = proposing_run(counter := Counter())
    optimizer.load(path := DATA / "checkpoint-6.pt")
    saved = torch.load(path, weights_only=True)
    assert_whole(optimizer.state_dict(), saved)
    assert (optimizer.step().step, counter.calls.tolist()) == (2, [2])


def test_format_7_checkpoints_still_open_with_their_optimizers_state_and_go_on():
    optimizer = proposing_run(Counter())
    optimizer.load(path := DATA / "checkpoint-7.pt")
    saved = torch.load(path, weights_only=True)
    assert saved["search"]["central run"]["optimizer"]["tensors"]
    added = {"version": 8, "samples": [0, 0], "interrupted": None, "gauge": saved.pop("indicator")}
    assert without_clock(optimizer.state_dict()) == without_clock(saved | added)
    assert optimizer.step().step == 2


def test_format_8_checkpoints_still_open_and_go_on():
    optimizer = proposing_run(Counter())
    optimizer.load(path := DATA / "checkpoint-8.pt")
    saved = torch.load(path, weights_only=True)
    assert without_clock(optimizer.state_dict()) == without_clock(saved)
    assert optimizer.step().step == 2


@pytest.mark.parametrize("case", ["stochastic", "early stopping"])
def test_a_stochastic_run_stores_no_earlier_front(case, short_steps):
    with_memory, without = (seeded_run(case, memory=memory) for memory in (4, 0))
    assert_same_bits(with_memory.run(2), without.run(2))
    state = with_memory.state_dict()
    assert [len(front) for front in state["fronts"]] == [len(state["points"])]


def test_a_format_1_checkpoint_goes_on_with_early_stopping():
    x, y = fixture_data()
    held_out = (x + 0.1, y)
    optimizer = FPD_NMT(fixture_model(), data=(x, y), validation=held_out, early_stopping=True)
    optimizer.load(DATA / "checkpoint-1.pt")
    before = Front.load(DATA / "front-1.pt").evaluate(fixture_model(), held_out).hypervolume((2, 2))
    assert optimizer.front.hypervolume((2, 2)) == pytest.approx(before)
    assert optimizer.run(1).hypervolume((2, 2)) > before


def test_other_validation_rows_rescore_the_saved_members():
    def build(seed):
        options = {"validation": regression(seed=seed), "early_stopping": True}
        return FPD_NMT(model, data=regression(), **options)

    model = TwoTargets()
    first, second = build(1), build(2)
    best = first.run(1).evaluate(model, regression(seed=2)).hypervolume((5, 5))
    second.load_state_dict(first.state_dict())
    assert second.front.hypervolume((5, 5)) >= best * (1 - 1e-6)
    front = second.run(1)
    torch.testing.assert_close(front.evaluate(model, regression(seed=2)).values, front.values)


def test_members_with_their_own_buffers_are_refused_without_the_search():
    trained = seeded_run("stochastic")
    trained.step()
    with pytest.raises(ValueError, match="own buffers, which search=None cannot train"):
        seeded_run("network", search=None).load_state_dict(trained.state_dict())


def test_format_1_fronts_still_open_and_export():
    front = Front.load(DATA / "front-1.pt")
    assert (front.names, len(front)) == (("a", "b"), 6)
    values = front.load_into(fixture_model(), 2).eval()(*fixture_data())
    torch.testing.assert_close(torch.stack(list(values.values())), front.values[2])


def test_a_large_offset_does_not_hide_other_objectives():
    def build(shift):
        return FPD(lambda x: [value + 1e4 for value in bowls(x - shift).values()], x0=[3.0])

    saved = build(0.0)
    saved.run(2)
    with pytest.raises(ValueError, match="other objectives or other data"):
        build(0.1).load_state_dict(saved.state_dict())
