"""What other machines would refuse, simulated on the CPU."""

import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakIdKeyDictionary

from tests.cases import TwoTargets, loader, on_problem, regression
from torchfront import FPD_NMT, Objectives, descent_direction
from torchfront.base import precision

pytestmark = pytest.mark.usefixtures("short_steps")


class WithoutFloat64(TorchFunctionMode):
    """Takes all that comes from some tensors to be on a device, until ``cpu()`` is called on it."""

    def __init__(self, *tensors):
        super().__init__()
        self.placed, self.wide = WeakIdKeyDictionary(dict.fromkeys(tensors)), []
        self._devices = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        given = tree_leaves((args, kwargs))
        placed = any(isinstance(x, torch.Tensor) and x in self.placed for x in given)
        if func is torch.Tensor.cpu:
            return result.clone()
        if isinstance(result, torch.device) and placed:
            self._devices.append(result)
        placed |= any(
            x is device for x in given if isinstance(x, torch.device) for device in self._devices
        )
        if placed and func is torch.Tensor.to and result is args[0]:
            result = result.clone()
        for tensor in tree_leaves(result) if placed else ():
            if isinstance(tensor, torch.Tensor):
                self.placed[tensor] = None
                self.wide += [func] * (tensor.dtype == torch.float64)
        return result


@pytest.mark.parametrize(
    "options",
    [
        {"data": regression(), "bounds": (-3, 3)},
        {"data": loader(), "search": None, "reference": (9, 9)},
        {"data": regression(), "early_stopping": True},
    ],
)
def test_a_float32_run_makes_no_float64_on_a_device_that_has_none(options, monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    model = TwoTargets(nn.Linear(3, 1))
    with WithoutFloat64(*model.parameters()) as device:
        optimizer = FPD_NMT(model, evaluator="loop", solver="native", max_points=5, **options)
        optimizer.run(max_evals=120)
        optimizer.load_state_dict(optimizer.state_dict())
        front = optimizer.front
        assert front.points in device.placed
        front.evaluate(model, loader())
    assert device.wide == []


def test_a_direction_is_solved_on_the_cpu_for_such_a_device(monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    jacobian = 2 * torch.eye(2)
    with WithoutFloat64(jacobian) as device:
        direction, theta = descent_direction(jacobian, [0.0, 0.0], (-5, 5), "native")
    assert (direction.tolist(), theta.item(), device.wide) == ([-1, -1], -1, [])


class IndexTypes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(name in func.__name__ for name in ("index", "scatter", "gather")):
            self.seen |= {x.dtype for x in tree_leaves(args) if isinstance(x, torch.Tensor)}
        return func(*args, **(kwargs or {}))


def test_indices_are_int64_where_numpys_default_is_int32(monkeypatch):
    def narrow(make):
        def made(*args, **kwargs):
            array = make(*args, **kwargs)
            ours = sys._getframe(1).f_globals["__name__"].startswith("torchfront")
            plain = ours and (len(args) < 2 or make.__name__ == "arange")
            default = plain and array.dtype == np.int64 and "dtype" not in kwargs
            return array.astype(np.int32) if default else array

        return made

    for name in ("arange", "asarray"):
        monkeypatch.setattr(np, name, narrow(getattr(np, name)))
    with IndexTypes() as mode:
        on_problem("CEC09_5", 4, max_points=5, solver="native").run(3)
        FPD_NMT(TwoTargets(), data=loader(), validation=0.2, solver="native").run(max_evals=60)
    assert torch.int64 in mode.seen
    assert torch.int32 not in mode.seen


class Kernels(TorchFunctionMode):
    """Notes each recurrent kernel's dropout and mode. Under cuDNN, eval mode has no backward."""

    def __init__(self):
        super().__init__()
        self.calls = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in (torch.gru, torch.lstm, torch.rnn_tanh):
            self.calls.add(args[5:7] if isinstance(args[3], bool) else args[6:8])
        return func(*args, **(kwargs or {}))


class Subclass(nn.GRU):
    def forward(self, x):
        packed = nn.utils.rnn.pack_sequence(list(x.unbind(1)))
        return nn.utils.rnn.pad_packed_sequence(super().forward(packed)[0])


@pytest.mark.parametrize("kind", [nn.RNN, nn.GRU, nn.LSTM, Subclass])
@pytest.mark.parametrize("mode", ["eval", "train", "eval layer in a model that trains"])
def test_recurrent_layers_never_run_in_eval_mode(kind, mode):
    net = nn.Sequential(nn.Dropout(0.1), kind(2, 2, num_layers=2, dropout=0.3)).train(
        mode != "eval"
    )
    net[1].train(mode == "train")
    objectives = Objectives(net, lambda net, x: (net(x)[0] - x).square().mean((0, 1)))
    with Kernels() as kernels:
        FPD_NMT(objectives, data=(torch.randn(3, 2, 2),)).run(max_evals=30)
    assert kernels.calls == {(0.0, True)} | ({(0.3, True)} if mode == "train" else set())


@pytest.mark.parametrize("kind", ["constrained", "deep"])
def test_projections_and_the_weighted_sum_make_no_float64_either(kind, monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: False)

    def outputs(net, x, y):
        errors = (net(x) - y).square().mean(0)
        return {"a": errors[0], "b": errors[1]} | dict.fromkeys(limits, net.bias)

    limits, net = {"bias": (1, 2)} if kind == "constrained" else {}, nn.Linear(3, 2)
    options = {"evaluator": "loop", "solver": "native", "max_points": 5, "constraints": limits}
    with WithoutFloat64(*net.parameters()) as device:
        optimizer = FPD_NMT(Objectives(net, outputs), data=regression(), **options)
        optimizer.run(2, max_evals=300)
        optimizer.load_state_dict(state := optimizer.state_dict())
    assert device.wide == []
    assert limits or len(state["search"]["weighted sum"]["path"]) > 1
