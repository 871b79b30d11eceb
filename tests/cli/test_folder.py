"""What the command keeps, writes and prints, also beside other runs and under signals."""

import io
import os
import signal
import sys
from pathlib import Path

import pytest
import torch

from torchfront import Front
from torchfront.cli import main

BOWLS = """
x0 = [3.0]
def f(x): return {"Δ": (x + 1) @ (x + 1), "b": (x - 1) @ (x - 1)}
"""
NETWORK = """
import torch, torchfront

def job(n):
    x, net = torch.randn(40, n), torch.nn.Linear(n, 1)
    objectives = torchfront.Objectives(net, lambda net, x, y: (net(x) - y).square().mean(0))
    return dict(objectives=objectives, data=(x, x[:, :2]), seed=5, reference=[9, 9], {})
"""


def command(line, source=BOWLS):
    Path("mine.py").write_text(source, encoding="utf-8")
    return main(["run", "--as-published", *line.split()])


def test_a_resume_keeps_the_flags_and_the_seed_and_follows_the_file_in_the_rest(capsys):
    def run(flags, entries):
        assert command(f"mine.py:job --steps 1 --out o {flags}", NETWORK.format(entries)) == 0
        saved = torch.load("o/checkpoint.pt")
        assert saved["gauge"]["reference"].tolist() == [7, 8]
        return saved["step"], saved["settings"]["memory"], saved["settings"]["delta"]

    assert run("-n 3 --memory 1 --reference 7 8", "memory=3, delta=0.4") == (1, 1, 0.4)
    assert run("--resume", "memory=3, delta=0.6") == (2, 1, 0.6)
    assert run("--resume --memory 2 --seed 9", "memory=3") == (3, 2, 0.6)
    assert "--seed is ignored: the run in o began with 0" in capsys.readouterr().err
    assert run("--resume", "memory=3") == (4, 2, 0.6)


def test_a_folder_without_flags_resumes_with_the_checkpoints_seed():
    source = "import torch\nc = torch.rand(1)" + BOWLS.replace("1", "c")
    assert command("mine.py:f --steps 1 --seed 4", source) == 0
    Path("runs/mine-py-f/flags.json").unlink()
    assert command("mine.py:f --steps 1 --resume", source) == 0


def overtaken(*flags):
    """Return a file that, while it loads, has a second run start and end."""
    second = ["run", "ZDT_1" if flags else "other/mine.py:f", "--steps", "0", *flags]
    Path("other").mkdir()
    Path("other/mine.py").write_text(BOWLS, encoding="utf-8")
    return f"from torchfront.cli import main\nassert main({second}) == 0" + BOWLS


def test_runs_that_start_together_get_folders_of_their_own():
    assert command("mine.py:f --steps 1", overtaken()) == 0
    steps = {x.name: torch.load(x / "checkpoint.pt")["step"] for x in Path("runs").iterdir()}
    assert steps == {"mine-py-f": 1, "mine-py-f-2": 0}


def test_of_two_runs_that_are_given_one_folder_the_slower_is_refused(capsys):
    assert command("mine.py:f --steps 1 --out o", overtaken("--out", "o")) == 2
    assert "another run has begun in o" in capsys.readouterr().err
    assert Front.load("o/front.pt").names == ("f1", "f2") and Path("o/flags.json").exists()


def test_results_without_a_checkpoint_are_not_overwritten(capsys):
    Path("o").mkdir()
    Path("o/front.csv").write_text("earlier")
    assert command("mine.py:f --out o") == 2
    assert "o holds another run's front.csv" in capsys.readouterr().err
    assert (os.listdir("o"), Path("o/front.csv").read_text()) == (["front.csv"], "earlier")


@pytest.mark.parametrize(
    ("folder", "quoted"), [("runs/a", "runs/a"), ("my runs&co", '"my runs&co"'), ("$a", "'$a'")]
)
def test_any_console_shows_the_front_and_a_command_that_its_shell_reads(
    folder, quoted, monkeypatch
):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    Path("mine.py").write_text(BOWLS, encoding="utf-8")
    assert main(["run", "mine.py:f", "--steps", "0", "--out", folder]) == 0
    console.seek(0)
    assert "\\u0394" in (text := console.read()) and text.endswith(f"--logdir {quoted}\n")


@pytest.mark.parametrize("place", [(torch, "save"), (Front, "to_csv")])
def test_a_signal_while_files_are_written_leaves_all_results(place, monkeypatch):
    original, pending = getattr(*place), [signal.SIGTERM]

    def interrupted(*arguments):
        while pending:
            signal.raise_signal(pending.pop())
        original(*arguments)

    monkeypatch.setattr(*place, interrupted)
    assert command("mine.py:f --steps 1 --out o") == 143
    assert {"checkpoint.pt", "front.pt", "front.csv"} <= set(os.listdir("o"))


def test_a_signal_that_the_file_swallows_ends_the_command():
    source = "import signal\ntry: signal.raise_signal(signal.SIGTERM)\nexcept: pass" + BOWLS
    assert command("mine.py:f --out o", source) == 143
    assert not Path("o").exists()


def test_a_signal_before_anything_is_feasible_leaves_the_closest_point(monkeypatch):
    monkeypatch.setattr("torchfront.run.progress.Progress.show", lambda *_: signal.raise_signal(15))
    source = "x0 = [3.0]\ndef f(x): return x[0], -x[0], x @ x"
    assert command("mine.py:f --constraint f3=:-1 --out o", source) == 143
    assert len(Front.load("o/closest.pt")) == 1
