"""Objectives that are not means over rows, on loaders."""

import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from torchfront import FPD_NMT, Objectives
from torchfront.evaluation import regrouping
from torchfront.evaluation.scoring import doubted_at

pytestmark = pytest.mark.usefixtures("short_steps")


def rows():
    """The group is rare, and absent from the first batches and from some later ones."""
    x, rare = torch.randn(120, 3), torch.zeros(120, dtype=torch.bool)
    rare[[70, 71, 72, 100, 119]] = True
    return x + rare[:, None], x[:, 0] + 0.1 * torch.randn(120), rare


def gap(out, y, rare):
    return (out[rare, 0].mean() - out[~rare, 0].mean()).square()


def labelled(out, y, rare):
    return F.mse_loss(out[rare, 1], -y[rare]) if rare.any() else 0.0


SECONDS = {
    "gap": gap,
    "labelled": labelled,
    "masked": lambda out, y, rare: (
        ((out[:, 1] + y).square() * rare).sum() / rare.sum().clamp(min=1)
    ),
    "root": lambda out, y, rare: F.mse_loss(out[:, 1], -y).sqrt(),
    "sum": lambda out, y, rare: F.mse_loss(out[:, 1], -y, reduction="sum"),
}
LOADERS = {
    "shuffled": lambda data: DataLoader(TensorDataset(*data), 16, shuffle=True),
    "own collate": lambda data: DataLoader(
        range(120), 16, collate_fn=lambda i: [x[i] for x in data]
    ),
    "list": lambda data: list(DataLoader(TensorDataset(*data), 16)),
}


def objectives(second):
    def losses(net, x, y, rare):
        out = net(x)
        return {"loss": F.mse_loss(out[:, 0], y), "second": second(out, y, rare)}

    return Objectives(nn.Sequential(nn.Linear(3, 1), nn.Linear(1, 2)), losses)


def plain(front, member, module, data):
    return torch.tensor(
        [float(x.detach()) for x in front.load_into(module, member)(*data).values()]
    )


@pytest.mark.parametrize(
    ("second", "kind"),
    [*((name, "shuffled") for name in SECONDS), ("gap", "own collate"), ("labelled", "list")],
)
def test_rows_that_fit_are_measured_at_once(second, kind):
    module, data = objectives(SECONDS[second]), rows()
    source = LOADERS[kind](data)
    optimizer = FPD_NMT(module, data=source, validation=source, max_points=8)
    start, front = optimizer.front.values, optimizer.run(2)
    assert (front.values.amin(0) < 0.3 * start).all()
    for members in (front, optimizer.validation_front, front.evaluate(module, source)):
        for i in (0, -1):
            torch.testing.assert_close(members.values[i], plain(members, i, module, data))


@pytest.mark.parametrize("second", [gap, labelled])
@pytest.mark.parametrize("early", [False, True])
def test_otherwise_undefined_batches_are_skipped_with_a_warning(second, early, monkeypatch):
    monkeypatch.setattr(regrouping, "MOST_WORK", 0)
    module, source = objectives(second), DataLoader(TensorDataset(*rows()), 16)
    options = {"validation": source, "early_stopping": True} if early else {}
    with pytest.warns(UserWarning, match=r"\['second'\] depend on how .* skip 5 of 8 batches"):
        optimizer = FPD_NMT(module, data=source, max_points=8, **options)
    start, front = optimizer.front.values, optimizer.run(1)
    assert (front.values.amin(0) < 0.5 * start).all()
    batches = [batch for batch in source if batch[2].any()]
    expected = sum(len(batch[0]) * plain(front, 0, module, batch)[1] for batch in batches) / 40
    torch.testing.assert_close(front.values[0, 1], expected)


def test_a_value_that_depends_on_batches_that_cannot_be_joined_gets_a_warning():
    def losses(net, x):
        out = net(x[..., None]).square()
        return {"mean": out.mean(), "root": (out - 1).square().mean().sqrt()}

    batches = [(torch.randn(8, length),) for length in (3, 5, 4)]
    batches = [(x, torch.zeros(8)) for (x,) in batches]
    with pytest.warns(UserWarning, match=r"\['root'\] depend on how data is split"):
        FPD_NMT(Objectives(nn.Linear(1, 1), lambda net, x, _: losses(net, x)), data=batches)


def test_a_mean_over_rows_is_never_measured_on_all_of_them_or_warned_of(monkeypatch):
    sizes = set()

    def second(out, y, rare):
        sizes.add(len(y))
        return F.l1_loss(out[:, 1], y)

    monkeypatch.setattr(regrouping, "TRIAL_WORK", 0)
    FPD_NMT(objectives(second), data=LOADERS["shuffled"](rows())).run(1)
    assert sizes == {8, 16, 32, 40, 48}


def test_a_zero_for_no_rows_is_found_late_in_a_long_pass(monkeypatch):
    monkeypatch.setattr(regrouping, "TRIAL_WORK", 0)
    module, (x, y, _) = objectives(SECONDS["masked"]), rows()
    data = x, y, torch.arange(120) < 96
    front = FPD_NMT(module, data=LOADERS["list"](data)).front
    torch.testing.assert_close(front.values[0], plain(front, 0, module, data))


def test_a_class_weight_shows_on_a_sorted_loader_that_is_only_sampled(monkeypatch):
    def losses(net, x, y):
        return F.cross_entropy(net(x), y, torch.tensor([1.0, 9.0])), net(x).square().mean()

    monkeypatch.setattr(regrouping, "TRIAL_WORK", 0)
    module, data = (
        Objectives(nn.Linear(3, 2), losses),
        (torch.randn(320, 3), torch.arange(320) // 288),
    )
    front = FPD_NMT(module, data=DataLoader(TensorDataset(*data), 16)).front
    torch.testing.assert_close(front.values[0], torch.stack(module(*data)))


def test_a_constant_in_each_batch_does_not_keep_them_from_being_joined():
    module, data = objectives(SECONDS["root"]), rows()
    weighted = Objectives(module, lambda inner, x, y, rare, weights: inner(x, y * weights[1], rare))
    batches = [(*batch, torch.ones(2)) for batch in LOADERS["list"](data)]
    front = FPD_NMT(weighted, data=batches).front
    torch.testing.assert_close(front.values[0], plain(front, 0, module, data))


def test_batches_that_cannot_be_probed_get_a_warning():
    batches = [(torch.randn(8, 3), object()) for _ in range(3)]
    module = Objectives(nn.Linear(3, 2), lambda net, x, _: net(x).square().mean(0))
    with pytest.warns(UserWarning, match="may depend on how data is split.*cannot be joined"):
        FPD_NMT(module, data=batches)


@pytest.mark.parametrize(
    "reads", [lambda task: task[0], lambda task: task[-1], lambda task: task.max()]
)
def test_a_loss_and_a_metric_for_one_task_are_means_over_that_tasks_batches(reads):
    def outputs(net, x, task):
        own, out = int(reads(task)), net(x).square()
        losses = {f"task {i}": out[:, i].mean() if i == own else torch.zeros(()) for i in (0, 1)}
        return losses | {"first": out[0, own]}

    x, task = torch.randn(96, 3), torch.arange(96) // 16 % 2
    module, source = Objectives(nn.Linear(3, 2), outputs), DataLoader(TensorDataset(x, task), 16)
    with warnings.catch_warnings(action="ignore"):
        front = FPD_NMT(module, data=source, metrics="first").front
    out = module.model(x).square()
    expected = torch.stack([out[task == i, i].mean() for i in (0, 1)])
    torch.testing.assert_close(front.values[0], expected)
    assert front.metrics["first"].item() == pytest.approx(
        out[range(0, 96, 16), task[::16]].mean().item()
    )


@pytest.mark.parametrize(("size", "shape"), [(20, -1), (20, 20), (1, -1)])
@pytest.mark.parametrize("search", ["auto", None])
def test_a_limit_on_each_row_of_a_loader_is_refused_with_the_way_out(size, shape, search):
    def outputs(net, x, y, rare):
        out = net(x).view(shape)
        return {"loss": F.mse_loss(out, y), "size": out.square().mean(), "out": out}

    options = {"data": DataLoader(TensorDataset(*rows()), size), "constraints": {"out": (-1, 1)}}
    with pytest.raises(ValueError, match=r"a limit on each row needs all rows at once.*max\(\)"):
        FPD_NMT(Objectives(nn.Linear(3, 1), outputs), search=search, **options)


@pytest.mark.parametrize("place", range(3))
def test_a_gap_that_is_all_rounding_at_one_member_casts_no_doubt_on_joined_batches(place):
    def parity(out, y, rare):
        return (out[:, 1].sigmoid() @ (rare / rare.sum() - ~rare / (~rare).sum())).abs()

    optimizer = FPD_NMT(objectives(parity), data=LOADERS["list"](rows()))
    problem, members = optimizer._parts.problem, optimizer._state.result.members * 3
    saturated = members[place].point.clone()
    saturated[-1] = 10  # The last bias, which leaves both groups a probability of nearly 1.
    members[place] = members[place]._replace(point=saturated)
    given = problem.function, problem.data, problem.box, members, problem.measure(members)
    assert not problem.data.in_batches
    assert doubted_at(*given, whole_pass=True) is None
