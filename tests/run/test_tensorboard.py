import gc
import io
import json
import shutil

import numpy as np
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from tests.cases import TwoTargets, bowls, regression
from torchfront import FPD_NMT
from torchfront.results import plot
from torchfront.results.axes import SteadyView
from torchfront.results.series import Series
from torchfront.run import tensorboard
from torchfront.run.events import EventFile

pytestmark = pytest.mark.usefixtures("short_steps")


def read(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0, "scalars": 0}).Reload()


def settings_text(folder):
    return json.loads(read(folder).Tensors("settings/text_summary")[0].tensor_proto.string_val[0])


def test_each_step_is_logged_and_the_last_front_is_drawn(tmp_path):
    optimizer = FPD_NMT(
        TwoTargets(), data=regression(), validation=regression(seed=1), log_dir=tmp_path
    )
    reports = []
    front = optimizer.run(3, callback=reports.append)
    log = read(tmp_path)
    for tag, field in {
        "front/hypervolume": "hypervolume",
        "front/size": "size",
        "front/stationarity": "stationarity",
        "counters/evaluations": "evaluations",
        "counters/evaluations_per_point": "evaluations_per_point",
        "counters/mean_step_size": "mean_step_size",
        "validation/hypervolume": "validation_hypervolume",
    }.items():
        logged = {event.step: event.value for event in log.Scalars(tag)}
        assert logged == pytest.approx({r.step: getattr(r, field) for r in reports})
    assert log.Scalars("best/b")[-1].value == front.values[:, 1].min()
    assert log.Images("front/plot")[-1].step == 3
    assert b'"memory": 4' in log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]


@pytest.mark.parametrize("early", [False, True])
def test_the_validation_front_is_logged_and_drawn(early, tmp_path, monkeypatch):
    drawn, picture = [], Series.picture

    def noted(series, sets, *rest):
        drawn.append(sets)
        return picture(series, sets, *rest)

    monkeypatch.setattr(Series, "picture", noted)
    options = {"validation": 0.3, "early_stopping": early, "reference": (5, 5)}
    optimizer = FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=regression(), log_dir=tmp_path, **options)
    result, best, log = optimizer.run(2), optimizer.validation_front, read(tmp_path)
    for tag, front in {"validation/front_hypervolume": best, "front/hypervolume": result}.items():
        assert log.Scalars(tag)[-1].value == pytest.approx(front.hypervolume((5, 5)))
    assert log.Scalars("validation/front_size")[-1].value == len(best)
    assert sorted(drawn[-1]["validation front"].tolist()) == best.values.tolist()


def test_the_settings_text_names_the_metrics_and_all_that_is_maximised(tmp_path):
    def outputs(x):
        return {"cost": x.square().sum(), "gain": -(x - 1).square().sum(), "score": x.sum()}

    roles = {"metrics": ["score"], "maximize": ["gain", "score"]}
    FPD_NMT(outputs, x0=[3.0], log_dir=tmp_path, **roles).step()
    expected = roles | {"objectives": ["cost", "gain"], "validation": None}
    assert {key: settings_text(tmp_path)[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("validation", "said"), [(None, 0.15), (0.3, 0.3), (regression(seed=1), "separate data")]
)
def test_the_settings_text_says_which_rows_validate(validation, said, tmp_path):
    options = {"validation": validation, "early_stopping": True, "log_dir": tmp_path}
    FPD_NMT(TwoTargets(nn.Linear(3, 1)), data=regression(), **options).step()
    assert settings_text(tmp_path)["validation"] == said


def test_a_logged_picture_has_the_pixels_that_were_drawn(tmp_path):
    pixels = np.random.default_rng(0).integers(256, size=(4, 6, 3), dtype=np.uint8)
    EventFile(str(tmp_path), 0).image(1, "plot", pixels)
    (image,) = read(tmp_path).Images("plot")
    assert (image.height, image.width) == (4, 6)
    assert ((255 * imread(io.BytesIO(image.encoded_image_string))[..., :3]).round() == pixels).all()


def test_a_picture_leaves_out_outliers_and_its_title_counts_them(tmp_path, monkeypatch):
    drawn, of = [], tensorboard.Snapshot.of
    line = np.column_stack([np.linspace(1, 2, 9), np.linspace(2, 1, 9)])
    sets = {"training front": np.array([[0.9, 97], [1, 1]]), "validation front": line}
    monkeypatch.setattr(tensorboard.Snapshot, "of", lambda state: of(state)._replace(sets=sets))
    monkeypatch.setattr(plot, "draw", lambda *x, draw=plot.draw: drawn.append(x) or draw(*x))
    FPD_NMT(bowls, x0=[3.0], log_dir=tmp_path).run(1)
    ((shown, _, title, _, view),) = drawn
    assert shown["training front"].tolist() == [[1, 1]]
    assert title == "step 1 (outliers not shown: 1)"
    assert (view.upper < 3).all()


def test_a_script_that_only_steps_gets_its_last_front_drawn(tmp_path):
    optimizer = FPD_NMT(bowls, x0=[3.0], log_dir=tmp_path)
    optimizer.step()
    optimizer.step()
    assert len(read(tmp_path).Scalars("front/size")) == 2
    del optimizer
    gc.collect()
    assert read(tmp_path).Images("front/plot")[-1].step == 2


def test_drawing_takes_under_a_tenth_of_the_time(tmp_path, monkeypatch):
    now = [0.0]

    def slow_image(self, step, tag, pixels):
        now[0] += 1

    monkeypatch.setattr(tensorboard.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(tensorboard.EventFile, "image", slow_image)
    optimizer = FPD_NMT(bowls, x0=[3.0], log_dir=tmp_path, search=None, max_points=5)
    for _ in range(100):
        now[0] += 0.5
        optimizer.step()
    optimizer.close()
    assert 3 <= now[0] - 50 < 0.1 * now[0]


def test_curves_go_on_after_a_resume_without_running_backwards(tmp_path):
    def build():
        return FPD_NMT(bowls, x0=[3.0, 1.0], log_dir=tmp_path / "log")

    first, second = build(), build()
    first.run(2, checkpoint=tmp_path / "state.pt")
    first.run(3)  # Steps that a kill would lose.
    second.load(tmp_path / "state.pt")
    second.run(2)
    assert [e.step for e in read(tmp_path / "log").Scalars("front/hypervolume")] == [1, 2, 3, 4]
    assert second.reference == first.reference


@pytest.mark.filterwarnings("ignore:html5lib's sanitizer")
def test_names_stay_text(tmp_path):
    names = ["<img src=x> *a*\n# b", r"=1/$\bad{$"]
    FPD_NMT(
        lambda x: dict(zip(names, bowls(x).values(), strict=True)), x0=[3.0], log_dir=tmp_path
    ).run(1)
    log = read(tmp_path)
    assert {f"best/{name}" for name in names} <= set(log.Tags()["scalars"])
    from tensorboard.plugin_util import markdown_to_safe_html

    html = markdown_to_safe_html(log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0])
    assert "&lt;img src=x&gt; *a*" in html
    assert len(log.Images("front/plot")) == 1


def test_a_log_folder_that_is_a_file_does_not_end_the_training(tmp_path):
    (tmp_path / "log").touch()
    with pytest.warns(RuntimeWarning, match="cannot write the TensorBoard log") as caught:
        front = FPD_NMT(bowls, x0=[3.0], log_dir=tmp_path / "log").run(3)
    assert len(caught) == 1
    assert len(front) > 1


def test_logging_comes_back_after_its_folder_was_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(tensorboard, "_RETRY_SECONDS", 0)
    optimizer = FPD_NMT(bowls, x0=[3.0], log_dir=tmp_path / "log")
    optimizer.step()
    shutil.rmtree(tmp_path / "log")
    with pytest.warns(RuntimeWarning, match="training goes on"):
        optimizer.run(3)
    assert [event.step for event in read(tmp_path / "log").Scalars("front/size")] == [3, 4]


def pictures_that_take(seconds, monkeypatch):
    """Return a clock that only pictures and the test move, and the list of the steps drawn."""
    now, drawn = [0.0], []

    def image(self, step, tag, pixels):
        now[0] += seconds
        drawn.append(step)

    monkeypatch.setattr(tensorboard.time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(tensorboard.EventFile, "image", image)
    monkeypatch.setattr(Series, "picture", lambda *arguments: None)
    return now, drawn


def test_early_steps_are_drawn_late_rather_than_never(tmp_path, monkeypatch):
    now, drawn = pictures_that_take(0.1, monkeypatch)
    optimizer = FPD_NMT(
        bowls, x0=[3.0], log_dir=tmp_path, search=None, max_points=3, solver="native"
    )
    for _ in range(60):
        now[0] += 0.5
        optimizer.step()
    optimizer.close()
    assert drawn == sorted(set(drawn))
    assert (drawn[:3], drawn[-1]) == ([1, 2, 3], 60)
    assert 20 <= len(drawn) < now[0]


def test_slow_pictures_are_spread_over_the_whole_run(tmp_path, monkeypatch):
    now, drawn = pictures_that_take(0.4, monkeypatch)
    with FPD_NMT(bowls, x0=[3.0], log_dir=tmp_path, search=None, max_points=3) as optimizer:
        for _ in range(30):
            now[0] += 1
            optimizer.step()
    assert (drawn[0], drawn[-1]) == (1, 30)
    assert np.diff(drawn).max() <= 10


def test_axes_hold_every_front_and_seldom_change():
    view, line, limits = SteadyView(), np.linspace(0, 1, 9)[:, None], []
    for step in range(1, 41):
        values = 0.2 + 2 / step + 0.1 * np.hstack([line, 1 - line])
        _, lower, upper = view.follow(values)
        assert ((lower <= values) & (values <= upper)).all()
        limits.append((*lower, *upper))
    assert len(set(limits)) <= 4
    assert (upper - lower < 2).all()


def test_a_picture_on_a_kept_background_is_the_picture_drawn_anew():
    series, view = Series("ab", ()), SteadyView()
    for shift in (0.1, 0.0):
        sets = {"front": np.eye(2) + shift, "reference set": np.full((1, 2), 0.9)}
        expected = plot.pixels(plot.draw(sets, "ab", str(shift), (), view.follow(sets["front"])))
        assert (series.picture(sets, str(shift)) != expected).mean() < 1e-4


def test_the_legend_is_clear_of_the_axes():
    figure = plot.draw({"front": np.eye(2), "reference set": np.ones((1, 2))}, "ab")
    plot.pixels(figure)
    assert not figure.legends[0].get_window_extent().overlaps(figure.axes[0].get_tightbbox())
