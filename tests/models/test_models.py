"""Models as people write them: each trains, exports what it reports, and is left as it was."""

import copy
import functools

import pytest
import torch
from functorch.compile import make_boxed_func
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.data import DataLoader, TensorDataset

from tests.cases import TwoTargets, regression
from torchfront import FPD_NMT, Objectives

pytestmark = pytest.mark.usefixtures("short_steps")


class Custom(nn.Module):
    def __init__(self, compute, **parts):
        super().__init__()
        self.compute = compute
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.compute(self, x)


def around(*layers):
    return nn.Sequential(nn.Linear(3, 4), *layers, nn.Tanh(), nn.Linear(4, 1))


def recurrent(kind):
    cell = kind(1, 3, num_layers=2, dropout=0.3, batch_first=True)
    return Custom(
        lambda m, x: m.head(m.cell(x[..., None])[0].flatten(1)), cell=cell, head=nn.Linear(9, 1)
    )


class DroppingGRU(nn.GRU):
    def forward(self, x):
        return super().forward(F.dropout(x, 0.2, self.training))


def attention():
    block = nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)
    layers = nn.Unflatten(1, (3, 1)), nn.Linear(1, 4), block, nn.Flatten(), nn.Linear(12, 1)
    return nn.Sequential(*layers)


def embedding(**options):
    def compute(m, x):
        return m.table(
            (2 * x + 4).long().clamp(0, 7) + torch.arange(0, 24, 8, device=x.device)
        ).sum(1)

    return Custom(compute, table=nn.Embedding(24, 1, **options))


def frozen_and_unused():
    net = Custom(lambda m, x: m.body(x), body=around(), spare=nn.Linear(2, 2))
    net.body[0].requires_grad_(False)
    return net


def tied():
    net = around(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4))
    net[3].weight = net[1].weight
    return net


def two_names():
    body = around()
    return Custom(lambda m, x: m.first(x) - m.second(-x), first=body, second=body)


def branching():
    def compute(m, x):
        out = m.body(x)
        return out / out.abs().max().item() if out.abs().max() > 1e3 else out

    return Custom(compute, body=around())


def counting():
    def compute(m, x):
        m.calls += 1
        return F.dropout(m.body(x), 0.5, m.training)

    net = Custom(compute, body=around())
    net.register_buffer("calls", torch.zeros(()))
    return net


def remembering():
    def compute(m, x):
        m.last = m.body(x)
        m.seen = [m.last]
        return m.last

    return Custom(compute, body=around(), last=None)


def pruned():
    net = around()
    prune.l1_unstructured(net[0], "weight", 0.25)
    return net


NETS = {
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 3, 1)),
        nn.Conv2d(1, 2, (2, 1)),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(4, 1),
    ),
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
    "attention": attention,
    "embedding": embedding,
    "sparse embedding": lambda: embedding(sparse=True),
    "frozen and unused": frozen_and_unused,
    "tied": tied,
    "two names": two_names,
    "item and branch": branching,
    "dropout": lambda: around(nn.Dropout()),
    "batch norm": lambda: around(nn.BatchNorm1d(4)),
    "written buffer": counting,
    "weight norm": lambda: around(parametrizations.weight_norm(nn.Linear(4, 4))),
    "spectral norm": lambda: around(parametrizations.spectral_norm(nn.Linear(4, 4))),
    "pruned": pruned,
    "recurrent subclass": lambda: recurrent(DroppingGRU),
    "kept activation": remembering,
}


def fingerprint(model):
    """Which objects the module holds, and what is in them."""
    held = [
        (name, id(value))
        for part in model.modules()
        for name, value in {**vars(part), **part._parameters, **part._buffers}.items()
    ]
    state = {key: tensor.tolist() for key, tensor in model.state_dict().items()}
    return held, state, [(p.requires_grad, p.grad) for p in model.parameters()]


@pytest.mark.parametrize("batched", [False, True], ids=["full batch", "loader"])
@pytest.mark.parametrize("name", NETS)
def test_a_model_trains_and_is_left_as_it_was(name, batched, device):
    model = TwoTargets(NETS[name]()).to(device)
    data = tuple(tensor.to(device) for tensor in regression(30))
    before = fingerprint(model)
    source = DataLoader(TensorDataset(*regression(30)), 16, shuffle=True) if batched else data
    optimizer = FPD_NMT(model, data=source, max_points=10)
    start = optimizer.front.values
    front = optimizer.run(max_evals=120 if batched else 160)
    assert fingerprint(model) == before
    assert (front.values.amin(0) < 0.9 * start).all()
    for member in (0, -1):
        exported = front.load_into(model, member).eval()(*data)
        torch.testing.assert_close(
            torch.stack(list(exported.values())), front.values[member], rtol=1e-4, atol=1e-5
        )


def test_frozen_parameters_are_no_variables_and_tied_ones_count_once():
    model = TwoTargets(frozen_and_unused())
    state = FPD_NMT(model, data=regression()).run(1).state_dict(0)
    assert state.keys() == model.state_dict().keys()
    assert torch.equal(state["net.body.0.weight"], model.net.body[0].weight)
    front = FPD_NMT(TwoTargets(tied()), data=regression()).front
    assert front.points.shape[1] == sum(p.numel() for p in tied().parameters())


def test_noise_in_forward_is_the_same_at_every_evaluation():
    model = TwoTargets(Custom(lambda m, x: m.body(x + 0.1 * torch.randn_like(x)), body=around()))
    for evaluator in ("vmap", "loop"):
        front = FPD_NMT(model, data=regression(), evaluator=evaluator).run(1)
        torch.testing.assert_close(front.evaluate(model, regression()).values, front.values)


def test_fresh_batch_norm_statistics_are_measured_at_the_start():
    x, y = regression()
    model = TwoTargets(nn.Sequential(nn.BatchNorm1d(3), nn.Linear(3, 1)))
    state = FPD_NMT(model, data=(100 * x + 50, y)).run(1).state_dict(0)
    torch.testing.assert_close(state["net.0.running_mean"], (100 * x + 50).mean(0))
    torch.testing.assert_close(state["net.0.running_var"], (100 * x).var(0))


def test_init_takes_trained_models_each_with_its_own_statistics():
    data, models, expected = regression(), [], []
    for target in "ab":
        model = TwoTargets(around(nn.BatchNorm1d(4)))
        adam = torch.optim.Adam(model.parameters(), 0.05)
        for _ in range(40):
            adam.zero_grad()
            model(*data)[target].backward()
            adam.step()
        models.append(model.eval())
        expected.append(torch.stack(list(model(*data).values())))
    fresh = TwoTargets(around(nn.BatchNorm1d(4)))
    front = FPD_NMT(fresh, data=data, init=[m.state_dict() for m in models]).front
    torch.testing.assert_close(front.values, torch.stack(expected))
    for member, model in enumerate(models):
        torch.testing.assert_close(front.state_dict(member), model.state_dict())
    torch.testing.assert_close(FPD_NMT(fresh, data=data, init=front).front.values, front.values)

    # In eval mode the statistics are folded into the weights, which then stand alone.
    folded = FPD_NMT(fresh.eval(), data=data, init=models).front
    torch.testing.assert_close(folded.values, front.values)
    torch.testing.assert_close(
        FPD_NMT(models[0], data=data, init=folded.points).front.values, front.values
    )


def test_init_members_must_share_their_frozen_weights():
    states = [TwoTargets(frozen_and_unused()).state_dict() for _ in range(2)]
    with pytest.raises(
        ValueError, match=r"init\[1\] differs from init\[0\] in 'net.body.0.weight'"
    ):
        FPD_NMT(TwoTargets(frozen_and_unused()), data=regression(), init=states)


@pytest.mark.parametrize("search", [None, "auto"])
def test_a_physics_informed_loss_calls_autograd_in_forward(search):
    def losses(net, t, measured):
        u = net(t.requires_grad_())
        (slope,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        return {"residual": (slope - 1).square().mean(), "misfit": (u - measured).square().mean()}

    t = torch.linspace(-1, 1, 20)[:, None]
    objectives = Objectives(nn.Linear(1, 1), losses)
    untouched = copy.deepcopy(objectives.state_dict())
    with torch.no_grad():
        front = FPD_NMT(objectives, data=(t, 2 * t), search=search).run(6)
        torch.testing.assert_close(front.evaluate(objectives, (t, 2 * t)).values, front.values)
    assert front.points[[0, -1], 0].tolist() == pytest.approx([1, 2], abs=0.02)
    assert not t.requires_grad
    torch.testing.assert_close(objectives.state_dict(), untouched, rtol=0, atol=0)


def test_a_loss_may_use_torch_func_itself():
    def losses(net, t):
        slope = torch.vmap(torch.func.grad(lambda s: net(s).sum()))(t)
        return (slope - 1).square().mean(), (slope - 2).square().mean()

    front = FPD_NMT(Objectives(nn.Linear(1, 1), losses), data=(torch.ones(3, 1),)).run(2)
    assert front.points[[0, -1], 0].tolist() == pytest.approx([1, 2], abs=0.02)


def test_the_evaluator_is_chosen_by_size_and_can_be_overridden():
    def vectorized(rows, net=None, **options):
        return FPD_NMT(
            TwoTargets(net), data=regression(rows), **options
        )._parts.problem.choice.vectorized

    assert [vectorized(50), vectorized(20_000)] == [True, False]
    assert not vectorized(50, evaluator="loop")
    assert vectorized(20_000, evaluator="vmap")
    with pytest.warns(UserWarning, match="vmap cannot run these objectives, using the loop"):
        assert not vectorized(50, branching(), evaluator="vmap")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("training", [False, True])
def test_a_compiled_model_gives_the_loops_front_and_is_traced_once_a_mode(training, monkeypatch):
    torch.compiler.reset()
    graphs = []

    def backend(graph, inputs):  # Generating code would need a compiler, and a minute.
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    model = TwoTargets(around(nn.BatchNorm1d(4), nn.Dropout())).train(training)
    before = fingerprint(model)
    compiled, plain = (
        FPD_NMT(model, data=regression(), evaluator=name).run(max_evals=200)
        for name in ("compile", "loop")
    )
    torch.testing.assert_close(compiled.values, plain.values)
    assert len(graphs) == 1 + training
    assert fingerprint(model) == before


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_model_takes_a_short_last_batch(monkeypatch):
    torch.compiler.reset()
    donated = []

    def compiler(graph, inputs):
        # What the real compiler is told that it may overwrite after one backward pass.
        donated.extend(torch._guards.TracingContext.get().fw_metadata.bw_donated_idxs or [])
        return make_boxed_func(graph)

    backend = aot_autograd(fw_compiler=compiler)
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    model, data = TwoTargets(), DataLoader(TensorDataset(*regression()), 32)
    compiled, plain = (
        FPD_NMT(model, data=data, evaluator=name, search=None, reference=(9, 9)).run(2)
        for name in ("compile", "loop")
    )
    torch.testing.assert_close(compiled.values, plain.values)
    assert donated == []


def test_evaluate_takes_the_same_path_through_a_padded_transformer():
    def losses(net, x, mask, y):
        return (net[1](net[0](x, src_key_padding_mask=mask).mean(1)) - y).square().mean(0)

    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 1)
    objectives = Objectives(nn.ModuleList([encoder, nn.Linear(4, 2)]).eval(), losses)
    data = torch.randn(8, 6, 4), torch.arange(6) >= torch.randint(2, 7, (8, 1)), torch.randn(8, 2)
    front = FPD_NMT(objectives, data=data, max_points=5).run(1)
    torch.testing.assert_close(front.evaluate(objectives, data).values, front.values)
    torch.testing.assert_close(front.load_into(objectives, 0)(*data), front.values[0])
