import csv

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch import nn

from tests.cases import TwoTargets, assert_same_bits, bowls, loader, regression
from torchfront import FPD, Front, Objectives
from torchfront.results.plot import pixels

HOSTILE = ("=SUM(A1)", r"$\frac{$ / <b>cost</b>", 'a,"b"\nc', "損失 $x$")


def front_of(values, names=("loss", "gap")):
    values = torch.as_tensor(values, dtype=torch.float64)
    return Front(torch.arange(len(values), dtype=torch.float64)[:, None], values, names)


@pytest.fixture
def bent():
    return front_of([[0, 1000], [0.1, 500], [0.2, 150], [0.6, 100], [1, 0]])


def test_hypervolume_takes_a_sequence_or_a_dict():
    front = front_of([[1, 2], [2, 1]])
    assert front.hypervolume((3, 4)) == front.hypervolume({"gap": 4, "loss": 3}) == 5


def test_the_knee_ignores_units(bent):
    assert bent.knee() == front_of(bent.values * torch.tensor([1e6, 1e-6]) + 7).knee() == 2
    assert front_of([[1, 1]]).knee() == 0


def test_select_follows_the_weights_into_a_concave_part(bent):
    assert [bent.select(w) for w in ((1, 0), {"gap": 2}, (1, 1), (5, 1))] == [0, 4, 2, 1]
    angles = torch.linspace(0, torch.pi / 2, 11)
    assert front_of(torch.stack([angles.sin(), angles.cos()], 1)).select((1, 1)) == 5
    with pytest.raises(ValueError, match="at least 0 and not all 0"):
        bent.select((1, -1))


def test_best_obeys_its_limits_or_says_what_there_is(bent):
    assert [bent.best("loss"), bent.best(1), bent.best("loss", subject_to={"gap": 150})] == [
        0,
        4,
        2,
    ]
    with pytest.raises(ValueError, match=r"no member has 'gap' <= -1 \(the lowest is 0\)"):
        bent.best("loss", subject_to={"gap": -1})
    with pytest.raises(
        ValueError, match=r"unknown objective 'fairness'; there are \['loss', 'gap'\]"
    ):
        bent.best("loss", subject_to={"fairness": 1})


def test_choices_pass_over_dominated_and_unmeasurable_members():
    front = front_of([[0, 9], [0, 1], [np.nan, 0], [1, 0], [0.2, 0.2], [50, 0]])
    assert [front.best("loss"), front.best("gap"), front.knee()] == [1, 3, 4]


def test_evaluate_keeps_the_order_and_takes_any_measure():
    model = TwoTargets()
    front, (x, y) = FPD(model, data=regression(), max_points=5).run(2), regression(seed=1)
    hits = Objectives(model, lambda m, x, y: {"hits": (m.net(x) > y[:, :1]).float().mean()})
    scored = front.evaluate(hits, (x, y))
    assert scored.names == ("hits",)
    for i in range(len(front)):
        assert scored.values[i] == hits.fn(front.load_into(model, i), x, y)["hits"]
    torch.testing.assert_close(front.evaluate(model, loader()).values, front.values)


def test_exports_are_copies():
    optimizer = FPD(TwoTargets(), data=regression())
    front, kept = optimizer.front, optimizer.front
    front.state_dict(0)["net.0.weight"].zero_()
    assert_same_bits(front, kept)
    front.points.zero_()
    assert_same_bits(optimizer.front, kept)


def test_misuse_is_named_and_changes_nothing():
    front, other = FPD(TwoTargets(), data=regression()).front, TwoTargets()
    other.net[2] = nn.Linear(8, 2)
    weight = other.net[0].weight.clone()
    with pytest.raises(ValueError, match=r"'net.2.weight' has shape \[2, 8\], expected \[1, 8\]"):
        front.load_into(other, 0)
    assert torch.equal(other.net[0].weight, weight)
    with pytest.raises(IndexError, match="no member 1 in a front of 1"):
        front.state_dict(1)
    with pytest.raises(ValueError, match="use front.points"):
        FPD(bowls, x0=[1.0]).front.state_dict(0)


def test_csv_keeps_every_digit_and_names_stay_text(tmp_path):
    front = front_of(np.random.default_rng(0).standard_normal((3, 4)), HOSTILE)
    front.to_csv(tmp_path / "new" / "front.csv", points=True)
    with open(tmp_path / "new" / "front.csv", newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=SUM(A1)", *HOSTILE[1:], "x1"]
    assert (
        np.array(rows, dtype=float).tolist() == torch.cat([front.values, front.points], 1).tolist()
    )


@pytest.mark.parametrize("m", [2, 3, 4])
def test_plots_show_names_as_they_are(m, tmp_path):
    figure = front_of(np.eye(m), HOSTILE[:m]).plot(tmp_path / "front.svg")
    texts = [
        t for t in figure.findobj(lambda a: hasattr(a, "get_parse_math")) if t.get_text() in HOSTILE
    ]
    assert {text.get_text() for text in texts} == set(HOSTILE[:m])
    assert not any(text.get_parse_math() for text in texts)
    assert pixels(figure).std() > 0
    assert (tmp_path / "front.svg").read_text().startswith("<?xml")


def test_printing_gives_a_table(bent):
    assert str(bent).splitlines()[:2] == ["member  loss   gap", "     0     0  1000"]
    assert str(front_of(np.ones((40, 2)))).endswith("(15 of 40 members)")


def test_the_knee_of_losses_that_span_decades_is_the_corner_of_the_l():
    values = torch.tensor([[1e-20, 0.2], [1e-9, 1e-3], [1e-7, 1e-8], [1e-3, 1e-10], [50, 1e-14]])
    assert front_of(values).knee() == front_of(values * torch.tensor([1e-5, 1e3])).knee() == 2


def test_indices_slices_and_masks_give_fronts(bent):
    for indices in ([1, 3], slice(1, 4, 2), torch.tensor([1, -2]), np.arange(5) % 2 == 1):
        assert bent[indices].points.tolist() == [[1], [3]]
    assert bent[bent.values[:, 0] > 0.9].values.tolist() == bent[-1].values.tolist() == [[1, 0]]
    with pytest.raises(IndexError):
        bent[5]
    with pytest.raises(ValueError, match="N > 0"):
        bent[bent.values[:, 0] > 2]


def test_tables_for_notebooks_keep_names_as_text():
    front = front_of(np.eye(4), HOSTILE)
    assert list(front.to_pandas(points=True)) == [*HOSTILE, "x1"]
    assert front.to_pandas().to_numpy().tolist() == front.values.tolist()
    assert "&lt;b&gt;cost" in front._repr_html_()
    assert front._repr_html_().count("<tr>") == 5


def test_no_two_columns_share_a_name():
    front = front_of(np.eye(3), ["x1", "x1_", "b"])
    assert list(front.to_pandas(points=True)) == ["x1", "x1_", "b", "x1__"]


def test_a_plot_takes_axes_objectives_and_a_mark():
    front, figure = front_of(np.arange(12).reshape(3, 4), "abcd"), Figure()
    left, right = figure.subplots(1, 2)
    assert front.plot(ax=right, objectives=["d", 0], mark=1) is figure
    assert [line.get_xydata().tolist() for line in right.lines] == [
        [[3, 0], [7, 4], [11, 8]],
        [[7, 4]],
    ]
    assert (right.get_xlabel(), len(left.lines)) == ("d", 0)
    front.plot(ax=left, objectives=["a", "b", "c"])
    assert [label.get_text() for label in left.get_xticklabels()] == ["a", "b", "c"]
    with pytest.raises(ValueError, match="at least two objectives"):
        front.plot(objectives=["a"])


def test_only_values_that_span_decades_get_a_log_axis():
    def scales(*columns):
        figure = front_of(np.stack(columns, 1), "abcd"[: len(columns)]).plot()
        assert pixels(figure).std() > 0
        return figure.axes[0].get_xscale(), figure.axes[0].get_yscale()

    line, decades = np.linspace(1e-12, 1, 30), np.geomspace(1, 1e-9, 30)
    assert scales(line, 1 - line**0.5) == ("linear", "linear")
    assert scales(line**2, (1 - line) ** 2) == ("linear", "linear")
    assert scales(line + 1, decades) == ("linear", "log")
    assert scales(np.r_[0, decades[:0:-1]], decades) == ("symlog", "log")
    assert scales(line, decades, line) == scales(line, decades, line, line) == ("linear", "linear")


def test_errors_and_labels_follow_their_members():
    given = torch.zeros(3, 1), torch.eye(3)[:, :2], ["a", "b"]
    errors = {"a": torch.arange(3.0), "b": torch.ones(3)}
    some = Front(*given, errors=errors, labels=["x", "y", "z"])[[2, 0]]
    assert (some.errors["a"].tolist(), some.labels) == ([2, 0], ("z", "x"))
    assert Front(*given)[0].errors is Front(*given)[0].labels is None
    with pytest.raises(ValueError, match=r"errors needs .* each of \['a', 'b'\]"):
        Front(*given, errors={"a": errors["a"]})
    with pytest.raises(ValueError, match="each of the 3 members"):
        Front(*given, labels=["x"])


def with_metrics():
    values = torch.tensor([[0, 3], [1, 2], [2, 1], [3, 0.0]])
    metrics = {"p": torch.tensor([9, 8, 3, 1.0]), "q": torch.tensor([1, 7, 8, 9.0])}
    return Front(values[:, :1], values, ["a", "b"], metrics=metrics, maximize=["p", "q"])


def test_choices_and_volumes_take_metrics():
    front = with_metrics()
    assert front.knee(["p", "q"]) == front.select({"p": 1, "q": 1}) == 1
    assert (front.knee(["q"]), front.select({"p": 1, "b": 100})) == (3, 3)
    assert front.hypervolume({"p": 0, "q": 0}) == 9 * 1 + 8 * 6 + 3 * 1 + 1 * 1
    assert front.hypervolume({"a": 2, "q": 0}) == 2 * 1 + 1 * 6
    assert front.nondominated(["a", "p"]).values.tolist() == [[0, 3]]


def test_keys_are_names_or_positions_and_nothing_else(bent):
    assert bent.select({0: 100, "gap": 1}) == bent.select({"loss": 100, "gap": 1}) == 0
    for call in (bent.select, bent.hypervolume, bent.knee):
        with pytest.raises(ValueError, match="unknown objective 'gaps'"):
            call({"loss": 1, "gaps": 1})
    with pytest.raises(ValueError, match="twice"):
        bent.select({0: 1, "loss": 2})
    with pytest.raises(ValueError, match=r"no value for the objectives \['gap'\]"):
        bent.hypervolume({"loss": 1})


@pytest.mark.parametrize("extreme", [[[-0.001, 50]], [[-0.001, 9], [-0.002, 10], [1e6, -0.001]]])
def test_useless_extreme_members_move_no_choice(extreme):
    t = np.linspace(0, 1, 21)
    values = np.stack([t**2, (1 - t) ** 2], axis=1)
    front = front_of(np.vstack([values, extreme]))
    assert front.knee() == front.select([1, 1]) == 10
    assert front.select({"loss": 1}) == front.best("loss") > 20


def test_nondominated_keeps_equal_members_and_drops_unmeasurable_ones():
    front = front_of([[0, 2], [1, 1], [np.nan, 0], [1, 1], [1, 2]])
    assert front.nondominated().points.flatten().tolist() == [0, 1, 3]


def annotated(m=2):
    values, names = torch.arange(3.0 * m).view(3, m), "abcd"[:m]
    errors = dict.fromkeys(names, torch.tensor([0.25, 0.5, 1.0]))
    return Front(values, values, names, errors=errors, labels=["=1+1", "_$x^$", "=1+1"])


def test_errors_and_labels_show_in_every_table(tmp_path):
    front = annotated()
    assert str(front).splitlines()[1] == "     0   =1+1  0.00 ± 0.25  1.00 ± 0.25"
    assert front.to_pandas().loc[1].to_dict() == {
        "a": 2, "b": 3, "a (s.e.)": 0.5, "b (s.e.)": 0.5, "label": "_$x^$"
    }  # fmt: skip
    front.to_csv(tmp_path / "front.csv")
    assert (tmp_path / "front.csv").read_text().splitlines()[1] == "0.0,1.0,0.25,0.25,'=1+1"


@pytest.mark.parametrize("m", [2, 3, 4])
def test_labels_make_a_legend_of_plain_text(m):
    texts = annotated(m).plot().axes[0].get_legend().get_texts()
    assert {(x.get_text(), x.get_parse_math()) for x in texts} == {
        ("=1+1", False),
        ("_$x^$", False),
    }


def test_error_bars_reach_one_error_each_way():
    members, bars = annotated()[1].plot().axes[0].lines
    assert bars.get_color() == members.get_color()
    ends = bars.get_xydata()
    assert ends[np.isfinite(ends).all(1)].tolist() == [[1.5, 3], [2.5, 3], [2, 2.5], [2, 3.5]]


def test_fronts_on_shared_parallel_axes_have_one_scale():
    axes, values = Figure().subplots(), np.eye(4)[:2] + np.arange(2)[:, None]
    front_of(values, "abcd").plot(ax=axes, label="knee")
    front_of(values[1:], "abcd").plot(ax=axes, label="second")
    first, second = axes.lines
    np.testing.assert_array_equal(first.get_ydata()[5:], second.get_ydata())
    assert axes.get_legend_handles_labels()[1] == ["knee", "second"]
    assert (first.get_marker(), second.get_marker()) == ("o", "s")
