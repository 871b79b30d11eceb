"""The smoke test of ``make floors``, which is not part of the suite. It uses every dependency."""

import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from packaging.requirements import Requirement
from packaging.version import Version
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.cases import assert_same_bits, seeded_run
from tests.conftest import needs_qpth
from torchfront import Front


def test_the_lowest_versions_are_installed():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"]):
        if needed.marker is None or needed.marker.evaluate():
            (floor,) = needed.specifier
            assert Version(version(needed.name)).public.startswith(floor.version), needed


@needs_qpth
@pytest.mark.parametrize("case", ["problem", "published", "network", "minibatch", "early stopping"])
def test_a_run_logs_resumes_and_writes_its_results(case, tmp_path):
    first, second = (
        seeded_run(case, log_dir=tmp_path, solver="qpth"),
        seeded_run(case, solver="qpth"),
    )
    first.run(1, checkpoint=tmp_path / "state.pt", progress=True)
    second.load(tmp_path / "state.pt")
    assert_same_bits(front := first.run(1), second.run(1))
    front.save(tmp_path / "front.pt")
    assert_same_bits(Front.load(tmp_path / "front.pt"), front)
    for name in ("front.png", "front.html"):
        front.plot(tmp_path / name)
        assert (tmp_path / name).stat().st_size > 1000


def test_tensorboard_starts_and_reads_the_log(tmp_path):
    seeded_run("published", log_dir=tmp_path).run(2)
    command = [sys.executable, "-m", "tensorboard.main", "--inspect", "--logdir", tmp_path]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "front/hypervolume" in printed and "front/plot" in printed


class Float32Operators(TorchDispatchMode):
    """Those in float64 run on the CPU where the device is Apple's MPS."""

    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if all(x.dtype != torch.float64 for x in tree_leaves(args) if torch.is_tensor(x)):
            self.names.add(operator.__name__.removesuffix(".default"))
        return operator(*args, **(kwargs or {}))


@pytest.mark.usefixtures("short_steps")
def test_torch_lists_an_mps_kernel_for_each_operator_of_a_run():
    file = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    table = {x["func"].partition("(")[0]: x for x in yaml.safe_load(file.read_bytes())}

    def has_kernel(name):
        entry = table.get(name, {})
        devices = " ".join(entry.get("dispatch", ()))
        if "MPS" in devices.replace(",", " ").split() or "Composite" in devices:
            return True
        delegate = entry.get("structured_delegate")
        return has_kernel(delegate) if delegate else not devices

    with Float32Operators() as operators:
        for case in ("network", "early stopping"):
            seeded_run(case).run(2, max_evals=500)
    assert not has_kernel("index_copy_") and len(operators.names) > 100
    # Shampoo moves its matrices to the CPU for this one.
    assert {name for name in operators.names if not has_kernel(name)} == {"_linalg_eigh"}
