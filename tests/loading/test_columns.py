"""Lists, arrays and frames beside tensors are cut with their rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.cases import assert_same_bits, regression
from torchfront import FPD_NMT, Objectives
from torchfront.loading.columns import concatenate, count_rows, take_rows

FORMS = {
    "list": (lambda y: y.tolist(), torch.tensor),
    "tuple of texts": (
        lambda y: tuple(map(repr, y.tolist())),
        lambda y: torch.tensor(list(map(float, y))),
    ),
    "list of tensors": (lambda y: list(y[:, None]), torch.cat),
    "list of dicts": (
        lambda y: [{"y": value} for value in y.tolist()],
        lambda y: torch.tensor([row["y"] for row in y]),
    ),
    "array": (lambda y: y.numpy(), torch.tensor),
    "series": (
        lambda y: pd.Series(y.numpy()),
        lambda y: torch.tensor([y[i] for i in range(len(y))]),
    ),
    "frame": (
        lambda y: pd.DataFrame({"y": y.numpy()}, index=[f"row {i}" for i in range(len(y))]),
        lambda y: torch.tensor(y["y"].to_numpy()),
    ),
}


def front_on(pack, unpack):
    def losses(net, x, y, classes):
        assert classes == ["up", "down"]
        out, y = net(x)[:, 0], unpack(y)
        return (out - y).square().mean(), (out + y).square().mean()

    torch.manual_seed(0)
    x, y = regression(60)
    data = x, pack(y[:, 0]), ["up", "down"]
    optimizer = FPD_NMT(Objectives(nn.Linear(3, 1), losses), data=data, early_stopping=True)
    return optimizer.run(max_evals=30)


@pytest.mark.parametrize("form", FORMS)
def test_a_column_of_any_form_gives_the_front_of_a_tensor(form):
    assert_same_bits(front_on(*FORMS[form]), front_on(torch.clone, torch.clone))


def test_a_frame_alone_is_data_and_no_loader():
    def losses(net, frame):
        x = torch.tensor(frame.to_numpy())
        return (net(x) - x[:, :2]).square().mean(0)

    objectives, frame = Objectives(nn.Linear(3, 1), losses), pd.DataFrame(regression()[0].numpy())
    front = FPD_NMT(objectives, data=frame, batch_size=16).run(max_evals=30)
    torch.testing.assert_close(front.values[0], losses(front.load_into(objectives.model, 0), frame))


@pytest.mark.parametrize(
    ("data", "rows"),
    [
        ((["a"] * 7, [1] * 7), 7),
        (([torch.ones(9)] * 7, [1] * 7), 7),
        (([torch.ones(length) for length in range(1, 8)], torch.ones(7)), 7),
        (([torch.ones(7, 3), torch.ones(7, 5)],), 7),
        ((torch.ones(7), ["word"] * 100), 7),
        ((torch.ones(2, 3), ["a", "b"]), 2),
    ],
)
def test_the_rows_are_what_most_arguments_have(data, rows):
    assert count_rows(data, "a test") == rows


def test_parts_join_to_the_whole():
    data = {
        "array": np.arange(12).reshape(6, 2),
        "labels": list(range(6)),
        "frame": pd.DataFrame({"a": range(6), "b": list("uvwxyz")}),
        "views": [torch.arange(6), torch.arange(6) + 10],
    }
    joined = concatenate([take_rows(data, rows, 6) for rows in torch.arange(6).split(4)], [4, 2])
    assert joined["frame"].equals(data["frame"])
    for name in ("array", "labels", "views"):
        assert np.array_equal(joined[name], data[name])
