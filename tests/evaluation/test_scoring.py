"""Objectives that are not means over rows, on loaders."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from torchfront import FPD_NMT, Objectives
from torchfront.evaluation import regrouping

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
    assert {8, 16} < sizes and max(sizes) <= 48


def test_a_zero_for_no_rows_is_found_late_in_a_long_pass(monkeypatch):
    monkeypatch.setattr(regrouping, "TRIAL_WORK", 0)
    module, (x, y, _) = objectives(SECONDS["masked"]), rows()
    data = x, y, torch.arange(120) < 96
    front = FPD_NMT(module, data=LOADERS["list"](data)).front
    torch.testing.assert_close(front.values[0], plain(front, 0, module, data))
