import copy

import pytest
import torch
from torch import nn

from tests.cases import TwoTargets, assert_same_bits, regression
from torchfront import FPD_NMT, Front

REFUSAL = r"save_frozen=False, and the model's frozen parameters \['net.0.weight'\] are not"


@pytest.fixture
def model():
    base = nn.Sequential(nn.Linear(3, 300), nn.Linear(300, 300), nn.Linear(300, 3))
    return TwoTargets(nn.Sequential(*base.requires_grad_(False), nn.Linear(3, 1)))


def build(model, **options):
    return FPD_NMT(model, data=regression(), max_points=5, **{"save_frozen": False} | options)


@pytest.fixture
def run(model, tmp_path):
    optimizer = build(model)
    optimizer.run(max_evals=40, checkpoint=tmp_path / "state.pt").save(tmp_path / "front.pt")
    return optimizer


def test_files_leave_out_the_base_and_the_model_supplies_it(model, run, tmp_path):
    assert max(path.stat().st_size for path in tmp_path.iterdir()) < 300 * 300 * 4 / 5
    loaded, resumed = Front.load(tmp_path / "front.pt"), build(model)
    assert loaded.state_dict(0).keys() == {"net.3.weight", "net.3.bias"}
    member = loaded.load_into(copy.deepcopy(model), 0)
    torch.testing.assert_close(member.state_dict(), run.front.state_dict(0))
    torch.testing.assert_close(loaded.evaluate(model, regression()).values, run.front.values)
    torch.testing.assert_close(build(model, init=loaded).front.values, run.front.values)
    resumed.load(tmp_path / "state.pt")
    assert_same_bits(resumed.run(max_evals=20), run.run(max_evals=20))


def test_another_base_is_refused_by_name_and_left_as_it_is(model, run, tmp_path):
    model.net[0].weight[0, 0] += 1e-3
    loaded, before = Front.load(tmp_path / "front.pt"), copy.deepcopy(model.state_dict())
    for use in (
        lambda: loaded.load_into(model, 0),
        lambda: loaded.evaluate(model, regression()),
        lambda: build(model, init=loaded),
        lambda: build(model).load(tmp_path / "state.pt"),
    ):
        with pytest.raises(ValueError, match=REFUSAL):
            use()
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_the_optimizer_that_resumes_decides_what_is_saved(model, run):
    whole, lean = build(model, save_frozen=True), build(model)
    whole.load_state_dict(run.state_dict())
    lean.load_state_dict(whole.state_dict())
    assert [len(x.state_dict()["layout"]["fixed"]) for x in (whole, lean)] == [6, 0]


def test_frozen_weights_that_the_model_does_not_have_stay_in_files(model):
    other = model.state_dict() | {"net.0.bias": torch.zeros(300)}
    assert list(build(model, init=other).state_dict()["layout"]["fixed"]) == ["net.0.bias"]
