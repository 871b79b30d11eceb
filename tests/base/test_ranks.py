"""Two gloo ranks on loopback."""

import socket
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest
import torch

from tests.cases import TwoTargets, assert_same_bits, bowls, on_problem, regression
from tests.processes import exit_code, python_module
from torchfront import FPD, FPD_NMT

ROOT = Path(__file__).parents[2]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(folder, *arguments):
    """Return what a launch prints. Its ranks are forked, which spares them the imports."""
    address = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    ranks = ["--nproc-per-node", "2", "--start-method", "fork", "--run-path"]
    command, output = ["torch.distributed.run", *address, *ranks, *arguments], folder / "output"
    with python_module(*command, environment=LOOPBACK, output=output) as process:
        assert exit_code(process) == 0, output.read_text()
    return output.read_text()


def launch(scenario, folder, timeout=60):
    """Return rank 0's exit code and error output."""
    env = LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    env |= {"WORLD_SIZE": "2", "TORCHFRONT_TIMEOUT": str(timeout)}
    start = partial(python_module, "tests.base.rank_script", scenario, folder)
    with (
        tempfile.NamedTemporaryFile("r") as errors,
        start(environment=env | {"RANK": "1"}) as second,
        start(environment=env | {"RANK": "0"}, output=errors.name) as first,
    ):
        if exit_code(first) == 0:
            assert exit_code(second) == 0
        return first.exitcode, errors.read()


def test_ranks_share_the_work_hold_one_front_and_only_the_first_writes(tmp_path):
    code, errors = launch("work", tmp_path)
    assert code == 0, errors
    first, second = (torch.load(tmp_path / f"results{rank}.pt") for rank in (0, 1))
    calls = [first.pop("calls"), second.pop("calls")]
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["early"].amin(0).max() < 0.05 and first["adam"].amin(0).max() < 0.5
    assert (first["ring"].norm(dim=1) - 1).abs().max() < 1e-6 < first["ring"].std(0).min()
    assert first["proposed"].tolist() == [[0.5]]
    written = {path.name for path in tmp_path.iterdir()}
    assert written == {"log0", "state0.pt", "results0.pt", "results1.pt"}

    torch.testing.assert_close(
        first["paper"], on_problem("CEC09_2", 6, search=None, max_points=20).run(5).values
    )
    torch.manual_seed(0)
    model, alone = TwoTargets(), []
    model.register_forward_hook(lambda *call: alone.append(None))
    front = FPD_NMT(model, data=regression(), evaluator="loop", max_points=20).run(5)
    assert max(calls) < 0.7 * len(alone)
    together = type(front)(front.points[:1].expand(20, -1), first["network"], front.names)
    assert together.hypervolume((5, 5)) > 0.99 * front.hypervolume((5, 5))


@pytest.mark.parametrize(
    ("scenario", "timeout", "message"),
    [
        ("dies", 60, "rank 0 lost contact with another rank"),
        ("hangs", 4, "rank 0 lost contact with another rank"),
        ("raises", 60, "rank 1 failed with ZeroDivisionError"),
    ],
)
def test_a_failing_rank_ends_in_an_error_and_a_checkpoint(scenario, timeout, message, tmp_path):
    code, errors = launch(scenario, tmp_path, timeout)
    assert code == 1
    assert message in errors
    assert torch.load(tmp_path / "state.pt")["step"] == 1


def test_an_error_on_rank_0_reaches_the_others_and_closed_optimizers_free_their_groups(tmp_path):
    code, errors = launch("rank 0 fails", tmp_path, timeout=20)
    assert code == 0, errors
    first, second = (torch.load(tmp_path / f"results{rank}.pt") for rank in (0, 1))
    assert first["callback"] == "KeyError('tracker')"
    assert "rank 0 failed with KeyError: 'tracker'" in second["callback"]
    assert "rank 0 failed with FileExistsError" in second["checkpoint"]
    alone = FPD_NMT(bowls, x0=[3.0], search=None, max_points=20).run(2)
    torch.testing.assert_close([first["front"], second["front"]], [alone.values] * 2)
    assert first["opened"] == second["opened"] == 0


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("other data", "all ranks need the same objectives and data"),
        ("other validation", "all ranks need the same objectives and validation"),
        ("shards", "drop the DistributedSampler from validation"),
    ],
)
def test_ranks_with_different_data_are_refused(scenario, message, tmp_path):
    assert message in launch(scenario, tmp_path)[1]


def test_the_example_runs_under_torchrun(tmp_path):
    printed = torchrun(tmp_path, ROOT / "examples/distributed.py", "--steps", 1, "--out", tmp_path)
    assert printed.count("member ") == 1
    assert (tmp_path / "front.csv").exists()


DYING = """
import os, pathlib, torch

x0, calls = [3.0, 2.0], []

def objectives(x):
    saved = pathlib.Path("out/checkpoint.pt")
    if os.environ["RANK"] == "1":
        saved = ".." / saved
        first = os.environ["TORCHELASTIC_RESTART_COUNT"] == "0"
        if first and saved.exists() and torch.load(saved)["step"] >= 1:
            os._exit(9)
    return (x + 1).square().sum(), (x - 1).square().sum()

if os.environ["RANK"] == "1":
    os.chdir("elsewhere")
"""


def test_torchrun_restarts_the_command_and_only_rank_0_needs_the_folder(tmp_path, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "dying.py").write_text(DYING)
    monkeypatch.chdir(tmp_path)
    command = [ROOT / "tests/cli/interruptible_script.py", "run", "dying.py:objectives"]
    flags = ["--distributed", "--solver", "native", "--steps", "3", "--out", "out"]
    torchrun(tmp_path, "--max-restarts", "1", *command, *flags, "--checkpoint-seconds", "0")
    assert torch.load(tmp_path / "out/checkpoint.pt")["step"] in (1 + 3, 2 + 3)
    assert not list((tmp_path / "elsewhere").iterdir())


def test_without_torchrun_the_same_script_runs_alone():
    assert_same_bits(FPD(bowls, x0=[3.0], distributed=True).run(2), FPD(bowls, x0=[3.0]).run(2))
