"""A gradient that is not finite is named, in every kind of run."""

import pytest
import torch
from torch import nn

from tests.cases import regression
from torchfront import FPD_NMT, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")


def masked_too_late(net, x, y):
    squares = (net(x)[:, 0] - y[:, 1]).square()
    return {"fine": (net(x)[:, 0] - y[:, 0]).square().mean(), "masked": squares.nanmean()}


@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({}, 20),
        ({"early_stopping": True}, 20),
        ({"batch_size": 20}, 1),
        ({"batch_size": 20, "optimizer": lambda net: torch.optim.Adam(net.parameters())}, 20),
    ],
)
def test_a_nan_that_is_masked_too_late_is_blamed_on_its_objective(options, missing):
    x, y = regression(100)
    y[:missing, 1] = torch.nan
    objectives = Objectives(nn.Linear(3, 1), masked_too_late)
    with pytest.warns(RuntimeWarning, match="gradient of .*'masked'.* not finite") as caught:
        optimizer = FPD_NMT(objectives, data=(x, y), **options)
        optimizer.step()
    assert len(caught) == 1 and "'fine'" not in str(caught[0].message)
    assert optimizer.front.points.isfinite().all()
