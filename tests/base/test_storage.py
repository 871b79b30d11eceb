import errno
import os
import resource
import stat

import pytest
import torch

from torchfront import Front
from torchfront.base import storage


@pytest.fixture
def front():
    return Front(torch.zeros(1, 10_000), torch.zeros(1, 2), ["a", "b"])


def test_a_write_that_the_system_refuses_names_the_file_and_the_cause(front, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write .*front.pt: File too large") as caught:
            front.save(tmp_path / "front.pt")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, list(tmp_path.iterdir())) == (errno.EFBIG, [])


def allocate_too_much(*arguments, **options):
    return torch.empty(2**60, dtype=torch.uint8)


def fail_to_read(*arguments, **options):
    raise OSError(errno.EIO, "Input/output error")


@pytest.mark.parametrize(
    ("place", "fault", "kind", "message"),
    [
        ("torch.load", allocate_too_much, MemoryError, "not enough memory to read .*front.pt"),
        (
            "torchfront.results.files.read_buffers",
            allocate_too_much,
            MemoryError,
            "not enough memory",
        ),
        ("torch.load", fail_to_read, OSError, "cannot read .*front.pt: Input/output error"),
    ],
)
def test_a_whole_file_is_not_called_damaged(
    place, fault, kind, message, front, tmp_path, monkeypatch
):
    front.save(tmp_path / "front.pt")
    monkeypatch.setattr(place, fault)
    with pytest.raises(kind, match=message):
        Front.load(tmp_path / "front.pt")


def test_a_damaged_file_is_not_blamed_on_an_error_that_is_being_handled(tmp_path):
    (tmp_path / "front.pt").write_bytes(b"PK")
    try:
        fail_to_read()
    except OSError:
        with pytest.raises(ValueError, match="damaged"):
            Front.load(tmp_path / "front.pt")


def test_saving_keeps_a_files_mode(front, tmp_path):
    (path := tmp_path / "front.pt").touch(0o600)
    front.save(path)
    assert (stat.S_IMODE(path.stat().st_mode), len(Front.load(path))) == (0o600, 1)


def test_a_pipe_is_written_to_and_not_replaced(front, tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        front.to_csv(path)
        assert pipe.read().startswith(b"a,b") and path.is_fifo()


def test_a_replace_that_another_program_blocks_is_tried_again(front, tmp_path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")] * 10, os.replace

    def blocked(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", blocked)
    monkeypatch.setattr(storage.time, "sleep", lambda seconds: None)
    with pytest.raises(PermissionError, match="front.pt: Access is denied; another program"):
        front.save(tmp_path / "front.pt")
    front.save(tmp_path / "front.pt")
    assert not refusals and list(tmp_path.iterdir()) == [tmp_path / "front.pt"]
