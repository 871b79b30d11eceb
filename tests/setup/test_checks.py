import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.cases import TwoTargets, regression
from torchfront import FPD, Objectives


def test_a_parameter_kept_from_earlier_is_refused():
    model = nn.Linear(3, 1)
    weight = model.weight
    objectives = Objectives(model, lambda net, x, y: (net(x).square().mean(), weight.abs().sum()))
    with pytest.raises(ValueError, match=r"weight'\] through a reference taken earlier"):
        FPD(objectives, data=regression())


def test_editing_the_data_in_place_is_refused_before_it_does_harm():
    x, y = regression()
    with pytest.raises(ValueError, match="change their data in place"):
        FPD(Objectives(TwoTargets(), lambda model, x, y: model(x.sub_(1), y)), data=(x, y))
    assert torch.equal(x, regression()[0])


def test_randomness_that_cannot_be_seeded_gets_a_warning():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="two evaluations of one point differ"):
        FPD(lambda x: (x.sum() + rng.random(), -x.sum()), x0=[1.0])


@pytest.mark.filterwarnings("ignore:`torch.jit.script`")
def test_torchscript_is_refused():
    with pytest.raises(TypeError, match="TorchScript"):
        FPD(TwoTargets(torch.jit.script(nn.Linear(3, 1))), data=regression())


def test_inference_mode_is_named():
    model, data = TwoTargets(), regression()
    with torch.inference_mode(), pytest.raises(RuntimeError, match="inference_mode"):
        FPD(model, data=data)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_list_as_start_takes_the_precision_that_the_objectives_need(dtype):
    matrix = torch.eye(2, dtype=dtype)
    assert FPD(lambda x: (matrix @ x).square(), x0=[1, 2]).front.points.dtype == dtype


def test_a_measure_may_use_numpy():
    model, (x, y) = TwoTargets(), regression()
    front = FPD(model, data=(x, y)).front
    scored = front.evaluate(Objectives(model, lambda m, x: m.net(x).numpy().max()), (x,))
    assert scored.values.item() == pytest.approx(model.net(x).max().item())


def test_data_that_cannot_be_seeded_gets_a_warning():
    rng, (x, y) = np.random.default_rng(0), regression()
    data = DataLoader(range(50), 25, collate_fn=lambda rows: (x[rows] + rng.random(), y[rows]))
    with pytest.warns(UserWarning, match="private generators in the model or the data"):
        FPD(TwoTargets(), data=data)
