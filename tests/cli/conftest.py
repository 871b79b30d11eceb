import sys

import pytest

from torchfront import Front
from torchfront.run.tensorboard import TensorBoardLog


@pytest.fixture
def pictures():
    """Drawing takes longer than these runs do, so it is left out unless a test asks for this."""


@pytest.fixture(autouse=True)
def workplace(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    if "pictures" not in request.fixturenames:
        monkeypatch.setattr(Front, "plot", lambda *arguments: None)
        monkeypatch.setattr(TensorBoardLog, "_draw", lambda *arguments: None)
