"""Metrics, against the user's own code on each exported member."""

from functools import partial

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score, roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import assert_same_bits, bowls
from torchfront import FPD_NMT, Front, Objectives
from torchfront.evaluation import regrouping

pytestmark = pytest.mark.usefixtures("short_steps")
ROLES = {"metrics": ["accuracy", "f1", "auc"], "maximize": ["accuracy", "auc"], "max_points": 6}


def rows(seed, count=90):
    x = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return x[:, :3], (x[:, 0] + x[:, 3] > 0.5).float()


def batches(data):
    return DataLoader(TensorDataset(*data), 16)


def losses(net, x, y):
    loss = F.binary_cross_entropy_with_logits(net(x)[:, 0], y)
    return {"loss": loss, "size": net.weight.square().sum()}


def outputs(net, x, y):
    """A tensor; a number that training leaves out; and a call that is put off."""
    scores = net(x)[:, 0]
    found = {"accuracy": ((scores > 0) == y).float().mean(), **losses(net, x, y)}
    if not net.training:
        found["f1"] = f1_score(y, scores > 0, zero_division=0)
    return found | {"auc": partial(roc_auc_score, y, y_score=scores)}


def assert_true(front, data, names=ROLES["metrics"]):
    for i in range(len(front)):
        with torch.no_grad():
            own = outputs(front.load_into(nn.Linear(3, 1), i).eval(), *data)
        own["auc"] = own["auc"]()
        for name in names:
            assert front.metrics[name][i].item() == pytest.approx(float(own[name]), abs=1e-6)


@pytest.fixture
def model():
    return Objectives(nn.Linear(3, 1), outputs)


@pytest.mark.parametrize("form", [tuple, batches])
def test_metrics_are_those_of_all_rows_that_judge_a_member_and_do_not_steer(form, model):
    options = {"data": form(rows(0)), "validation": form(rows(1)), "early_stopping": True}
    optimizer = FPD_NMT(model, evaluator="loop", **options, **ROLES)
    front = optimizer.run(1)
    assert (front.names, front.maximize) == (("loss", "size"), ("accuracy", "auc"))
    assert_true(front, rows(1))
    assert_true(optimizer.training_front, rows(0))
    assert_true(front.evaluate(model, form(rows(2))), rows(2))
    plain = FPD_NMT(Objectives(model.model, losses), evaluator="loop", max_points=6, **options)
    assert_same_bits(plain.run(1), front)


def test_on_a_loader_too_large_for_one_call_a_partial_is_exact_and_the_rest_warn(
    model, monkeypatch
):
    monkeypatch.setattr(regrouping, "MOST_WORK", 0)
    monkeypatch.setattr(regrouping, "TRIAL_WORK", 0)
    with pytest.warns(UserWarning, match=r"\['f1'\] are no means over rows.*functools.partial"):
        front = FPD_NMT(model, data=batches(rows(0)), **ROLES).run(max_evals=20)
    assert_true(front, rows(0), ["accuracy", "auc"])


def test_a_partial_may_take_some_of_the_rows_and_constants(monkeypatch):
    def masked(net, x, y):
        kept, labels = x[:, 1] > 0, np.array([0, 1])
        metric = partial(f1_score, y[kept], net(x)[kept, 0] > 0, labels=labels, average="macro")
        return losses(net, x, y) | {"f1": metric}

    monkeypatch.setattr(regrouping, "MOST_WORK", 0)
    monkeypatch.setattr(regrouping, "TRIAL_WORK", 0)
    model = Objectives(nn.Linear(3, 1), masked)
    front = FPD_NMT(model, data=batches(rows(0)), metrics="f1").front
    assert front.metrics["f1"].item() == pytest.approx(model(*rows(0))["f1"]())


def test_a_batch_of_one_class_does_not_keep_a_metric_from_all_rows(model):
    x, y = rows(0)
    data = x[y.argsort()], y.sort().values
    assert_true(FPD_NMT(model, data=batches(data), **ROLES).front, data)


def test_a_metric_that_cannot_be_probed_gets_a_warning(model):
    module = Objectives(model.model, lambda net, x, y, _: outputs(net, x, y))
    with pytest.warns(UserWarning) as caught:
        FPD_NMT(module, data=[(*batch, object()) for batch in batches(rows(0))], **ROLES)
    assert any("['accuracy', 'f1'] may be no means" in str(x.message) for x in caught)


def test_a_partial_is_called_once_a_member_and_never_in_training():
    def counted(x):
        calls.append(None)
        return x[0]

    calls = []
    optimizer = FPD_NMT(lambda x: bowls(x) | {"x": partial(counted, x)}, x0=[3.0, 1.0], metrics="x")
    front = optimizer.run(2)
    assert torch.equal(optimizer.front.metrics["x"], front.points[:, 0])
    assert len(calls) <= len(front) + 3


def test_a_metric_that_fails_late_costs_no_member():
    def strict(x):
        return 1 / int(x[0] > 0)

    optimizer = FPD_NMT(lambda x: bowls(x) | {"m": partial(strict, x)}, x0=[3.0], metrics="m")
    with pytest.warns(UserWarning, match=r"\['m'\] failed with ZeroDivisionError"):
        front = optimizer.run(2)
    assert torch.equal(front.metrics["m"].isnan(), front.points[:, 0] <= 0)
    assert front.best("left") == 0
    assert front.points[front.best("left", subject_to={"m": 2}), 0] > 0


def test_a_metric_that_remembers_earlier_calls_gets_a_warning():
    calls = iter(range(10**9))
    with pytest.warns(UserWarning, match=r"\['seen'\] differ between two measurements"):
        FPD_NMT(lambda x: bowls(x) | {"seen": next(calls)}, x0=[3.0], metrics="seen")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["typo"]}, r"metrics names the unknown outputs \['typo'\]"),
        ({"metrics": ["x"]}, r"'x' must be one real number, got shape \[2\]"),
        ({"metrics": ["x", "left"]}, "two objectives, got 1 beside the metrics"),
        ({"metrics": "x", "constraints": {"x": (0, 1)}}, "both metrics and constraints"),
        ({"metrics": {"x": 1}}, "metrics must be the names"),
    ],
)
def test_bad_metrics_are_refused_at_once(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FPD_NMT(lambda x: bowls(x) | {"x": x}, x0=[3.0, 1.0], **options)


def test_an_objective_without_a_gradient_is_refused_however_late_it_moves():
    def solved(x):
        return bowls(x) | {"solved": ((x - 1).abs().max() < 0.1).double()}

    optimizer = FPD_NMT(solved, x0=[30.0, -20.0], maximize="solved")
    with pytest.raises(ValueError, match=r"'solved' is cut off.*metrics=\['solved'\]"):
        optimizer.run(5)


def test_a_hinge_that_starts_flat_is_an_objective():
    def hinged(x):
        return x.square().sum(), (0.5 - x.abs()).relu().prod()

    assert FPD_NMT(hinged, x0=[30.0, -20.0]).run(5).values[:, 1].max() > 0.1


def test_an_objective_with_two_plateaus_and_a_slope_between_them_is_no_metric():
    optimizer = FPD_NMT(
        lambda x: ((x - 9).square().sum(), (x - 1.2).clamp(0, 0.01).sum()), x0=[1.0]
    )
    assert optimizer.front.values[0, 1] == 0


def test_metrics_show_wherever_values_do(model, tmp_path):
    optimizer = FPD_NMT(model, data=rows(0), log_dir=tmp_path, **ROLES)
    optimizer.run(2).save(tmp_path / "front.pt")
    front = Front.load(tmp_path / "front.pt")
    assert_true(front[::2], rows(0))
    accuracy, size = front.metrics["accuracy"], front.values[:, 1]
    assert accuracy[front.best("accuracy")] == accuracy.max()
    assert front.metrics["f1"][front.best("f1")] == front.metrics["f1"].min()
    limit = accuracy.median()
    assert size[front.best("size", {"accuracy": limit})] == size[accuracy >= limit].min()
    assert str(front).split()[:6] == ["member", "loss", "size", "accuracy", "f1", "auc"]
    np.testing.assert_array_equal(front.to_pandas()["accuracy"], accuracy)
    (axes,) = front.plot(objectives=["size", "accuracy"]).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), accuracy)
    last = EventAccumulator(str(tmp_path)).Reload().Scalars("metrics/accuracy/highest")[-1]
    assert (last.step, last.value) == (2, accuracy.max().item())
    assert optimizer.state_dict()["metrics"] == {"accuracy": True, "f1": False, "auc": True}


def test_evaluate_takes_new_roles_and_may_measure_metrics_alone(model):
    front = FPD_NMT(Objectives(model.model, losses), data=rows(0), max_points=6).run(1)
    tested = front.evaluate(model, rows(1), maximize="accuracy", metrics=["f1", "auc"])
    assert tested.values[tested.best("accuracy"), 0] == tested.values[:, 0].max()
    assert_true(tested, rows(1), ["f1", "auc"])
    only = tested.evaluate(Objectives(model.model, lambda *x: {"auc": outputs(*x)["auc"]}), rows(1))
    assert only.names == () and torch.equal(only.metrics["auc"], tested.metrics["auc"])
    with pytest.raises(ValueError, match=r"maximize names the unknown outputs \['typo'\]"):
        tested.evaluate(model, rows(1), maximize="typo")
