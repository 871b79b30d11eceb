import json
import os
from dataclasses import asdict, replace

import numpy as np
import pytest

from torchfront.study.execution import Outcome
from torchfront.study.folder import Folder
from torchfront.study.settings import Run, StudyError, StudySettings

SETTINGS = StudySettings(("MAN",), (5,), seconds=1.0)
RUN = Run("MAN", 5, "FPD")
DONE = Outcome(None, "max_seconds", 3, 40, 1.0, 2.5, values=np.array([[0.1, 1 / 3], [1e300, 0]]))


@pytest.mark.parametrize("outcome", [DONE, Outcome(error="MemoryError")])
def test_an_outcome_comes_back_exactly_from_strict_json(tmp_path, outcome):
    folder = Folder(tmp_path, SETTINGS)
    assert folder.load(RUN) is None
    folder.save(RUN, outcome)
    np.testing.assert_equal(asdict(Folder(tmp_path, SETTINGS).load(RUN)), asdict(outcome))
    text = (tmp_path / "runs" / "MAN-n5-FPD.json").read_text()
    assert json.loads(text, parse_constant=pytest.fail)["mean_step_size"] is None


def test_an_interrupted_write_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    folder = Folder(tmp_path, SETTINGS)
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        folder.save(RUN, DONE)
    assert not list((tmp_path / "runs").iterdir())


def test_other_settings_are_refused_by_name(tmp_path):
    Folder(tmp_path, SETTINGS)
    message = "seconds is 1.0 there and 2.0 here; wave_size is None there and 1 here"
    with pytest.raises(StudyError, match=message):
        Folder(tmp_path, replace(SETTINGS, seconds=2.0, wave_size=1))


def test_runs_of_unknown_settings_are_refused(tmp_path):
    Folder(tmp_path, SETTINGS).save(RUN, DONE)
    (tmp_path / "settings.json").unlink()
    with pytest.raises(StudyError, match="holds runs but no settings.json"):
        Folder(tmp_path, SETTINGS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 1, "val', "is damaged"),
        ('{"version": 1}', "is damaged"),
        ("[]", "is damaged"),
        ('{"version": 99}', "has format version 99"),
    ],
)
def test_an_unreadable_file_is_named(tmp_path, text, message):
    folder = Folder(tmp_path, SETTINGS)
    (tmp_path / "runs" / "MAN-n5-FPD.json").write_text(text)
    with pytest.raises(StudyError, match=f"MAN-n5-FPD.json {message}"):
        folder.load(RUN)
