import csv
import signal
import sys
from argparse import ArgumentParser

import pytest
from matplotlib.image import imread

from torchfront import problems
from torchfront.cli import main
from torchfront.study import command, runner
from torchfront.study.settings import StudySettings
from torchfront.study.workers import Failure


def parse(flags, *more):
    parser = ArgumentParser()
    command.add_arguments(parser)
    return parser.parse_args([*flags.split(), *map(str, more)])


def results(folder):
    with (folder / "results.csv").open() as stream:
        return list(csv.DictReader(stream))


def test_a_study_in_two_processes(tmp_path):
    flags = "--problems CEC09_8 --sizes 40 --evals 100 --solver native --workers 2 --out"
    assert command.run(parse(flags, tmp_path)) == 0
    rows = results(tmp_path)
    assert len(rows) == 2 + 3 and len(list((tmp_path / "runs").iterdir())) == 4
    assert all(0 <= float(row["purity"]) <= 1 and int(row["steps"]) > 0 for row in rows)
    assert all(imread(tmp_path / f"figure{k}.png").std() > 0 for k in (2, 3, 4))
    assert "## Wins: memory" in (tmp_path / "summary.md").read_text()


def test_resuming_repeats_nothing_but_failures_on_request(tmp_path, monkeypatch, capsys):
    started = []

    def distribute(work, jobs, workers, prepare):
        for job in jobs:
            started.append(job.method)
            if len(started) == 3:
                raise KeyboardInterrupt
            yield job, Failure("MemoryError") if len(started) == 1 else work(job)

    monkeypatch.setattr(runner, "distribute", distribute)
    monkeypatch.setattr(runner, "write_figures", lambda rows, folder: None)
    flags = "--problems ZDT_1 --sizes 5 --evals 20 --solver native --out"

    assert main(["bench", *flags.split(), str(tmp_path)]) == 130
    assert "The same command resumes" in capsys.readouterr().err
    assert command.run(parse(flags, tmp_path)) == 1
    assert started == ["FPD", "FPD_NMT_2", "FPD_NMT_4", "FPD_NMT_4", "FPD_NMT_20"]
    assert [row["error"] for row in results(tmp_path)] == ["MemoryError", "", "", "", ""]

    assert command.run(parse(flags, tmp_path, "--retry-failed")) == 0
    assert started[5:] == ["FPD"]
    assert command.run(parse(flags, tmp_path, "--evals", 21)) == 2
    assert "evals is 20 there and 21 here" in capsys.readouterr().err


def test_sigterm_ends_a_study_as_ctrl_c_does(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runner, "distribute", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert main(["bench", "--solver", "native", "--out", str(tmp_path)]) == 143
    assert "The same command resumes" in capsys.readouterr().err


def test_presets_cover_the_study():
    standard, full = (command.PRESETS[name] for name in ("standard", "full"))
    assert list(standard.problems) == problems.names()
    assert min(standard.sizes) <= 30 < max(standard.sizes)
    assert len(set(full.runs())) == 14 * 20 * 4


def test_flags_replace_the_preset_in_any_order():
    flags = "full --problems ZDT_1 MAN MAN --sizes 9 7 --evals 5 --wave-size 1 --solver native"
    expected = StudySettings(("MAN", "ZDT_1"), (7, 9), seconds=None, evals=5, wave_size=1)
    assert command.settings_from(parse(flags)) == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--problems ZDT_2", "unknown problem 'ZDT_2'"),
        ("--problems CEC09_8 --sizes 9 4", "at least 5 for CEC09_8, got 4"),
        ("--seconds nan", "--seconds must be positive"),
        ("--evals 0", "--evals must be positive"),
        ("--workers -1", "--workers must be positive"),
        ("--solver qpth", "needs the qpth package"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_written(
    flags, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.setitem(sys.modules, "qpth", None)
    assert command.run(parse(flags, "--out", tmp_path / "study")) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "study").exists()
