import errno
import fcntl
import os
from pathlib import Path

import pytest

from mpird import InputError
from mpird.storage import lock


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 1.0)


def unsupported(*_):
    raise OSError(errno.ENOLCK, "no locks")


@pytest.mark.slow
@pytest.mark.parametrize("flock", [fcntl.flock, lambda *_: None, unsupported], ids=["shared", "one node's", "none"])
def test_a_live_job_on_another_node_keeps_others_out_and_a_dead_one_does_not(tmp_path, monkeypatch, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "first")
    holder = lock.Lock(tmp_path)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "second")
    with pytest.raises(InputError, match="on first"):
        lock.Lock(tmp_path)
    mark = (tmp_path / lock.MARK_FILE).read_text()
    holder.release()
    # As a killed job leaves it.
    (tmp_path / lock.MARK_FILE).write_text(mark)
    successor = lock.Lock(tmp_path)
    assert (tmp_path / lock.MARK_FILE).read_text().startswith("second")
    successor.release()


def test_a_locked_file_is_never_read_as_smb_forbids_it(tmp_path, monkeypatch):
    locked, read_text = set(), Path.read_text
    monkeypatch.setattr(fcntl, "flock", lambda descriptor, _: locked.add(os.fstat(descriptor).st_ino))

    def mandatory(path, **options):
        if path.stat().st_ino in locked:
            raise PermissionError(errno.EACCES, "locked")
        return read_text(path, **options)

    monkeypatch.setattr(Path, "read_text", mandatory)
    lock.Lock(tmp_path).release()
    assert locked
