"""Scores, summary and figures of two invented instances, worked out on paper."""

from math import inf, isnan, nan

import numpy as np
import pytest

from torchfront.study.execution import Outcome
from torchfront.study.figures import draw
from torchfront.study.scores import profile, score
from torchfront.study.settings import StudySettings
from torchfront.study.tables import summary

SETTINGS = StudySettings(("JOS_1",), (30, 50), evals=1000)


def done(values, evaluations_per_point=2.0, mean_step_size=0.5):
    return Outcome(None, "", 1, 1, 1.0, evaluations_per_point, mean_step_size, np.array(values))


@pytest.fixture(scope="module")
def rows():
    outcomes = [
        done([[0, 4], [2, 2], [4, 0]], 6.0, 0.125),  # FPD, n = 30
        done([[1, 1]], 0.0),
        done([[0, 4], [1, 1.5]]),
        done([[5, 5]], mean_step_size=nan),
        Outcome(error="Traceback\nMemoryError: too large"),  # FPD, n = 50
        *[done([[0, 4], [1, 1], [4, 0]])] * 3,
    ]
    return score(dict(zip(SETTINGS.runs(), outcomes, strict=True)))


def test_each_comparison_has_its_own_union_and_reference_point(rows):
    found = [(r["method"], r["purity"], r["hypervolume"], r["union_hypervolume"]) for r in rows]
    assert found[:5] == [
        ("FPD", 2 / 3, 4, 7.5),
        ("FPD_NMT_4", 1, 7.5, 7.5),
        ("FPD_NMT_2", 1, 16, 17),
        ("FPD_NMT_4", 0.5, 15, 17),
        ("FPD_NMT_20", 0, 0, 17),
    ]
    # The true front of JOS_1, scaled, leaves 1/6 of the unit square undominated.
    assert rows[2]["share"] == pytest.approx(1.75**2 / (4 - 1 / 6), rel=1e-4)
    assert isnan(rows[5]["purity"]) and rows[6]["purity"] == 1


@pytest.mark.parametrize(
    ("metric", "ratio"),
    [
        ("purity", 1.5),
        ("hypervolume", 3.5e7 + 1),
        ("evaluations_per_point", 3),
        ("mean_step_size", 4),
    ],
)
def test_each_metric_is_transformed_in_its_own_direction(rows, metric, ratio):
    ratios = profile(rows, "monotonicity", "all", metric).ratios
    assert ratios["FPD"].tolist() == pytest.approx([ratio, inf])
    assert ratios["FPD_NMT_4"].tolist() == [1, 1]


def test_summary_counts_outright_wins_and_lists_failures(rows):
    text = summary(rows, SETTINGS)
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    assert ["all", "purity", "0", "2", "0"] in cells
    assert ["n <= 30", "purity", "0", "1", "0"] in cells
    assert ["all", "hypervolume", "1", "0", "0", "1"] in cells
    assert ["paper's subset", "mean_step_size", "0", "0", "0", "1"] in cells
    share = f"{(1.75**2 + 2 * 0.25) / (4 - 1 / 6):.3f}"
    assert ["n > 30", "0.000", share, share, share] in cells
    assert "At most 1,000 evaluations per run; wave size all" in text
    assert "- JOS_1-n50-FPD: MemoryError: too large" in text


def test_figure_draws_the_profiles_and_marks_an_empty_scope(rows):
    panels = draw(rows[:5], "monotonicity", ("n <= 30", "n > 30")).axes
    monotone, nonmonotone = panels[0].lines
    assert monotone.get_label() == "FPD"
    assert monotone.get_xydata()[:2].tolist() == [[1, 0], [1.5, 1]]
    assert set(nonmonotone.get_ydata()) == {1}
    assert panels[1].get_xscale() == "log"
    assert [text.get_text() for text in panels[4].texts] == ["no instances"]
