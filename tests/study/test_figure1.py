import numpy as np
import pytest
from matplotlib.image import imread

from examples import figure1


def test_the_reference_set_trails_the_front():
    panels = figure1.draw(20, wave_size=None).axes
    assert [axes.get_title() for axes in panels] == ["k = 1", "k = 3", "k = 12", "k = 20"]
    for axes in panels:
        reference_set, front = (np.asarray(dots.get_offsets()) for dots in axes.collections)
        assert (front <= reference_set[:, None]).all(-1).any(-1).all()
    assert (front < reference_set[:, None]).all(-1).any()


def test_main_writes_the_image(tmp_path):
    figure1.main(["--steps", "2", "--wave-size", "1", "--out", str(tmp_path / "new")])
    assert imread(tmp_path / "new" / "figure1.png").std() > 0


def test_steps_must_be_positive(capsys):
    with pytest.raises(SystemExit):
        figure1.main(["--steps", "0"])
    assert "--steps must be positive" in capsys.readouterr().err
