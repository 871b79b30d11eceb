"""Long data: set-up works on samples, and users get values on all rows."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import assert_nondominated, assert_same_bits, regression
from torchfront import FPD_NMT, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")

FORMS = {
    "tensors": lambda rows: rows,
    "loader": lambda rows: DataLoader(TensorDataset(*rows), 100, shuffle=True),
    "batches": lambda rows: list(zip(*(column.split(100) for column in rows), strict=True)),
}


class Counted:
    """Squared errors, with a record of the calls in eval mode: their sizes, and their rows."""

    def __init__(self, clock=None):
        self.scored, self.seen, self._clock = [], set(), clock

    def __call__(self, net, x, y):
        if not net.training:
            self.scored.append(len(x))
            self.seen.update(x[:, 0].tolist())
        if self._clock:
            self._clock.now += 1e-4 * len(x)
        a, b = (misses := net(x) - y).square().mean(0)
        return {"a": a, "b": b, "worst": partial(torch.max, misses.abs())}


def build(losses, data, validation=None, **options):
    torch.manual_seed(0)
    options = {"early_stopping": validation is not None, "max_points": 8, **options}
    objectives = Objectives(nn.Linear(3, 1), losses)
    given = {"data": data, "validation": validation, "metrics": ["worst"], "evaluator": "loop"}
    return FPD_NMT(objectives, **given, **options)


def assert_on_all_rows(front, rows):
    (x, y), net = rows, nn.Linear(3, 1)
    assert_nondominated(front.values)
    for i in range(len(front)):
        misses = (front.load_into(net, i)(x) - y).detach()
        torch.testing.assert_close(front.values[i], misses.square().mean(0))
        torch.testing.assert_close(front.metrics["worst"][i], misses.abs().max())


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("early", [True, False])
def test_ten_times_the_rows_do_not_add_to_the_set_up(form, early):
    def rows_scored(count):
        data, held_out = form(regression(count)), form(regression(count, seed=1))
        size = {"batch_size": 100} if isinstance(data, tuple) else {}
        build(losses := Counted(), data, held_out, early_stopping=early, **size)
        return sum(losses.scored)

    assert rows_scored(40_000) == rows_scored(4000)


def test_a_costly_model_is_set_up_on_fewer_rows():
    def rows_seen(width):
        net = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 1))
        given = {"data": regression(2000), "validation": regression(8, 1), "metrics": ["worst"]}
        optimizer = FPD_NMT(Objectives(net, Counted()), early_stopping=True, **given)
        return optimizer.state_dict()["samples"][0]

    assert (rows_seen(10), rows_seen(70_000)) == (256, 32)


def test_the_set_up_reads_only_a_sample_of_a_data_set():
    class Watched(TensorDataset):
        read = set()  # noqa: RUF012

        def __getitem__(self, row):
            self.read.add(row)
            return super().__getitem__(row)

    build(Counted(), DataLoader(Watched(*regression(20_000)), 64), regression())
    assert len(Watched.read) <= 256


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_early_stopping_passes_over_the_training_rows_only_when_asked(form):
    train, held_out = regression(3000), regression(40, seed=1)
    optimizer = build(losses := Counted(), form(train), held_out)
    losses.seen.clear()
    optimizer.run(2)
    assert len(losses.seen) < 1000
    assert_on_all_rows(optimizer.training_front, train)


def test_without_a_deadline_members_are_compared_on_all_rows():
    held_out = regression(3000, seed=1)
    optimizer = build(Counted(), regression(2000), held_out)
    assert_on_all_rows(optimizer.front, held_out)
    front = optimizer.run(1)
    assert_on_all_rows(front, held_out)
    assert optimizer.state_dict()["samples"] == [256, 0]


@pytest.mark.parametrize("early", [True, False])
def test_a_run_that_is_short_of_time_compares_on_a_sample_and_returns_true_values(early, clock):
    rows = regression(10_000, seed=1)  # A pass takes one second.
    data = (regression(2000), rows) if early else (rows, None)
    optimizer = build(Counted(clock), *data, batch_size=100)
    began, start = clock.now, optimizer.state_dict()["record"]
    front = optimizer.run(max_seconds=12)
    assert clock.now - began <= 12 + 2  # Its values and its metrics take a pass each.
    assert 0 < optimizer.state_dict()["samples"][early] < 2000
    assert front.values.min() < 0.9 * start.min()
    assert_on_all_rows(front, rows)
    assert len(optimizer.front) > len(front)
    assert_on_all_rows(optimizer.front, rows)

    resumed = build(Counted(), *data, batch_size=100)
    resumed.load_state_dict(optimizer.state_dict())
    assert_same_bits(resumed.front, optimizer.front)
    assert_on_all_rows(resumed.run(1), rows)
    assert resumed.state_dict()["samples"][early] == 0


def test_a_resume_on_long_data_gives_the_unbroken_runs_bits():
    fresh = partial(build, Counted(), regression(3000), regression(2000, seed=1))
    unbroken, resumed = fresh(), fresh()
    unbroken.run(1)
    resumed.load_state_dict(unbroken.state_dict())
    assert_same_bits(resumed.run(1), unbroken.run(1))
    assert_same_bits(resumed.training_front, unbroken.training_front)


def test_a_sample_that_lacks_a_rare_class_is_not_used():
    def losses(net, x, y):
        errors = (net(x) - y).square()
        return errors[:, 0].mean(), errors[x[:, 0] > 50, 1].sum()

    x, y = regression(2000)
    x[1, 0] = 60
    objectives = Objectives(nn.Linear(3, 1), losses)
    optimizer = FPD_NMT(objectives, data=(x, y), validation=(x, y), early_stopping=True)
    assert optimizer.state_dict()["samples"] == [0, 0]


def test_a_nan_outside_of_the_sample_is_named():
    x, y = regression(5000, seed=1)
    y[1, 1] = torch.nan
    optimizer = build(Counted(), regression(2000), (x, y))
    with pytest.raises(ValueError, match=r"\['b'\] gave NaN or infinity on the rows of validation"):
        optimizer.run(1)


def test_a_users_proposer_sees_values_on_all_rows():
    def proposer(front, problem, rng):
        assert_on_all_rows(front, held_out)
        x, y = train
        expected = (front.load_into(nn.Linear(3, 1), 0)(x) - y).square().mean(0)
        torch.testing.assert_close(problem.values(front.points[:1])[0], expected.detach())
        seen.append(front)
        return []

    train, held_out, seen = regression(2000), regression(2000, seed=1), []
    build(Counted(), train, held_out, search=["auto", proposer]).run(1, max_seconds=1e6)
    assert seen
