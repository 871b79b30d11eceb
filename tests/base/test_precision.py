import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.cases import bowls, regression
from torchfront import FPD, Objectives
from torchfront.base import trees

CUDNN, MATMUL = torch.backends.cudnn, torch.backends.cuda.matmul
needs_newer = pytest.mark.skipif(not hasattr(CUDNN, "conv"), reason="torch has only older switches")


def seen_in_a_run(read):
    seen = set()

    def objectives(x):
        seen.add(read())
        return bowls(x)

    FPD(objectives, x0=[3.0], search=None).run(1).evaluate(objectives)
    return seen


def test_tf32_is_off_within_a_run_and_as_it_was_afterwards():
    def read():
        return CUDNN.allow_tf32, MATMUL.allow_tf32

    assert (seen_in_a_run(read), read()) == ({(False, False)}, (True, False))
    torch.set_float32_matmul_precision("high")
    try:
        assert (seen_in_a_run(read), read()) == ({(False, False)}, (True, True))
    finally:
        torch.set_float32_matmul_precision("highest")


@needs_newer
def test_so_it_is_with_the_newer_switches():
    def read():
        return CUDNN.conv.fp32_precision, CUDNN.rnn.fp32_precision, MATMUL.fp32_precision

    _, *before = read()
    CUDNN.rnn.fp32_precision, MATMUL.fp32_precision = "ieee", "tf32"
    try:
        assert (seen_in_a_run(read), read()) == ({("ieee",) * 3}, ("tf32", "ieee", "tf32"))
    finally:
        CUDNN.rnn.fp32_precision, MATMUL.fp32_precision = before


@pytest.mark.parametrize("inside", [False, True])
def test_gradients_in_float16_get_one_warning_that_names_bfloat16(inside):
    def losses(net, x, y):
        with torch.autocast(
            "cpu", torch.float16, enabled=inside or torch.is_autocast_enabled("cpu")
        ):
            return (net(x).float() - y).square().mean(0)

    with (
        warnings.catch_warnings(record=True, action="always") as said,
        torch.autocast("cpu", torch.float16, enabled=not inside),
    ):
        FPD(Objectives(nn.Linear(3, 1), losses), data=regression())
    assert ["no loss scaling; use bfloat16" in str(x.message) for x in said] == [True]


@pytest.mark.parametrize(("has", "dtype"), [(True, torch.float64), (False, torch.float32)])
def test_a_loaders_python_floats_become_float32_only_for_a_device_without_float64(
    has, dtype, monkeypatch
):
    monkeypatch.setattr(trees, "has_float64", lambda device: has)
    seen, rows = set(), [{"x": x, "y": x.sum().item(), "k": 1} for x in regression(8)[0]]

    def losses(net, x, y, k):
        seen.add((y.dtype, k.dtype))
        return (net(x)[:, 0] - y.float()).square().mean(), net(x).square().mean()

    FPD(Objectives(nn.Linear(3, 1), losses), data=DataLoader(rows, 4))
    assert seen == {(dtype, torch.int64)}
