import gc
import importlib.util
import os
import time
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from torchfront import optimizer
from torchfront.proposers.stochastic import central, fine_tuning, range_test, search

# The workers share the cores, and so do the processes that some tests start.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
WITH_QPTH = {"method", "directions", "study"}
"""Tests in other folders take our own solver by default, unless they are marked for qpth."""
needs_qpth = pytest.mark.skipif(not importlib.util.find_spec("qpth"), reason="qpth is absent")


def pytest_collection_finish():
    gc.freeze()  # Each full collection would otherwise walk all that torch and the rest imported.
    gc.set_threshold(50_000)


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=needs_cuda)])
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=[pytest.param("qpth", marks=needs_qpth), "native"])
def solver(request):
    return request.param


@pytest.fixture
def clock(monkeypatch):
    """Time passes only where a test adds to ``now``."""
    clock = SimpleNamespace(now=0.0)
    for name in ("perf_counter", "monotonic"):
        monkeypatch.setattr(time, name, lambda: clock.now)
    return clock


@pytest.fixture
def short_steps(monkeypatch):
    """For tests of what a stochastic step does, rather than of how well it trains."""
    monkeypatch.setattr(search, "_LEAST_WORK", 20)
    monkeypatch.setattr(range_test, "_STEPS", 10)
    monkeypatch.setattr(search, "_REFINEMENT_STEPS", 20)
    for module in (central, fine_tuning):
        monkeypatch.setattr(module, "_SHORTEST", 20)


@pytest.fixture(autouse=True)
def quick_solver(request, monkeypatch):
    """A call of qpth takes longer than these tests' models do, and both solvers give one answer."""
    if (
        request.path.parent.name not in WITH_QPTH
        and needs_qpth.mark not in request.node.own_markers
    ):
        resolve = optimizer.resolve_solver
        monkeypatch.setattr(optimizer, "resolve_solver", lambda name: resolve(name or "native"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
