import itertools
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from benchmarks import ablation, against, author, checks, kills, scaling, speed, throughput
from benchmarks.races import Lap, Yardstick, race
from torchfront import FPD_NMT, metrics, problems
from torchfront.base.kinds import Kind
from torchfront.proposers.exact.local_search import LocalSearch


def test_the_yardstick_gives_the_public_share():
    problem = problems.ZDT_3(5)
    values = problem.pareto_front()[::500].numpy() + 0.1
    expected = metrics.share(values, problem.pareto_front())
    assert Yardstick.of(problem).share(values) == pytest.approx(expected)


def test_a_front_counts_only_once_it_is_ready():
    laps = [Lap(0.5, 10, 0.2), Lap(2.1, 20, 0.9)]
    assert speed.share_at(laps, np.array([0.1, 0.5, 2.0])).tolist() == [0, 0.2, 0.2]


def test_a_race_counts_its_start_points_and_stops_at_its_target():
    problem = problems.CEC09_4(6)
    yardstick = Yardstick.of(problem)
    assert race(problem, "waves", yardstick, evaluations=200)[-1].evaluations == 200
    *earlier, last = race(problem, "defaults", yardstick, target=0.95)
    assert max(lap.share for lap in earlier) < 0.95 <= last.share


def test_the_speed_benchmark_draws_and_tabulates(tmp_path, capsys):
    out = tmp_path / "speed.png"
    speed.main(["--sizes", "5", "--problems", "MAN", "--seconds", "0.1", "--out", str(out)])
    assert "| defaults | native | as_published | NSGA-II |" in capsys.readouterr().out
    assert out.read_bytes().startswith(b"\x89PNG")


def test_the_authors_result_on_zdt1_is_reached(monkeypatch, capsys):
    monkeypatch.setattr(author, "PATIENCE", 600.0)
    author.main(["--problems", "ZDT_1", "--seeds", "1"])
    assert "within a fifth of the evaluations: 2 of 2" in capsys.readouterr().out


@pytest.mark.parametrize("m", [2, 3])
def test_every_member_of_the_scaling_benchmark_takes_a_step(m):
    report = scaling.build(m, n=12, members=30).step()
    assert report.processed == report.line_searches == 30


def test_a_killed_run_resumes(tmp_path):
    assert kills.trial(tmp_path, delay=0.2)[2]


def test_an_ablation_starts_no_local_search_of_its_kind(monkeypatch):
    started, of_kind = set(), LocalSearch._of_kind
    monkeypatch.setattr(LocalSearch, "_of_kind", lambda *x: started.add(x[1]) or of_kind(*x))
    assert 0.5 < ablation.run_job(("functions", Kind.ENDS, "ZDT_1", 0), None, share=0.3) <= 1
    assert started == set(LocalSearch.kinds) - {Kind.ENDS}


def test_without_the_papers_steps_only_the_least_stationary_member_takes_one():
    problem, reports = problems.CEC09_1(5), []
    search = [kind for kind in Kind if kind is not Kind.DESCENT]
    optimizer = FPD_NMT(problem, x0=problem.x0, bounds=problem.bounds, search=search)
    optimizer.run(3, callback=reports.append)
    assert all(report.line_searches <= report.processed == 1 for report in reports)


def test_two_checkouts_take_turns(capsys):
    options = ["--groups", "constrained", "--tasks", "bnh", "--seconds", "0.2", "--seeds", "1"]
    against.main([str(Path(__file__).parents[2]), *options, "--alone"])
    *_, header, _, row, mean = capsys.readouterr().out.splitlines()
    assert header == "| constrained | Theirs | Ours / theirs | Alone / theirs |"
    assert row.replace("bnh", "Mean") == mean


def test_throughput_counts_our_steps_and_the_plain_loops(monkeypatch):
    # On this clock each reading takes a millisecond, however slow the machine is.
    monkeypatch.setattr(time, "perf_counter", partial(next, itertools.count(step=1e-3)))
    _, in_model, ours, theirs, in_training, in_all = throughput.measure("vae", None, 0.3)
    assert 0 < int(in_model[:-1]) < 100
    assert min(ours, theirs) > 0 and in_training < in_all


def test_the_checks_are_timed_and_raise_no_alarm():
    name, *shares, alarms = checks.measure("vae", None, 0.1)
    assert (name, alarms) == ("vae", 0)
    assert "0.0%" not in shares
