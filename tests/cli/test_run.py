import os
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.processes import exit_code, python_module
from torchfront import Front
from torchfront.cli import main
from torchfront.cli.target import USER_MODULE

pytestmark = pytest.mark.usefixtures("short_steps")
FILE = """
import torch
from torch.utils import data
from torch.nn import init

x0, bounds = [3.0, 2.0], (0, 5)

def bowls(x):
    return {"left": (x + 1).square().mean(), "right": (x - 1).square().mean()}

def sized(n):
    return {"objectives": bowls, "x0": [2.0] * n, "bounds": bounds}

class Model(torch.nn.Module):
    x0 = None

    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.rand(2))

    def forward(self):
        return bowls(self.x)

def broken(x):
    raise ValueError("the user's own")

def reading(x):
    return __import__("pathlib").Path("missing.csv").read_text()
"""


@pytest.fixture(autouse=True)
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(FILE)


def saved_step(folder):
    return torch.load(f"{folder}/checkpoint.pt", weights_only=True)["step"]


def test_a_problem_runs_resumes_and_is_never_overwritten(tmp_path, capsys, pictures):
    command = ["run", "ZDT_1", "-n", "5", "--steps", "2"]
    assert [main(command), main(command), main([*command, "--resume"])] == [0, 0, 0]
    assert [saved_step("runs/ZDT_1"), saved_step("runs/ZDT_1-2")] == [2, 4]
    f1, f2 = np.loadtxt("runs/ZDT_1/front.csv", delimiter=",", skiprows=1).T
    assert np.median(f2 - (1 - np.sqrt(f1))) < 1e-6
    assert (tmp_path / "runs/ZDT_1/front.png").read_bytes().startswith(b"\x89PNG")
    assert list((tmp_path / "runs/ZDT_1").glob("events.out.tfevents.*"))
    assert "Stopped: max_steps" in capsys.readouterr().out
    assert main([*command, "--out", "runs/ZDT_1"]) == 2
    assert "holds another run" in capsys.readouterr().err


@pytest.mark.parametrize(
    "target", [["mine.py:bowls"], ["mine.py:sized", "-n", "2"], ["mine.py:Model", "--as-published"]]
)
def test_the_users_own_file(target):
    assert main(["run", *target, "--steps", "4", "--out", "out"]) == 0
    np.testing.assert_allclose(
        Front.load("out/front.pt").points[[0, -1]], [[0, 0], [1, 1]], atol=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ZDT_9"], "ZDT_9"),
        (["mine.py"], "expected file.py:name"),
        (["yours.py:f"], "there is no file yours.py"),
        (["mine.py:bowl"], "mine.py defines no 'bowl'"),
        (["mine.py:bowls", "-n", "3"], "not a class or a function of n"),
        (["mine.py:sized"], "needs a size: pass -n"),
        (["ZDT_1", "--memory", "-1"], "memory must be"),
        (["ZDT_1", "--seconds", "-1"], "max_seconds must be"),
        (["ZDT_1", "--resume"], "no checkpoint to resume"),
        (["mine.py:bowls", "--seed", "9" * 23], "--seed must be at least 0 and below 2**64"),
        (["ZDT_1", "--out", "mine.py"], "cannot make the folder mine.py"),
    ],
)
def test_mistakes_get_one_line(arguments, message, capsys):
    assert main(["run", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(Path("runs").glob("*"))


def test_the_users_error_keeps_its_traceback():
    with pytest.raises(ValueError, match="the user's own"):
        main(["run", "mine.py:broken"])
    with pytest.raises(FileNotFoundError, match="missing.csv"):
        main(["run", "mine.py:reading"])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_a_run_that_resumes(number, tmp_path):
    arguments = [
        "run",
        "CEC09_4",
        "--out",
        "out",
        "--checkpoint-seconds",
        "0",
        "--solver",
        "native",
    ]
    with python_module("tests.cli.interruptible_script", *arguments) as process:
        while not (tmp_path / "out/checkpoint.pt").exists() or saved_step("out") < 2:
            assert process.is_alive()
            time.sleep(0.02)
        os.kill(process.pid, number)
        assert exit_code(process) == (-number if number == signal.SIGKILL else 128 + number)
    assert (tmp_path / "out/front.csv").exists() == (number != signal.SIGKILL)
    step = saved_step("out")
    assert main([*arguments, "--resume", "--steps", "1"]) == 0
    assert saved_step("out") == step + 1


def test_a_resumed_run_keeps_its_settings_unless_told_otherwise():
    command, sizes = ["run", "mine.py:bowls", "--steps", "2", "--out", "out"], []
    for flags in (["--max-points", "7"], ["--resume"], ["--resume", "--max-points", "9"]):
        assert main([*command, *flags]) == 0
        sizes.append(len(Front.load("out/front.pt")))
    assert sizes == [7, 7, 9]


NETWORK = """
import torch, torchfront

x = torch.randn(60, 3)
data = (x, x[:, :2])
sizes = set()

def losses(net, x, y):
    sizes.add(len(x))
    return (net(x) - y).square().mean(0)

objectives = torchfront.Objectives(torch.nn.Linear(3, 1), losses)
batch_size = 7
"""


@pytest.mark.parametrize(
    ("line", "flags", "sizes"),
    [
        ("", ["--early-stopping", "--validation", "0.25", "--batch-size", "8"], {45, 15, 8}),
        ("early_stopping = True", [], {51, 9, 7}),
    ],
)
def test_early_stopping_is_set_by_flags_or_in_the_file_and_kept_on_resuming(
    line, flags, sizes, tmp_path
):
    (tmp_path / "net.py").write_text(NETWORK + line)
    command = ["run", "net.py:objectives", "--steps", "1", "--out", "out"]
    assert [main([*command, *flags]), main([*command, "--resume"])] == [0, 0]
    assert (saved_step("out"), sys.modules[USER_MODULE].sizes) == (2, sizes)
    front, best, training = (
        Front.load(f"out/{kind}front.pt") for kind in ("", "validation_", "training_")
    )
    assert front.values.tolist() == best.values.tolist() != training.values.tolist()


def test_early_stopping_without_data_is_named(capsys):
    assert main(["run", "mine.py:bowls", "--early-stopping"]) == 2
    assert "early_stopping needs data=" in capsys.readouterr().err


WORKERS = """
import torch, torchfront

X = torch.randn(32, 3)

class Rows(torch.utils.data.Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, i):
        return X[i], X[i, :2]

data = torch.utils.data.DataLoader(Rows(), 16, num_workers=1, multiprocessing_context="spawn")
net = torch.nn.Linear(3, 1)
objectives = torchfront.Objectives(net, lambda net, x, y: (net(x) - y).square().mean(0))
"""


def test_a_spawned_worker_finds_the_files_data_set_and_the_same_data(tmp_path):
    (tmp_path / "my rows.v2.py").write_text(WORKERS)
    assert (
        main(["run", "my rows.v2.py:objectives", "--steps", "0", "--seed", "5", "--out", "out"])
        == 0
    )
    front, file = Front.load("out/front.pt"), sys.modules[USER_MODULE]
    torch.testing.assert_close(front.values[0], file.objectives(file.X, file.X[:, :2]))


RING = """
x0, bounds = [0.1, 0.2], (0, 2)

def ring(x):
    return {"x": x[0], "a=b": x @ x, "y": x[1]}
"""


def test_roles_come_from_flags_and_are_kept_on_resuming(tmp_path):
    (tmp_path / "ring.py").write_text(RING)
    command = ["run", "ring.py:ring", "--steps", "1", "--out", "out"]
    assert main([*command, "--constraint", "a=b=-1e3:1", "--maximize", "x", "y"]) == 0
    assert main([*command, "--resume"]) == 0
    front = Front.load("out/front.pt")
    assert front.maximize == ("x", "y")
    assert 0.95 < front.constraints["a=b"].median() <= front.constraints["a=b"].max() <= 1 + 1e-6


def test_a_run_that_finds_nothing_feasible_saves_the_closest_point(tmp_path, capsys):
    (tmp_path / "ring.py").write_text(RING + "constraints, maximize = {'a=b': (9, None)}, True")
    assert main(["run", "ring.py:ring", "--steps", "1", "--out", "out"]) == 2
    assert "'a=b' is 8, which misses [9, inf] by 1" in capsys.readouterr().err
    assert Front.load("out/closest.pt").points.tolist() == [[2, 2]]


def test_metrics_are_printed_and_written_and_a_resume_keeps_them(tmp_path, capsys, pictures):
    (tmp_path / "net.py").write_text(
        "x0 = [3.0]\ndef f(x): return {'a': (x + 1) @ (x + 1), 'b': x @ x, 'sign': x.sign().item()}"
    )
    command = ["run", "net.py:f", "--steps", "1", "--out", "out"]
    assert main([*command, "--metrics", "sign", "--maximize", "sign"]) == 0
    assert main([*command, "--resume"]) == 0
    front = Front.load("out/front.pt")
    assert front.maximize == ("sign",) and "sign" in capsys.readouterr().out
    assert torch.equal(front.metrics["sign"], front.points[:, 0].sign())
    assert (tmp_path / "out/front.html").exists()
