"""One writer at a time."""

import errno

import pytest

from taumpi.engine import lock
from taumpi.errors import UserError


def test_the_lock_holds_where_the_file_system_has_none(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(lock.fcntl, "flock", unsupported)
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2)
    (tmp_path / ".heartbeat").write_text("a run that died")
    with lock.locked(tmp_path), pytest.raises(UserError, match="another run"), lock.locked(tmp_path):
        pass
