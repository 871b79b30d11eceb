"""The interactive page, in a headless browser."""

import json
import re
import sys
from itertools import combinations, pairwise

import numpy as np
import pytest
import torch
from selenium.webdriver.common.keys import Keys

from tests.cases import TwoTargets, bowls, regression
from tests.results.browser import DOTS, Page, start_browser
from torchfront import FPD_NMT, Front

NAME = '</script><b>$a$</b> &amp; %{x} <img src="x"> /* insert front */'


@pytest.fixture(scope="module")
def shared_page(tmp_path_factory):
    """All tests use one file, since a browser loads Plotly much faster from one that it knows."""
    with start_browser() as browser:
        yield Page(browser, tmp_path_factory.mktemp("page") / "front.html")


@pytest.fixture
def page(shared_page):
    yield shared_page
    assert shared_page.new_errors() == []


def front_of(m, size=11, **options):
    t = torch.linspace(0, 1, size, dtype=torch.float64)
    values = torch.stack([t**2, (1 - t) ** 2, 1 + t, 2 - t][:m], dim=1)
    extras = {"metrics": {"accuracy": 90 - 10 * t}, "constraints": {"stress": t[:, None] + t}}
    return Front(t[:, None], values, [NAME, "b", "c", "d"][:m], **extras | options)


def line_of(a, b, **options):
    values = torch.tensor(np.column_stack([a, b]))
    return Front(values, values, ["a", "b"], **options)


def test_hovering_reads_a_member_and_the_axes_can_be_switched(page):
    page.show(front_of(2))
    assert page.hover(page.centres()[5]) == [
        "member 5 (knee)",
        *(f"{NAME}: 0.25", "b: 0.25", "accuracy: 85", "least stress: 0.5", "largest stress: 1.5"),
    ]
    assert page.texts(".xtitle") == page.texts("th:nth-child(2)") == [NAME]
    assert NAME in page.texts("#about")[0]
    page.choose("y", "accuracy")
    assert page.texts(".ytitle") == ["accuracy"]
    assert {"85", "86"} & set(page.texts(".ytick"))
    assert page.browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert page.texts("img") == []


def test_hovering_on_a_dots_centre_names_it_among_dots_that_overlap(page):
    a = np.array([0, 0.5, 0.502, 0.504, 0.506, 0.8, 0.8, 1])
    page.show(line_of(a, 1 - a))
    centres = page.centres()
    assert all(2 < right[0] - left[0] < 3 for left, right in pairwise(centres[1:5]))
    for i in range(1, 5):
        assert page.hover(centres[i])[0].split()[1] == str(i)
    assert page.hover(centres[5])[-1] == "and 1 more at this spot"


def test_typed_limits_choose_the_members_of_a_table_that_sorts(page):
    accuracy = torch.tensor([0.9, 0.923, 0.95, torch.nan, 0.93])
    page.show(line_of(range(5), [9.0, 4, 2, 1, 0], metrics={"hits": accuracy}))
    assert (page.count, page.listed) == ("5 members", [0, 1, 2, 3, 4])
    for order in ([0, 1, 4, 2, 3], [2, 4, 1, 0, 3]):
        page.find("th:nth-child(4) button").click()
        assert page.listed == order
    page.type("hits, at least", "0.923")  # In float32 the value is a little less than that.
    assert (page.count, page.listed) == ("3 of 5 members", [2, 4, 1])
    page.type("a, at most", "2")
    assert (page.listed, len(page.centres())) == ([2, 1], 2)
    assert page.texts("tbody tr:last-child td") == ["1", "4", "0.923"]
    page.type("a, at most", "2,")
    assert (page.count, page.listed) == ("The limit “2,” is not a number", [])
    page.find("#clear").click()
    page.choose("y", "hits")
    assert page.count == "5 members; 1 not drawn, for a value that is not finite"


def test_clicking_a_dot_or_a_row_keeps_the_member(page):
    page.show(front_of(2))
    page.hover(dot := page.centres()[2])
    page.point(dot, press=True)
    page.wait(lambda: page.texts("#kept strong") == ["member 2"])
    page.find("tbody tr:nth-child(8) td").click()
    page.type("b, at most", "0.3")
    assert page.texts("#kept strong") == ["member 7", "member 2, outside the limits"]
    assert page.texts("#kept code") == ["front.points[7]", "front.points[2]"]
    assert page.texts("tr.kept th") == ["7"]
    page.find("#member-7").send_keys(Keys.ENTER)
    assert page.texts("#kept strong") == ["member 2, outside the limits"]
    page.find("#kept button").click()
    assert page.texts("#kept li") == []


def test_box_select_agrees_with_the_count(page):
    page.show(line_of(np.arange(1.0, 11), np.arange(10.0, 0, -1)))
    page.find("#x-log").click()
    page.tool("Box Select")
    dots = np.array(page.centres())
    page.drag(dots[6] + 8, dots[3] - 8)
    page.wait(lambda: page.count == "4 of 10 members")
    assert (page.listed, len(page.centres())) == ([3, 4, 5, 6], 4)
    # The tool stays in hand, and the axes have followed.
    dots = np.array(page.centres())
    page.drag(dots[1] - 8, dots[2] + 8)
    page.wait(lambda: page.listed == [4, 5])


def test_brushing_two_axes_lists_the_members_and_keeps_the_zoom(page):
    page.show(front_of(4))
    names = [x.removesuffix(", lower is better") for x in page.texts("#parallel .annotation")]
    assert names[:5] == [NAME, "b", "c", "d", "accuracy"]
    dots, whole = page.centres(), page.ranges
    page.drag(dots[2], dots[8])
    zoom = page.wait(lambda: page.ranges != whole and page.ranges)
    page.brush(2, 0.27, 0.73)
    assert (page.count, page.listed) == ("5 of 11 members", [3, 4, 5, 6, 7])
    page.brush(3, 0.02, 0.6)
    assert (page.count, page.listed) == ("3 of 11 members", [5, 6, 7])
    page.choose("colour", "accuracy")
    assert page.ranges == zoom
    page.tool("Autoscale")
    page.wait(lambda: page.ranges[0] == pytest.approx([0.25, 0.49], abs=0.02))


def test_the_page_survives_resizing_down_to_a_phone(page):
    tasks = {f"accuracy on the rotated digits of task {k}": torch.rand(11) for k in range(5)}
    page.show(front_of(4, metrics=tasks))
    page.brush(2, 0.27, 0.73)
    page.choose("x", "c")
    for width in (900, 390):
        page.resize(width)
        page.wait(
            lambda width=width: all(
                0.8 * width < x["width"] < width for x in page.boxes(".main-svg")
            )
        )
        plot = page.boxes("#scatter .nsewdrag")[0]
        assert plot["height"] > 300
        assert len(dots := page.centres()) == 5
        assert all(plot["left"] < x < plot["right"] for x, _ in dots)
        assert all(plot["top"] < y < plot["bottom"] for _, y in dots)
    names = page.boxes("#parallel .annotation-text")
    assert len(names) == 11
    assert all(a["bottom"] <= b["top"] for a, b in combinations(names, 2))
    assert page.each("html", "x.scrollWidth <= x.clientWidth") == [True]


def test_back_restores_the_choices_but_not_those_of_another_front(page):
    page.show(front_of(2))
    page.choose("x", "accuracy")
    page.type("b, at most", "1e-1")
    page.browser.get("about:blank")
    page.browser.back()
    page.wait(lambda: page.texts(".xtitle") == page.texts("#x :checked") == ["accuracy"])
    assert page.listed == [7, 8, 9, 10]
    line_of([0.0, 1], [1.0, 0]).plot(page.path)
    page.browser.refresh()
    assert page.texts(".xtitle") == page.texts("#x :checked") == ["a"]
    assert page.count == "2 members"


def test_an_outlier_gives_way_to_a_log_scale_or_to_a_limit(page):
    def share():
        """Of the axis, that which the last nine dots take."""
        width = np.ptp([x for x, _ in page.centres()[-9:]])
        return width / page.boxes("#scatter .nsewdrag")[0]["width"]

    page.show(line_of(np.r_[100, np.linspace(5, 1, 9)], np.arange(10.0)))
    assert share() < 0.1
    page.find("#x-log").click()
    assert share() > 0.3
    assert page.find('[aria-label="a, log scale"]').is_selected()
    assert not page.find("#y-log").is_enabled()  # It would hide the member at 0.
    page.find("#x-log").click()
    page.type("a, at most", "9")
    assert share() > 0.8
    page.find("#follow").click()
    assert share() < 0.1


def test_the_page_explains_a_trained_front_with_errors_and_labels(page):
    objectives = TwoTargets(torch.nn.Linear(3, 1))
    front = FPD_NMT(objectives, data=regression(), search=None).front[[0, 0, 0]]
    front.values = torch.tensor([[0.0, 1], [0.1, 0.1], [1, 0]])
    front.metrics, front.maximize = {"hits": torch.tensor([70.0, 90, 80])}, ("hits",)
    front.errors = {"a": torch.full((3,), 0.05), "b": torch.zeros(3), "hits": torch.full((3,), 1.5)}
    front.labels = ("seed 10", NAME, "seed 9")
    page.show(front, objectives=["a", "hits"])
    about = page.texts("#about")[0]
    assert "measured on the training rows" in about and "one standard error" in about
    assert "the knee, member 1. It is the best compromise in “a” and “b”" in about
    assert page.texts("thead tr:nth-child(2) td") == ["better if", "", "lower", "lower", "higher"]
    assert page.texts("#scatter .annotation") == ["↖ better"]
    (left, _), _, (right, _) = dots = page.centres()
    widths = [bar["width"] for bar in page.boxes(".xerror")]
    assert widths == pytest.approx([0.1 * (right - left)] * 3, abs=3)
    assert page.hover(dots[1])[:2] == [f"member 1 (knee): {NAME}", "a: 0.1 ± 0.05"]
    for column, order in {2: [1, 2, 0], 5: [1, 2, 0], 3: [0, 1, 2]}.items():
        page.find(f"th:nth-child({column}) button").click()
        assert page.listed == order
    assert page.texts("tbody tr:nth-child(2) td") == [NAME, "0.1 ± 0.05", "0.1 ± 0", "90 ± 1.5"]
    page.find("#member-2").click()
    assert page.texts("#kept code") == ["front.load_into(model, 2)"]


def test_a_front_knows_its_rows_after_slicing_and_saving(tmp_path):
    def rows(front):
        front[:1].save(tmp_path / "front.pt")
        Front.load(tmp_path / "front.pt").plot(path := tmp_path / "front.html")
        content = re.search(r'type="application/json">(.*?)</script>', path.read_text("utf-8"))
        return json.loads(content[1])["rows"]

    objectives = TwoTargets(torch.nn.Linear(3, 1))
    optimizer = FPD_NMT(objectives, data=regression(), early_stopping=True)
    assert rows(optimizer.front).startswith("the validation rows")
    assert rows(optimizer.training_front) == "the training rows"
    assert "evaluate()" in rows(optimizer.front.evaluate(objectives, regression(seed=1)))
    assert rows(FPD_NMT(bowls, x0=[3.0]).front) is None


def test_a_large_front_has_all_its_dots_and_says_that_its_table_is_cut(page):
    a = 1000 + np.linspace(0, 0.1, 501)
    page.show(line_of(a, -a))
    assert (len(page.texts(DOTS)), len(page.listed)) == (501, 500)
    assert "first 500 of 501" in page.texts("#more")[0]
    assert page.texts("tbody td:nth-child(2)")[:2] == ["1000", "1000.0002"]


def test_without_plotly_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly.offline", None)
    with pytest.raises(ImportError, match=r"torchfront\[html\]"):
        front_of(2).plot(tmp_path / "front.html")
    assert not list(tmp_path.iterdir())
