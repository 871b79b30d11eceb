import gc
import math
import weakref

import pytest
import torch
from torch import is_tensor
from torch.utils._pytree import tree_leaves

from tests.cases import bowls
from torchfront import FPD, FPD_NMT
from torchfront.base import capacity


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": "max"}, math.inf),
        ("0::/", {"memory.max": "500"}, 500),
        ("0::/job/step", {"job/memory.max": "300", "job/step/memory.max": "max"}, 300),
        ("3:cpu:/a\n2:memory:/docker/1", {"memory/memory.limit_in_bytes": "700"}, 700),
        ("2:memory:/slurm/7", {"memory/slurm/7/memory.limit_in_bytes": "900"}, 900),
        (None, {}, math.inf),
    ],
)
def test_the_tightest_cgroup_sets_the_limit(groups, files, limit, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert capacity.container_limit(tmp_path) == limit


def test_a_front_that_exceeds_the_container_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "container_limit", lambda: 1e8)
    with pytest.raises(MemoryError, match="has 0.1 GB"):
        FPD(bowls, x0=torch.zeros(100_000), max_points=99)
    with pytest.raises(MemoryError, match="6 members of 1000000 variables"):
        FPD(bowls, x0=torch.zeros(1_000_000))


def test_the_default_cap_gives_way_to_the_memory(monkeypatch):
    monkeypatch.setattr(capacity, "container_limit", lambda: 1e7)
    with pytest.warns(UserWarning, match=r"capped at \d+ members") as caught:
        optimizer = FPD(bowls, x0=torch.zeros(2000))
    monkeypatch.undo()
    cap = int(str(caught[0].message).split()[5])
    assert 6 <= len(optimizer.run(8)) == cap < 100


def slanted(x):
    slopes = torch.linspace(1, 30, len(x))
    return (slopes * x).square().mean(), (slopes * (x - 2)).square().mean()


@pytest.mark.parametrize("search", ["auto", None])
def test_two_states_fit_in_the_memory_that_set_the_cap(search, monkeypatch):
    limit, sizes = (5e6 if search else 2e6), []
    monkeypatch.setattr(capacity, "container_limit", lambda: limit)
    with pytest.warns(UserWarning, match="capped at"):
        optimizer = FPD_NMT(slanted, x0=torch.ones(1000), search=search)
    for _ in range(6 if search else 25):
        optimizer.step()
        sizes.append(sum(x.nbytes for x in tree_leaves(optimizer.state_dict()) if is_tensor(x)))
    assert limit / 4 < 2 * max(sizes) < limit


def test_a_cap_whose_remembered_fronts_may_not_fit_gets_a_warning(monkeypatch):
    monkeypatch.setattr(capacity, "container_limit", lambda: 2e6)
    with pytest.warns(UserWarning, match="a long run of 50 members may need"):
        FPD_NMT(bowls, x0=torch.zeros(1000), search=None, max_points=50)


def test_nothing_holds_the_last_state_between_steps():
    def still_held(report):
        gc.collect()
        held.append(states[-1]() is not None)
        states.append(weakref.ref(optimizer._state))

    optimizer, held = FPD_NMT(bowls, x0=torch.zeros(3)), []
    states = [weakref.ref(optimizer._state)]
    optimizer.run(2, callback=still_held)
    assert held == [False, False]


def test_a_descent_in_very_many_variables_keeps_fewer_vectors(monkeypatch):
    def held():
        optimizer = FPD(slanted, x0=torch.ones(5000), max_points=4)
        evaluations = optimizer.step().evaluations
        pairs = optimizer.state_dict()["search"]["local search"]["curvature"][0].shape[1]
        return pairs, evaluations, optimizer.step().line_searches

    before = held()
    monkeypatch.setattr("torchfront.directions.curvature._MOST_ELEMENTS", 20_000)
    monkeypatch.setattr(capacity, "_SET_ELEMENTS", 20_000)
    monkeypatch.setattr(capacity, "_SMALLEST_SET", 2)
    after = held()
    assert after[0] == 4 and all(x < y for x, y in zip(after, before, strict=True))


def test_a_model_that_cannot_fit_is_refused_before_it_is_copied(monkeypatch):
    monkeypatch.setattr(capacity, "container_limit", lambda: 1e6)
    monkeypatch.setattr("torchfront.setup.assembly.read_start", pytest.fail)
    with pytest.raises(MemoryError, match="train fewer parameters"):
        FPD(torch.nn.Linear(300, 300))
