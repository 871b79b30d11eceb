"""Fronts of models that the user already has, and runs that start from them."""

from pathlib import Path

import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, regression
from torchfront import FPD_NMT, Front, Objectives

DATA = Path(__file__).parents[1] / "data"


def net(seed, activation=nn.Tanh):
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), activation(), nn.Linear(4, 1))
    model[0].requires_grad_(False)
    model(torch.randn(9, 3))
    return TwoTargets(model).eval()


def test_each_model_is_measured_with_all_of_its_own_tensors():
    models, rows = [net(seed) for seed in range(3)], regression()
    inner = Front.from_models(net(9), models[1:], rows, maximize="b")
    given = {"module": models[0], 0.5: [models[1].state_dict()], "front": inner}
    front = Front.from_models(net(9), given, rows)
    assert inner.labels is None
    assert (front.labels, front.maximize) == (("module", "0.5", "front", "front"), ("b",))
    for i, model in enumerate([*models[:2], *models[1:]]):
        torch.testing.assert_close(front.values[i], torch.stack([*model(*rows).values()]))
        torch.testing.assert_close(front.load_into(net(9), i).state_dict(), model.state_dict())


def test_fronts_of_a_function_pool_too():
    a, b = (Front(torch.tensor([[x], [x + 1]]), torch.zeros(2, 2), "pq") for x in (0.0, 5.0))
    front = Front.from_models(lambda x: {"p": x[0], "q": -x[0]}, {"a": a, "b": b})
    assert (front.values[:, 0].tolist(), front.labels) == ([0, 1, 5, 6], tuple("aabb"))


def test_no_member_gets_a_copy_of_a_frozen_base():
    first, second = (Front.from_models(net(9), [net(i)] * 20, regression()) for i in (0, 1))
    pooled = Front.from_models(net(9), [first, second], regression())
    bases = [own.get("net.0.weight") for own in pooled._buffers]
    assert bases[:20] == [None] * 20
    assert len({base.data_ptr() for base in bases[20:]}) == 1


def test_init_takes_several_fronts_and_models():
    models, rows = [TwoTargets(nn.Linear(3, 1, bias=False)) for _ in range(3)], regression()
    for model, slope in zip(models, (-1.0, 0.0, 1.0), strict=True):
        model.net.weight.data = torch.tensor([[1, slope, 0]])
    fronts = [Front.from_models(models[0], [model], rows) for model in models[:2]]
    start = FPD_NMT(models[0], data=rows, init=[*fronts, models[2]]).front
    assert start.points[:, 1].tolist() == [1, 0, -1]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("front.pt", r"got the path 'front.pt'.*Front.load"),
        ([Path("a.pt")], r"\[0\] must be a module, a state dict or a Front, got the path"),
        ([{"epoch": 3, "model": net(0).state_dict()}], "training checkpoint.*its entry 'model'"),
        ([{"format": "torchfront checkpoint"}], "optimizer.load"),
        ([net(0), 3], r"\[1\] must be a module, a state dict or a Front, got int"),
    ],
)
def test_what_is_no_model_is_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FPD_NMT(net(0), data=regression(), init=given)
    with pytest.raises((TypeError, ValueError), match=message):
        Front.from_models(net(0), given, regression())


def test_a_model_with_other_layers_is_refused():
    with pytest.raises(ValueError, match=r"models\['x'\] has a ReLU as its layer 'net.2'"):
        Front.from_models(net(0), {"x": net(1, nn.ReLU)}, regression())


def labelled_front():
    """What wrote the file of front 4."""
    x = torch.linspace(-1, 1, 40)[:, None]
    objectives = Objectives(nn.Linear(1, 1), lambda m, x: {"a": m(x).mean(), "b": m(x).std()})
    states = {str(w): {"weight": torch.tensor([[w]]), "bias": torch.ones(1)} for w in (1.0, 2.0)}
    front = Front.from_models(objectives, states, (x,)).evaluate(objectives, (x,), errors=True)
    return front, objectives, x


def test_format_4_fronts_keep_errors_labels_and_their_rows(tmp_path):
    front, objectives, x = labelled_front()
    front.save(tmp_path / "front.pt")
    for loaded in map(Front.load, (tmp_path / "front.pt", DATA / "front-4.pt")):
        assert loaded.labels == ("1.0", "2.0")
        expected = x.std(correction=0) / 40**0.5 * torch.tensor([1, 2])
        torch.testing.assert_close(loaded.errors["a"], expected, rtol=0.15, atol=0)
        assert loaded.state_dict(1)["weight"] == 2
        with pytest.raises(ValueError, match="already chosen"):
            loaded.certify(objectives, (x[:30],), best="b", subject_to={"a": 9})


@pytest.mark.parametrize("version", [1, 2, 3])
def test_earlier_fronts_open_without_them(version):
    path = DATA / f"front-{version}.pt"
    front = Front.load(path)
    assert front.errors is front.labels is None
    assert torch.equal(front.values, torch.load(path, weights_only=True)["values"])
